"""Stored fields sampled onto pictures of a fixed size, a few cells at a time, on any mesh."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from caffe_fem.observables.radar import horizontal_anisotropy
from caffe_fem.parameters.fields import Array
from caffe_fem.physics.ice_state import age_of
from caffe_fem.results.fields import StoredFields, extent_of
from caffe_fem.results.interpolation import Sampler, boxes, index_pairs, without_dips
from caffe_fem.sphere import moments

_TRACE_FROM_SIDE = 0.2
_PAIRS_AT_ONCE = 10_000
_SOURCES = {"speed": "velocity", "eigenvalue": "a2", "anisotropy": "a2"}


@dataclass(frozen=True)
class Section:
    """A vertical cut along x or y. Values are (z, along), and NaN outside the ice."""

    axis: int
    across: float | None  # the other horizontal coordinate, in 3-D
    along: Array
    z: Array
    top: Array
    bottom: Array
    values: dict[str, Array]


@dataclass(frozen=True)
class Plan:
    """Values are (x, y) in 3-D and (x,) in 2-D, and NaN outside the ice."""

    grids: list[Array]
    values: dict[str, Array]


def cut(
    fields: StoredFields,
    names: tuple[str, ...],
    axis: int = 0,
    across: float | None = None,
    pixels: tuple[int, int] = (800, 300),
) -> Section:
    if "age" in names and "youth" in fields.names:
        names = (*(name for name in names if name != "age"), "youth", "from_side")
    names += ("cell_age",) if "age" in names else ()
    low, high = fields.extent[:, :-1].copy()
    if across is not None:
        low[1 - axis] = high[1 - axis] = across
    extent = extent_of(np.array([extent_of(s.coordinates) for s in fields.within(low, high, ())]))
    grids = [np.array([value]) for value in low]
    along = grids[axis] = np.linspace(extent[0, axis], extent[1, axis], pixels[0])
    z = np.linspace(extent[0, -1], extent[1, -1], pixels[1])
    top, bottom = np.full((2, len(along)), np.nan)
    values = {name: np.full((len(z), len(along)), np.nan) for name in names}
    for sampler, cells, lines, heights, ends in _crossings(fields, grids, names):
        np.fmax.at(top, lines, heights[:, 1])
        np.fmin.at(bottom, lines, heights[:, 0])
        levels = (heights - z[0]) / (z[1] - z[0])
        first = np.maximum(np.ceil(levels[:, 0] - 1e-6), 0).astype(int)
        last = np.minimum(np.floor(levels[:, 1] + 1e-6), len(z) - 1).astype(int)
        pairs, steps = index_pairs(last - first + 1)
        rows = first[pairs] + steps
        # The fields are evaluated at a few stations in each cell, and pixels lie between those.
        lengths = np.maximum(levels[:, 1] - levels[:, 0], 1e-9)
        gaps = int(np.clip(np.ceil(lengths.max() / 3), 1, 24))
        stations = _along(sampler, names, cells, ends, np.linspace(0, 1, gaps + 1))
        place = np.clip((rows - levels[pairs, 0]) / lengths[pairs], 1e-9, 1 - 1e-9) * gaps
        below, share = place.astype(int), place % 1
        for name, found in stations.items():
            with np.errstate(invalid="ignore"):  # infinite ages
                between = (1 - share) * found[pairs, below] + share * found[pairs, below + 1]
            values[name][rows, lines[pairs]] = between
    if "age" in names:
        values["age"] = without_dips(values["age"][::-1], values.pop("cell_age")[::-1])[::-1]
    if "youth" in names:
        values["age"] = age_of(values.pop("youth"), fields.attributes["age_scale"])
        if fields.attributes["inflow"] == "given":  # such ice's age only counts from the side
            values["age"][values["from_side"] > _TRACE_FROM_SIDE] = np.nan
    return Section(axis, across, along, z, top, bottom, values)


def surface_plan(fields: StoredFields, pixels: int, y: float | None = None) -> Plan:
    """The surface's `z`, `thickness`, `horizontal_speed` and `velocity`; or those at one `y`."""
    grids = _grids(fields, pixels)
    grids = grids if y is None else [grids[0], np.array([y])]
    count = int(np.prod([len(grid) for grid in grids]))
    z, thickness = np.full(count, -np.inf), np.full(count, np.nan)
    velocity = np.full((count, fields.dimension), np.nan)
    names = ("velocity", "thickness")
    for sampler, cells, lines, heights, ends in _crossings(fields, grids, names, top_layer=True):
        np.maximum.at(z, lines, heights[:, 1])
        highest = heights[:, 1] == z[lines]
        found = sampler.values(names, cells[highest], ends[highest, 1])
        velocity[lines[highest]] = found["velocity"]
        thickness[lines[highest]] = found["thickness"]
    values = {
        "z": np.where(np.isfinite(z), z, np.nan),
        "thickness": thickness,
        "velocity": velocity,
        "horizontal_speed": np.linalg.norm(velocity[:, :-1], axis=1),
    }
    shape = [len(grid) for grid in grids]
    return Plan(grids, {name: v.reshape(*shape, *v.shape[1:]) for name, v in values.items()})


