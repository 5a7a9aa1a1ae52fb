"""A grid, or a table over x and y, as a field in the run's coordinates and units."""

import re
from collections.abc import Callable
from functools import partial
from math import prod

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.inputs import crs
from caffe_fem.inputs.coordinates import LATITUDE, LONGITUDE
from caffe_fem.inputs.elevation import Grid, Map, distinct_points, span_of
from caffe_fem.inputs.grids.files import GridFile, system_of
from caffe_fem.inputs.grids.gaps import REACH, bridged, bridges_gaps
from caffe_fem.inputs.grids.layout import Layout, Reader, Window
from caffe_fem.inputs.grids.pixels import Pixels, averaged, read_pixels
from caffe_fem.inputs.grids.placement import (
    MOST_KEPT,
    Frame,
    Placement,
    Plan,
    Rectilinear,
    placement_of,
    plan_for,
)
from caffe_fem.inputs.quantities import (
    HEIGHTS,
    in_run_terms,
    is_another_height,
    refuse_thickness,
    unit_in_labels,
)
from caffe_fem.inputs.request import Lookup, Request
from caffe_fem.inputs.tables import Table
from caffe_fem.inputs.units import conversion
from caffe_fem.inputs.voids import Cleaning, without_scattered_voids
from caffe_fem.messages import about, note, quoted
from caffe_fem.parameters.fields import Array, Variables


def grid_field(request: Request) -> Lookup:
    file = GridFile(request.path, request.options, request.quantity)
    layout = file.layout()
    for text in layout.notes:
        note(f"{request.source}: {text}")
    what = quoted(layout.labels[0]) if layout.labels[:1] > ("",) else "its grid"
    refuse_thickness(request, what, layout.labels)
    is_chosen = request.options.variable or request.options.column
    if not is_chosen and is_another_height(request, layout.labels[:2]):
        raise InputError(
            f"{request.path}: {what} does not look like a {request.quantity}; if it is one, say "
            f"so, as in {{ file = ..., variable = {quoted(layout.labels[0] or '1')} }}"
        )

    system = system_of(request.path, request.options, layout)
    unit = layout.unit or unit_in_labels(request, layout.labels)
    is_unstated = request.unit == "m" and not (unit or request.options.unit)
    if is_unstated and system and abs(crs.metres_in_unit(system) - 0.3048) < 1e-3:
        raise InputError(
            f"{request.path}: its x and y are in feet, and it does not say whether its values "
            'are; add unit = "ft" or unit = "m"'
        )

    def finished(values: Array) -> Array:
        return in_run_terms(request, what, values, unit, layout.labels, layout.is_downward)

    return _gridded(request, layout, system, file.pixels, file.positions, finished)


def table_map(
    request: Request, table: Table, axes: list[int], column: int, values: Array
) -> Lookup:
    """Over the columns `axes`. The values are in the run's unit already."""
    heading = table.headings[axes[0]]
    is_angle = axes[0] in table.named(LONGITUDE) and axes[1] in table.named(LATITUDE)
    if is_angle or (heading.unit and conversion(heading.unit, "degrees")):
        unit, (x, y) = "degrees", (_degrees(table, axis) for axis in axes)
    else:
        unit = "m" if heading.unit else ""
        x, y = (table.column(axis, "m", coordinate=True) for axis in axes)
    system = system_of(request.path, request.options, None)
    points, values = distinct_points(x, y, values, request.source)
    labels = (table.headings[column].text,)
    if grid := Grid.through(points, values):
        layout = Layout(shape=grid.values.shape, labels=labels, axes=(*grid.axes,), axes_unit=unit)
        pixels = partial(read_pixels, grid.values.__getitem__)
        return _gridded(request, layout, system, pixels)
    with about(request.path):
        frame = Frame.of(points, unit, system, request.site.crs)
    points = frame.to_run(points * frame.metres)
    if not np.isfinite(points).all(axis=1).any():
        raise InputError(f"{request.path}: no point has a place in geometry.crs; check x and y")
    _note_reprojection(request, frame)
    values, void = without_scattered_voids(values, Cleaning.of(request))
    remark = void.report(request, points[void.index]) if void else ""
    field = Map(request.source, lambda: (points, values), remark=remark)
    return Lookup(field, ("x", "y"), axes=_vector_axes(frame, labels))


def _degrees(table: Table, axis: int) -> Array:
    """South and west count the other way, as under `Lat (°S)`."""
    text = table.headings[axis].text
    sign = (
        -1 if re.search(r"(?<![a-zA-Z.])([SW]|(?i:south|west))(?![a-zA-Z]|\.[a-zA-Z])", text) else 1
    )
    unit = "rad" if table.headings[axis].unit.startswith("rad") else "degrees"
    values = table.column(axis, "degrees", given=unit, coordinate=True)
    return values if (values < 0).any() else sign * values


