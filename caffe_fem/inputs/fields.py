"""Tables as fields, along depth, along x or over x and y."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.inputs.coordinates import X, Y, refuse_degrees
from caffe_fem.inputs.elevation import LARGEST_GAP, elevation_field
from caffe_fem.inputs.fabric_columns import NAMES, depths
from caffe_fem.inputs.rasters import is_raster, read_raster
from caffe_fem.inputs.tables import Table, read_table
from caffe_fem.messages import note
from caffe_fem.parameters.fields import Array, Variables

_DISTANCE = r"(\w+ )*dist(ance)?( \w+)*"
_HEIGHT = r"z ?rel|rel\w* (depth|height)|height|elev(ation)?|altitude|age|time|date"
# The usual headings of a key's values.
_VALUES = {
    "temperature": r"t|temp\w*( \w+)*|\w+ temp\w*",
    "bed": r"bed\w*( \w+)?|base|z ?b",
    "surface": r"surf\w*( \w+)?|z ?s",
    "accumulation": r"acc\w*( rate)?|smb",
}

Sampler = Callable[[Variables], Array]


@dataclass(frozen=True)
class Request:
    """A key's `{ file = ... }`, with what the key needs."""

    key: str
    path: Path
    column: int | str | None
    variable: str | None
    unit: str
    variables: tuple[str, ...]  # that the key may depend on in this case
    x: tuple[float, float] | None  # the mesh's extent, if the case gives it

    @property
    def source(self) -> str:
        return f"{self.key}: {self.path.name}"


def table_field(request: Request) -> tuple[Sampler, tuple[str, ...]]:
    """The field, and the variables that it reads."""
    if not {"x", "depth"} & set(request.variables):
        raise InputError("a parcel has no place to look up in a table; give a number or a formula")
    if is_raster(request.path):
        _require_plane(request)
        variable = request.variable or request.column
        return elevation_field(*read_raster(request.path, variable), request.source), ("x", "y")
    if request.variable:
        raise InputError("`variable` is for NetCDF and GeoTIFF files; use `column` for a table")
    table = read_table(request.path)
    if len(table.numeric) < 2:
        raise InputError(f"{table.path} has only one column of numbers; give a coordinate too")
    by_depth = request.key == "ice.temperature" or "x" not in request.variables
    if by_depth or (
        "depth" in request.variables and table.numeric[0] in table.named(NAMES["depth"])
    ):
        return _along_depth(request, table), ("depth",)
    return _horizontal(request, table)


def _value_column(request: Request, table: Table, axes: list[int]) -> int:
    if request.column is not None:
        if (column := table.find(request.column)) in axes:
            raise InputError(
                f"{table.path}: {table.label(column)} holds a coordinate; "
                "name the column of values, or count it from 1"
            )
        return column
    name = request.key.rpartition(".")[2]
    others = [column for column in table.numeric if column not in axes]
    usual = table.named(_VALUES.get(name, name.replace("_", " ")))
    of_other_keys = table.named("|".join(_VALUES.values())) if name in ("bed", "surface") else []
    sole = others if len(others) == 1 and others[0] not in of_other_keys else []
    for found in ([column for column in others if column in usual], sole):
        if len(found) == 1:
            return found[0]
    raise InputError(
        f"{table.path} has {table.contents}; say which holds the values, "
        f"as in {{ file = ..., column = {table.numeric[-1] + 1} }}"
    )


def _profile(request: Request, table: Table, along: Array, column: int) -> tuple[Array, Array]:
    """Values in order along an axis, averaged where it repeats; NaN where they are missing."""
    values = table.column(column, request.unit)
    known = np.isfinite(along) & np.isfinite(values)
    if not known.any():
        raise InputError(f"{table.path}: no row has both a coordinate and a value; fill them in")
    if not known.all():
        note(f"{request.source}: skipped {(~known).sum()} of {len(known)} rows, which lack a value")
    places = np.unique(along[np.isfinite(along)])
    which = np.searchsorted(places, along[known])
    counts = np.bincount(which, minlength=len(places))
    sums = np.bincount(which, values[known], len(places))
    means = np.divide(sums, counts, out=np.full(len(places), np.nan), where=counts > 0)
    differ = ~np.isclose(means[which], values[known], rtol=1e-9, atol=0)
    if differ.mean() > 0.75 and counts.max() > 2:
        raise InputError(
            f"{table.at(np.flatnonzero(known)[differ.argmax()])}: most places have several values; "
            "give one value for each, and for a map all of x, y and value"
        )
    if differ.any():
        note(f"{request.source}: values given for one place are averaged")
    return places, means


