"""Files as fields: along time, along depth, along x, or over x and y."""

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.inputs.coordinates import DISTANCE, LATITUDE, LONGITUDE, X, Y, refuse_degrees
from caffe_fem.inputs.crs import refuse_if_degrees
from caffe_fem.inputs.elevation import LARGEST_GAP
from caffe_fem.inputs.fabric_columns import NAMES, depths
from caffe_fem.inputs.grids import grid_field, is_grid, table_map
from caffe_fem.inputs.grids.gaps import REACH, bridges_gaps
from caffe_fem.inputs.histories import along_time, time_column
from caffe_fem.inputs.profiles import column_values, columns_of_numbers, profile, value_column
from caffe_fem.inputs.quantities import USUAL_NAMES
from caffe_fem.inputs.request import Lookup, Request
from caffe_fem.inputs.tables import Table, read_table
from caffe_fem.inputs.voids import Cleaning, without_voids_in_line
from caffe_fem.messages import about, note
from caffe_fem.parameters.fields import Array, Variables

_AXES = f"{DISTANCE}|{X}|depth|time|age"
_CORE_SCALES = r"(\w+ )*(age|time|year)( \w+)*"
_HEIGHT = r"z ?rel|rel\w* (depth|height)|height|elev(ation)?|altitude|age|time|date"


def file_field(request: Request) -> Lookup:
    if is_grid(request.path):
        _require_plane(request)
        return grid_field(request)
    if request.options.variable or request.options.record:
        raise InputError(
            "`variable` and `record` are for NetCDF and GeoTIFF files; use `column` for a table"
        )
    table = read_table(request.path)
    if len(table.numeric) < 2:
        for column in [*columns_of_numbers(table), *table.faults]:
            table.require_numbers(column)
        raise InputError(f"{table.path} has only one column of numbers; give a coordinate too")
    table.require_numbers(min([*table.named(_AXES), table.numeric[0]]))
    has_places = bool({"x", "depth"} & set(request.variables))
    if (axis := time_column(request, table, has_places)) is not None:
        return along_time(request, table, axis)
    if not has_places:
        raise InputError(
            "a parcel has no place to look up in a table; give a number, a formula, or a table "
            "whose first column is headed `time` or `age`"
        )
    by_depth = request.key == "ice.temperature" or "x" not in request.variables
    depth = table.named(NAMES["depth"])
    # Records from cores often give the age first.
    leading = table.numeric[: 2 if table.numeric[0] in table.named(_CORE_SCALES) else 1]
    if by_depth or ("depth" in request.variables and set(depth) & set(leading)):
        return _along_depth(request, table)
    return _horizontal(request, table)


def _along_depth(request: Request, table: Table) -> Lookup:
    first = table.numeric[0]
    named = table.named(NAMES["depth"]) or table.named("z")
    axis = named[0] if named and first not in named else first
    if axis in table.named(f"{_HEIGHT}|{DISTANCE}|{X}|{USUAL_NAMES['temperature']}"):
        raise InputError(
            f"{table.path} must run along depth, not along {table.label(axis)}; "
            "put the depth below the surface in its first column"
        )
    column = value_column(request, table, [axis])
    depth, values = profile(
        request, table, depths(table, axis), column_values(request, table, column)
    )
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

    return Lookup(sample, ("depth",))