def depth_means(fields: StoredFields, names: tuple[str, ...], pixels: int) -> Plan:
    grids = _grids(fields, pixels)
    shape = [len(grid) for grid in grids]
    count = int(np.prod(shape))
    length, sums = np.zeros(count), {name: np.zeros(count) for name in names}
    gauss = 0.5 + np.array([-1, 1]) / 12**0.5
    for sampler, cells, lines, heights, ends in _crossings(fields, grids, names):
        weights = heights[:, 1] - heights[:, 0]
        length += np.bincount(lines, weights, count)
        for name, found in _along(sampler, names, cells, ends, gauss).items():
            sums[name] += np.bincount(lines, weights * found.mean(axis=1), count)
    length[length <= 0] = np.nan
    return Plan(grids, {name: (total / length).reshape(shape) for name, total in sums.items()})


def _stored(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(_SOURCES.get(name, name) for name in names)


def _grids(fields: StoredFields, pixels: int) -> list[Array]:
    spans = fields.extent.T[:-1]
    shares = np.ptp(spans, axis=1) / np.ptp(spans, axis=1).max()
    counts = np.maximum(pixels * shares, pixels / 3).astype(int) | 1  # odd: one lies mid-way
    return [np.linspace(low, high, n) for (low, high), n in zip(spans, counts, strict=True)]


def _along(
    sampler: Sampler, names: tuple[str, ...], cells: NDArray, ends: Array, shares: Array
) -> dict[str, Array]:
    """(pairs, shares) values on the way from where a line enters a cell to where it leaves."""
    points = ends[:, :1] + shares[:, None] * (ends[:, 1:] - ends[:, :1])
    cells = np.repeat(cells, len(shares))
    found = sampler.values(_stored(names), cells, points.reshape(len(cells), -1))
    if "speed" in names:
        found["speed"] = np.linalg.norm(found["velocity"], axis=1)
    if "eigenvalue" in names:
        found["eigenvalue"] = _largest_eigenvalue(found["a2"])
    if "anisotropy" in names:
        found["anisotropy"] = horizontal_anisotropy(moments.unpack(found["a2"])).clip(max=1)
    return {name: found[name].reshape(-1, len(shares)) for name in names}


def _largest_eigenvalue(packed: Array) -> Array:
    """By the trigonometric solution of the cubic, which is many times faster than LAPACK."""
    deviator = packed - moments.pack(np.eye(3) / 3)
    xx, yy, zz, xy, xz, yz = deviator.T
    size = np.sqrt(deviator**2 @ [1, 1, 1, 2, 2, 2] / 6) + 1e-50
    determinant = xx * yy * zz + 2 * xy * xz * yz - xx * yz**2 - yy * xz**2 - zz * xy**2
    angle = np.arccos(np.clip(determinant / (2 * size**3), -1, 1)) / 3
    return np.minimum(1 / 3 + 2 * size * np.cos(angle), 1)


def _crossings(
    fields: StoredFields, grids: list[Array], names: tuple[str, ...], top_layer: bool = False
) -> Iterator[tuple[Sampler, NDArray, NDArray, Array, Array]]:
    """Batches of cells, the grid's vertical lines that cross them, and the heights and points."""
    least, most = np.transpose([grid[[0, -1]] for grid in grids])
    for piece in fields.within(least, most, _stored(names)):
        snapshot = piece.select(piece.on_surface.any(axis=1)) if top_layer else piece
        sampler = Sampler(snapshot)
        low, high = boxes(snapshot.cell_type, snapshot.node_reference, snapshot.coordinates)
        first = np.array([np.searchsorted(grid, low[:, i]) for i, grid in enumerate(grids)])
        last = np.array([np.searchsorted(g, high[:, i], "right") for i, g in enumerate(grids)])
        counts = last - first
        every_cell, every_step = index_pairs(counts.prod(axis=0))
        for start in range(0, len(every_cell), _PAIRS_AT_ONCE):
            batch = slice(start, start + _PAIRS_AT_ONCE)
            cells, steps = every_cell[batch], every_step[batch]
            at = first[:, cells] + np.divmod(steps, counts[0, cells])[::-1][: len(grids)]
            places = np.column_stack([grid[index] for grid, index in zip(grids, at, strict=True)])
            met, heights, ends = sampler.crossings(cells, places)
            if len(met):
                lines = np.ravel_multi_index(tuple(at[:, met]), [len(grid) for grid in grids])
                yield sampler, cells[met], lines, heights, ends
