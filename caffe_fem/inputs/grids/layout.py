"""What a reader tells of a grid without reading its values."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.inputs.quantities import is_named
from caffe_fem.parameters.fields import Array

Window = tuple[slice, slice]
Reader = Callable[[Window], Array]


@dataclass(frozen=True)
class Choice:
    """Which of a file's grids is wanted."""

    variable: int | str | None
    record: int | str | None
    quantity: str


@dataclass(frozen=True, kw_only=True, eq=False)
class Layout:
    """Readers give pixels by (x, y), however the file stores them.

    A grid has `axes`, or a position for each pixel, or both.
    """

    shape: tuple[int, ...]
    labels: tuple[str, ...] = ()  # the variable's name, and what else describes it
    unit: str = ""
    is_downward: bool = False
    axes: tuple[Array, ...] | None = None
    axes_unit: str = ""  # "m", "degrees", or "" for whatever the system has
    system: str | dict[str, Any] | None = None  # text for pyproj, or a CF grid mapping
    positions_unit: str | None = None  # as `axes_unit`; None if there are no positions
    records: int = 1
    notes: list[str] = field(default_factory=list)


def chosen(names: list[str], choice: Choice) -> int:
    """Which of a file's grids."""
    wanted = choice.variable
    if wanted is None:
        usual = [i for i, name in enumerate(names) if is_named(choice.quantity, [name])]
        if len(names) == 1 or len(usual) == 1:
            return usual[0] if usual else 0
    for spelling in (str, str.lower):
        if (spelt := list(map(spelling, names))).count(spelling(str(wanted))) == 1:
            return spelt.index(spelling(str(wanted)))
    if str(wanted) in map(str, range(1, len(names) + 1)):
        return int(str(wanted)) - 1
    problem = "it holds several grids" if wanted is None else f"it has no grid {wanted!r}"
    raise InputError(f"{problem}; set `variable` to one of {', '.join(names[:60])}")


def filled(values: Any) -> Array:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