def _horizontal(request: Request, table: Table) -> Lookup:
    axes = _horizontal_axes(request, table)
    flowline = "y" not in request.variables
    if len(axes) == 1 or flowline:
        refuse_degrees(table, axes)
    if len(axes) == 2 and flowline and not _is_map(table, axes, flowline):
        raise InputError(
            f"{table.path} gives a line by x and y; add a column `distance` along it, "
            "or remove the column y"
        )
    column = value_column(request, table, axes + table.named(f"{LONGITUDE}|{LATITUDE}"))
    taken = [f"{table.label(axis)} as {name}" for axis, name in zip(axes, "xy", strict=False)]
    if len(axes) == 2:
        _require_plane(request)
    note(f"{request.source}: took {', '.join(taken)} and {table.label(column)} as the values")
    values = column_values(request, table, column)
    if len(axes) == 2:
        return table_map(request, table, axes, column, values)
    if request.options.crs:
        raise InputError(f"{table.path} runs along x alone, so `crs` has no meaning; remove it")
    x = table.column(axes[0], "m", coordinate=True)
    if not table.headings[axes[0]].unit and np.nanmax(x) - np.nanmin(x) < 1:
        with about(table.path):
            refuse_if_degrees(np.column_stack([x, x / 4]), "give distances, headed `x [m]`")
    x, values = profile(request, table, x, values)
    values, void = without_voids_in_line(values, Cleaning.of(request))
    line = _AlongX(request, x, values, void.report(request, x[None, *void.index]) if void else "")
    if request.x:
        line({"x": np.linspace(*request.x, 1001)})
    return Lookup(line, ("x",))


def _horizontal_axes(request: Request, table: Table) -> list[int]:
    numeric, flowline = table.numeric, "y" not in request.variables
    x, y, distance = table.named(X), table.named(Y), table.named(DISTANCE)
    if not (x and (y or flowline)) and table.named(LONGITUDE) and table.named(LATITUDE):
        x, y = table.named(LONGITUDE), table.named(LATITUDE)
    chosen = None if request.options.column is None else table.find(request.options.column)
    if distance and (flowline or not (x and y)):
        return distance[:1]
    has_third = len(numeric) > 2 or (not flowline and len(table.headings) > 2)
    if x and y and has_third and chosen != y[0]:
        return [x[0], y[0]]
    may_be_map = not x and len(numeric) > 2 and chosen != numeric[1]
    if may_be_map and _is_map(table, numeric[:2], flowline):
        return numeric[:2]
    return x[:1] or numeric[:1]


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
    if "x" not in request.variables:
        raise InputError(f"{request.path} is a map, but here there is no x or y; give a table")
    if "y" not in request.variables:
        raise InputError(
            f"{request.path} covers x and y, but here there is no y; give a table of x and "
            "value, or make the run 3-D with geometry.y or geometry.outline"
        )


class _AlongX:
    def __init__(self, request: Request, x: Array, values: Array, remark: str) -> None:
        known = np.isfinite(values)
        if known.sum() < 2:
            raise InputError(f"{request.path} has one value only; give two or more, or a number")
        self._request, self._remark = request, remark
        self._x, self._values = x[known], values[known]
        self._spacing = float(np.median(np.diff(x)))
        self._is_hole = np.diff(np.flatnonzero(known)) > 1

    def __call__(self, at: Variables) -> Array:
        x, table = np.asarray(at["x"]), self._x
        after = np.clip(np.searchsorted(table, x), 1, len(table) - 1)
        outside = (x < table[0]) | (x > table[-1])
        distance = np.minimum(abs(x - table[after - 1]), abs(x - table[after]))
        reach = REACH * np.ptp(self._request.x or table) * bridges_gaps(self._request)
        gap = np.where(outside | (self._is_hole[after - 1] & (distance > reach)), distance, 0.0)
        if (gap > LARGEST_GAP * self._spacing * (1 + 1e-9)).any():
            remark = self._remark or (
                f"The data span x = {table[0]:.8g} to {table[-1]:.8g}; extend them or shrink "
                "geometry.x, and check that both are in metres"
            )
            raise InputError(
                f"{self._request.path} does not cover the mesh: x = {x.flat[gap.argmax()]:.8g} is "
                f"{gap.max():.4g} m from the nearest value, over {LARGEST_GAP} spacings. {remark}"
            )
        if (outside & (gap > 1e-6 * self._spacing)).any():
            note(
                f"{self._request.source} spans only x = {table[0]:.8g} to {table[-1]:.8g}; "
                "beyond that the nearest value is taken"
            )
        return np.interp(x, table, self._values)
