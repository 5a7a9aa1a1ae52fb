"""A field that checks its own values."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from caffe_fem.case.keys import Range
from caffe_fem.case.ranges import TEMPERATURE
from caffe_fem.errors import InputError
from caffe_fem.messages import about, listed, note
from caffe_fem.parameters.fields import Array, Variables, evaluate, place_of

_ROUNDING = 1e-9
_PREVIEWS = (0.19, 0.41, 0.59, 0.83, 1.0)  # shares of a run in time


@dataclass(frozen=True, eq=False)
class CheckedField:
    """A field that reports a NaN or a value out of range, with its place."""

    values: Callable[[Variables], Array]
    names: frozenset[str] | None  # of the variables that it reads; None for a script's function
    allowed: Range
    case: str
    key: str
    origin: str  # "the formula '...'", or the table's file
    span: tuple[float, float] | None = None  # the first and last time of a flow
    times: tuple[float, ...] = ()  # at which its tables along time have rows, in order
    axes: str | None = None  # the system along whose axes a vector would lie, if not the run's

    def __call__(self, at: Variables) -> Array:
        try:
            values = self._within_range(at)
            self._preview(at)
        except InputError:
            with about(self.case), about(self.key):
                raise
        if self.allowed is TEMPERATURE and (values > 0.01).any():
            note(f"{self.key} rises above 0 degrees Celsius, and is capped at the melting point")
        return values

    def _preview(self, at: Variables) -> None:
        """Find at the start what would stop the run later, unless that depends on the flow."""
        if not (self.span and "t" in (self.names or set()) <= {"t", "x", "y"}):
            return
        start, end = self.span
        if np.all(at["t"] == start):
            for share in _PREVIEWS:
                self._within_range({**at, "t": np.asarray(at["t"]) + share * (end - start)})

    def _within_range(self, at: Variables) -> Array:
        """The values. Forgive rounding, as in 1 + sin(x) at its lowest; refuse the rest."""
        try:
            values = evaluate(self.values, at)
        except KeyError as error:
            raise InputError(f"{error} has no meaning here; use only {listed(at)}") from error
        # A column asks for thousands of single values, which are far quicker as plain numbers.
        if self.allowed.holds(values).all() if values.ndim else self.allowed.holds(float(values)):
            return values
        clipped = np.clip(values, self.allowed.low, self.allowed.high)
        scale = np.abs(values[np.isfinite(values)]).max(initial=0.0)
        with np.errstate(invalid="ignore"):
            good = self.allowed.holds(clipped) & (abs(values - clipped) <= _ROUNDING * scale)
        if good.all():
            return clipped
        first = int(np.argmin(good))
        value = values.flat[first]
        cure = self.allowed.cure(value) if np.isfinite(value) else _NOT_FINITE
        shown = "NaN" if np.isnan(value) else f"{value:g}"
        raise InputError(f"{self.origin} gives {shown}{place_of(at, first, self.names)}; {cure}")


_NOT_FINITE = (
    "look for a division by zero, an overflow, or the root or logarithm of a negative number, "
    "and guard it with max() or where()"
)
