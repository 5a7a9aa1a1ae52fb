"""Turn a key's number, formula or table into a Field that checks its own values."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from caffe_fem.case.formula import Formula
from caffe_fem.case.keys import Document, Key, Range
from caffe_fem.case.ranges import TEMPERATURE
from caffe_fem.case.site import CaseSite, site_of
from caffe_fem.errors import InputError
from caffe_fem.inputs.fields import Request, table_field
from caffe_fem.messages import about, listed, note, quoted
from caffe_fem.parameters.fields import Array, Field, Variables, evaluate, place_of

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
    end: float | None = None  # of a run in time
    times: tuple[float, ...] = ()  # at which its tables along time have rows, in order

    def __call__(self, at: Variables) -> Array:
        with about(self.case), about(self.key):
            values = self._within_range(at)
            self._preview(at)
        if self.allowed is TEMPERATURE and (values > 0.01).any():
            note(f"{self.key} rises above 0 degrees Celsius, and is capped at the melting point")
        return values

    def _preview(self, at: Variables) -> None:
        """Find at the start what would stop the run later, unless that depends on the flow."""
        if self.end and "t" in (self.names or set()) <= {"t", "x", "y"} and not np.any(at["t"]):
            for share in _PREVIEWS:
                self._within_range({**at, "t": np.asarray(at["t"]) + share * self.end})

    def _within_range(self, at: Variables) -> Array:
        """The values. Forgive rounding, as in 1 + sin(x) at its lowest; refuse the rest."""
        try:
            values = evaluate(self.values, at)
        except KeyError as error:
            raise InputError(f"{error} has no meaning here; use only {listed(at)}") from error
        if self.allowed.holds(values).all():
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


@dataclass(frozen=True)
class FieldMaker:
    """Makes the fields of one case."""

    case: str  # the case file, as messages name it
    variables: tuple[str, ...]  # those that have a meaning in this case
    exponent: float = 3.0  # Glen's, for the unit of the rate factor
    x: tuple[float, float] | None = None  # the mesh's extent, if the case gives it
    end: float | None = None  # of a run in time
    keys_of_y: list[str] = field(default_factory=list)  # of the fields made so far
    site: CaseSite = field(default_factory=lambda: CaseSite({}))

    @classmethod
    def for_case(cls, document: Document, case: str, variables: tuple[str, ...]) -> "FieldMaker":
        x, end = document.get("geometry", {}).get("x"), document.get("time", {}).get("end")
        return cls(case, variables, document["ice"]["exponent"], x, end, site=site_of(document))

    @property
    def crs(self) -> str | None:
        """The run's coordinate system, as text that pyproj reads."""
        return self.site.crs

    def vector(self, names: Sequence[str], values: Sequence[Any], key: Key) -> tuple[Field, Field]:
        """The components along x and y of a horizontal vector, from the two keys that give them."""
        return self(names[0], values[0], key), self(names[1], values[1], key)

    def __call__(self, name: str, value: Any, key: Key) -> Field:
        made = self._field(name, value, key)
        if isinstance(made, CheckedField) and "y" in (made.names or ()):
            self.keys_of_y.append(name)
        return made

    def _field(self, name: str, value: Any, key: Key) -> Field:
        assert key.range
        variables = [variable for variable in key.variables if variable in self.variables]
        with about(name):
            if callable(value):
                return CheckedField(value, None, key.range, self.case, name, "its function")
            if isinstance(value, dict):
                return self._table(name, value, key.range, variables)
            if isinstance(value, str):
                formula = self._formula(value, key, variables)
                origin = f"the formula {quoted(value)}"
                checked = CheckedField(
                    formula, formula.names, key.range, self.case, name, origin, self.end
                )
                if formula.names:
                    return checked
                value = float(formula({}))
                if not np.isfinite(value):
                    checked({})
            if not key.range.holds(value):
                raise InputError(f"{value:g} is out of range; {key.range.cure(value)}")
            if key.range is TEMPERATURE and value > 0:
                raise InputError(f"ice melts at {value:g} degrees Celsius; check the sign")
            return float(value)

    def _formula(self, text: str, key: Key, variables: list[str]) -> Formula:
        if text.lower().endswith((".txt", ".csv", ".dat", ".tab", ".xyz", ".tif", ".nc")):
            raise InputError(f"a table is written {{ file = {quoted(text)} }}, not as bare text")
        try:
            return Formula(text, variables)
        except InputError as error:
            name = str(error).partition(" has no meaning")[0]
            if "x" in variables and name in key.variables:
                why = {"y": "A 2-D run is the x-z plane", "t": "A run without [time] is steady"}
                error.args = (f"{error}. {why[name]}",)
            raise

    def _table(self, name: str, given: dict, allowed: Range, variables: list[str]) -> Field:
        request = Request(
            key=name,
            path=Path(given["file"]),
            column=given.get("column"),
            variable=given.get("variable"),
            unit=allowed.unit.replace("^-n", f"^-{self.exponent:g}"),
            variables=tuple(variables),
            x=self.x,
        )
        values, names = table_field(request)
        return CheckedField(values, frozenset(names), allowed, self.case, name, str(request.path))


def arguments_of(
    prefix: str, given: Document, keys: Mapping[str, Key] | None, fields: FieldMaker
) -> dict[str, Any]:
    """A valid table's values as a parameter object takes them. `prefix` starts their messages."""
    return {
        name: _converted(prefix + name, value, keys[name], fields)
        for name, value in given.items()
        if keys and name in keys
    }


def _converted(name: str, value: Any, key: Key, fields: FieldMaker) -> Any:
    if isinstance(value, str) and value == key.word:
        return None
    if key.item:
        items = enumerate(value, 1)
        return tuple(_converted(f"{name}[{n}]", item, key.item, fields) for n, item in items)
    return fields(name, value, key) if key.variables else value