def _along_depth(request: Request, table: Table) -> Sampler:
    first = table.numeric[0]
    named = table.named(NAMES["depth"]) or table.named("z")
    axis = named[0] if named and first not in named else first
    if axis in table.named(f"{_HEIGHT}|{_DISTANCE}|{X}|{_VALUES['temperature']}"):
        raise InputError(
            f"{table.path} must run along depth, not along {table.label(axis)}; "
            "put the depth below the surface in its first column"
        )
    column = _value_column(request, table, [axis])
    depth, values = _profile(request, table, depths(table, axis), column)
    depth, values = depth[np.isfinite(values)], values[np.isfinite(values)]
    note(
        f"{request.source}: took {table.label(axis)} as depth ({depth[0]:g} to {depth[-1]:g} m) "
        f"and {table.label(column)} as the values"
    )

    def sample(at: Variables) -> Array:
        if len(depth) > 1 and depth[-1] <= 5 < np.max(at["depth"], initial=0) / 20:
            raise InputError(
                f"{table.path} ends at a depth of {depth[-1]:g} m, far above the bed; give its "
                "depths in metres, or head the column `depth [km]`"
            )
        return np.interp(at["depth"], depth, values)

    return sample


def _horizontal(request: Request, table: Table) -> tuple[Sampler, tuple[str, ...]]:
    numeric, flowline = table.numeric, "y" not in request.variables
    x, y, distance = table.named(X), table.named(Y), table.named(_DISTANCE)
    chosen = None if request.column is None else table.find(request.column)
    if distance and (flowline or not (x and y)):
        axes = distance[:1]
    elif x and y and len(numeric) > 2 and chosen != y[0]:
        axes = [x[0], y[0]]
    else:
        axes = x[:1] or numeric[:1]
        may_be_map = not x and len(numeric) > 2 and chosen != numeric[1]
        if may_be_map and _is_map(table, numeric[:2], flowline):
            axes = numeric[:2]
    refuse_degrees(table, axes)
    if len(axes) == 2 and flowline and not _is_map(table, axes, flowline):
        raise InputError(
            f"{table.path} gives a line by x and y; add a column `distance` along it, "
            "or remove the column y"
        )
    column = _value_column(request, table, axes)
    along = [table.column(axis, "m", coordinate=True) for axis in axes]
    taken = [f"{table.label(axis)} as {name}" for axis, name in zip(axes, "xy", strict=False)]
    if len(axes) == 2:
        _require_plane(request)
    note(f"{request.source}: took {', '.join(taken)} and {table.label(column)} as the values")
    if len(axes) == 2:
        values = table.column(column, request.unit)
        return elevation_field(along[0], along[1], values, request.source), ("x", "y")
    line = _AlongX(request, *_profile(request, table, along[0], column))
    if request.x:
        line({"x": np.linspace(*request.x, 1001)})
    return line, ("x",)


def _is_map(table: Table, axes: list[int], flowline: bool) -> bool:
    """Whether two columns spread over an area, rather than trace one curve."""
    points = table.values[:, axes].clip(-1e30, 1e30)
    points = points[np.isfinite(points).all(axis=1) & (points[:, 1] > -9999)]
    if len(points) < 3:
        return False
    x, y = points[np.argsort(points[:, 0], kind="stable")].T
    steps = np.diff(x)
    if ((steps == 0) & (np.diff(y) != 0)).mean() > 0.25:
        return True
    in_order = (np.diff(points[:, 0]) >= 0).all() or (np.diff(points[:, 0]) <= 0).all()
    jumps = len(x) > 30 and bool(np.abs(np.diff(y)).mean() > 0.15 * np.ptp(y))
    return not in_order or (jumps and not flowline)  # along a flowline, that is just a rough bed


def _require_plane(request: Request) -> None:
    if request.key == "ice.temperature":
        raise InputError(
            f"{request.path} is a map, but a temperature runs along depth; give a table"
        )
    if "y" not in request.variables:
        raise InputError(
            f"{request.path} covers x and y, but here there is no y; give a table of x and "
            "value, or make the run 3-D with geometry.y or geometry.outline"
        )


class _AlongX:
    def __init__(self, request: Request, x: Array, values: Array) -> None:
        known = np.isfinite(values)
        if known.sum() < 2:
            raise InputError(f"{request.path} has one value only; give two or more, or a number")
        self._request = request
        self._x, self._values = x[known], values[known]
        self._spacing = float(np.median(np.diff(x)))
        self._is_hole = np.diff(np.flatnonzero(known)) > 1

    def __call__(self, at: Variables) -> Array:
        x, table = np.asarray(at["x"]), self._x
        after = np.clip(np.searchsorted(table, x), 1, len(table) - 1)
        outside = (x < table[0]) | (x > table[-1])
        distance = np.minimum(abs(x - table[after - 1]), abs(x - table[after]))
        gap = np.where(outside | self._is_hole[after - 1], distance, 0.0)
        if (gap > LARGEST_GAP * self._spacing * (1 + 1e-9)).any():
            raise InputError(
                f"{self._request.path} does not cover the mesh: x = {x.flat[gap.argmax()]:.8g} is "
                f"{gap.max():.4g} m from the nearest value, over {LARGEST_GAP} spacings. The data "
                f"span x = {table[0]:.8g} to {table[-1]:.8g}; extend them or shrink geometry.x, "
                "and check that both are in metres"
            )
        if (outside & (gap > 1e-6 * self._spacing)).any():
            note(
                f"{self._request.source} spans only x = {table[0]:.8g} to {table[-1]:.8g}; "
                "beyond that the nearest value is taken"
            )
        return np.interp(x, table, self._values)