def _gridded(
    request: Request,
    layout: Layout,
    system: str | None,
    read: Callable[[Window, int, Cleaning], Pixels],
    positions: Reader | None = None,
    finished: Callable[[Array], Array] = lambda values: values,
) -> Lookup:
    run, extent = request.site.crs, request.site.extent
    with about(request.path):
        placement = placement_of(layout, positions, system, run)
        plan = plan_for(placement, layout.shape, extent, request.options.average)
    frame = placement.frame
    pixels = read(plan.window, plan.block, Cleaning.of(request))
    if isinstance(placement, Rectilinear):
        axes = [axis[part] for axis, part in zip(placement.axes, plan.centres, strict=True)]
        places = None
    else:
        assert positions
        places = frame.to_run(positions(plan.centres) * frame.metres)
        axes = [np.arange(float(length)) for length in pixels.values.shape]
    remark = span_of(placement.outline())
    if pixels.void:
        i, j = (index // plan.block for index in pixels.void.index)
        at = frame.to_run(np.array([axes[0][i], axes[1][j]])) if places is None else places[i, j]
        remark = pixels.void.report(request, at) or remark
    if np.isnan(pixels.values).all():
        raise InputError(f"{request.path} does not cover the mesh: it has no data there. {remark}")
    if request.quantity in HEIGHTS and not np.nan_to_num(pixels.values).any():
        note(f"{request.source} holds only zeros under the mesh; check that they are no void")
    _note_reprojection(request, frame)
    values = finished(pixels.values)
    gaps = np.isnan(values) & bridges_gaps(request)
    if gaps.any():
        reach = REACH * float(np.max(extent.high - extent.low))
        values = bridged(values, plan.block * plan.pixel, reach)
        remark = f"Gaps in a velocity are filled only up to {reach:.4g} m from its data. {remark}"
    if is_averaged := any(plan.radii) or plan.block > 1:
        values = averaged(values, axes, plan.radii)
        widths = [(2 * r + 1) * plan.block * s for r, s in zip(plan.radii, plan.pixel, strict=True)]
        note(
            f"{request.source} is much finer than the mesh, so it is averaged over "
            f"{widths[0]:.4g} x {widths[1]:.4g} m"
        )

    def as_map(values: Array) -> Map:
        if places is None:
            return _on_axes(request.source, placement, plan, axes, values, remark)
        return Map(request.source, lambda: (places.reshape(-1, 2), values.ravel()), remark=remark)

    field: Callable[[Variables], Array] = as_map(values)
    if gaps.any():
        field = partial(_noting_gaps, request.source, field, as_map(gaps.astype(float)))
    # Smaller grids are hashed with their whole file, as stored checkpoints have them.
    is_large = prod(layout.shape) * layout.records > MOST_KEPT
    return Lookup(
        field,
        ("x", "y"),
        axes=_vector_axes(frame, layout.labels),
        averaged=is_averaged,
        window_digest=pixels.digest + repr((plan.window, layout.unit)) if is_large else None,
    )


def _noting_gaps(
    source: str, field: Callable[[Variables], Array], gaps: Map, at: Variables
) -> Array:
    values = field(at)
    if (gaps(at) > 0.5).any():
        note(
            f"{source} has gaps under the mesh, which are filled smoothly from their rims. The "
            "strain there is a guess, and so is the fabric of ice that has passed through them"
        )
    return values


def _on_axes(
    source: str, placement: Placement, plan: Plan, axes: list[Array], values: Array, remark: str
) -> Map:
    assert isinstance(placement, Rectilinear)
    orders = [np.argsort(axis) for axis in axes]
    x, y, values = axes[0][orders[0]], axes[1][orders[1]], values[np.ix_(*orders)]
    frame, seam = placement.frame, x[0] + 360 - x[-1]
    if frame.in_degrees and 1e-9 < seam < 2 * plan.block * placement.steps[0]:
        x, values = np.r_[x[-1] - 360, x, x[0] + 360], np.vstack([values[-1], values, values[0]])
    grid = Grid([x, y], values)

    def samples() -> tuple[Array, Array]:
        points, values = grid.samples()
        return frame.to_run(points), values

    spacing = plan.block * float(plan.pixel.max())
    return Map(source, samples, lambda points: grid(placement.located(points)), spacing, remark)


def _note_reprojection(request: Request, frame: Frame) -> None:
    if frame.system and frame.run:
        names = f"from {crs.name_of(frame.system)} to {crs.name_of(frame.run)}"
        note(f"{request.source}: reprojected {names}")


def _vector_axes(frame: Frame, labels: tuple[str, ...]) -> str | None:
    """Components follow the axes of their grid, unless CF's standard name says the compass."""
    by_compass = re.search(r"(east|north)ward", " ".join(labels[:2]).lower())
    return crs.LONGITUDE_LATITUDE if by_compass and frame.run else frame.system
