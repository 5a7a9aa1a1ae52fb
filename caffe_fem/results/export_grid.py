"""The regular grid on which a run is exported."""

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import get_args

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.messages import listed, quoted
from caffe_fem.parameters.fields import Array
from caffe_fem.results.fields import StoredFields
from caffe_fem.results.probe import Vertical

MOST_POINTS = 100_000_000
_LEVELS = {2: 101, 3: 41}  # by default, in two and three dimensions
_MOST_LINES = 10_000  # by default


@dataclass(frozen=True, eq=False)
class Grid:
    horizontal: dict[str, Array]  # y, if there is one, and x
    vertical: Vertical
    levels: Array  # rising

    @cached_property
    def places(self) -> Array:
        """(y, x, 2) or (x, 1)."""
        return np.stack(np.meshgrid(*reversed(self.horizontal.values())), axis=-1)

    @property
    def size(self) -> int:
        return len(self.levels) * math.prod(map(len, self.horizontal.values()))


def grid_for(
    fields: StoredFields, spacing: float | None, levels: int | None, vertical: Vertical
) -> Grid:
    """x and y are multiples of the spacing, which by default is about half a cell's width."""
    if vertical not in get_args(Vertical):
        kinds = listed(get_args(Vertical), "or")
        raise InputError(f"vertical: expected {kinds}, not {quoted(vertical)}")
    if not (levels is None or (isinstance(levels, Integral) and levels > 1)):
        raise InputError(f"levels: expected a whole number of 2 or more, not {quoted(levels)}")
    if not (spacing is None or (isinstance(spacing, Real) and 1e-9 < spacing < math.inf)):
        raise InputError(f"spacing: expected metres above 0, not {quoted(spacing)}")
    low, high = fields.extent[:, :-1]
    widths, thickest = [], 0.0
    for piece in fields.within(low, high, ("thickness",)):
        widths.append(np.ptp(piece.coordinates[..., :-1], axis=1))
        thickest = max(thickest, piece.nodal["thickness"].max())
    coarsest = (np.prod(high - low) / _MOST_LINES) ** (1 / len(low))
    usual = max(np.median(np.vstack(widths), axis=0).min() / 2, coarsest)
    step = spacing or _round(min(usual, (high - low).min() / 2))
    first, last = np.ceil(low / step - 1e-9), np.floor(high / step + 1e-9)
    count = levels or _LEVELS[fields.dimension]
    if (last <= first).any():
        raise InputError(
            f"spacing: the mesh is only {(high - low).min():.6g} m across, too little for two "
            f"points {step:g} m apart; give less"
        )
    if (size := count * math.prod(map(int, last - first + 1))) > MOST_POINTS:
        raise InputError(
            f"the grid would have over the limit of {MOST_POINTS:,} points, {size // MOST_POINTS} "
            "times as many or more; widen the spacing, which is in metres, or give fewer levels"
        )
    axes = [step * np.arange(*ends) + 0.0 for ends in zip(first, last + 1, strict=True)]
    spans = {"z": fields.extent[:, -1].tolist(), "depth": [0, thickest], "fraction": [0, 1]}
    least, most = spans[vertical]
    horizontal = dict(reversed(list(zip("xy", axes, strict=False))))
    return Grid(horizontal, vertical, np.linspace(least, most, count).round(9))


def _round(length: float) -> float:
    """The nearest round number that is not greater."""
    decade = 10.0 ** math.floor(math.log10(length) + 1e-9)
    return max(digit for digit in (1, 2, 2.5, 5) if digit * decade <= length * (1 + 1e-8)) * decade
