"""Virtual ice cores through a finished flow run."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from numpy.typing import NDArray

from caffe_fem.errors import InputError
from caffe_fem.parameters.fields import Array
from caffe_fem.results import pathlines
from caffe_fem.results.fields import Fields
from caffe_fem.results.interpolation import Sampler, without_dips
from caffe_fem.results.pathlines import Pathlines
from caffe_fem.results.tables import fabric_columns
from caffe_fem.sphere import moments

_FIELDS = ("velocity", "stress", "temperature", "age", "a2", "deformability", "enhancement")
_FEWEST_INTERVALS = 200


class NoIceError(InputError):
    """A core was asked for where the run has no ice."""


def core_columns(
    fields: Fields, at: float | Sequence[float], shares: Array | None = None, trace: bool = True
) -> dict[str, Array]:
    """One run's core, from the surface to the bed. Only `trace` follows pathlines."""
    found = sample_core(fields, at, (*_FIELDS, "cell_age", "home", *fields.further), shares)
    velocity = found["velocity"]
    columns = {
        "depth": found["depth"],
        "z": found["z"],
        "vx": velocity[:, 0],
        "vy": velocity[:, 1] if fields.dimension == 3 else np.zeros(len(velocity)),
        "vz": velocity[:, -1],
        "stress": found["stress"],
        "temperature": found["temperature"],
        "age": without_dips(found["age"], found["cell_age"]),
        **fabric_columns(moments.unpack(found["a2"]), found["deformability"], found["enhancement"]),
        **{name: found[name] for name in fields.further},
    }
    if "from_side" in columns:
        columns["from_side"] = columns["from_side"].clip(0, 1)
    if trace and fields.time is None and "boundary" in fields.names:
        columns |= _traced(fields, found["home"], columns)
    return columns


def _traced(fields: Fields, homes: Array, carried: dict[str, Array]) -> dict[str, Array]:
    """The columns that pathlines give. Where one has no end, the carried values stand in."""
    if fields.attributes["periodic"]:  # the ice may go round any number of times
        return {f"origin_{axis}": np.full(len(homes), np.nan) for axis in "xyz"}
    starts = np.rint(homes[:, 0]).astype(int), homes[:, 1:]
    found = fields.on_whole(pathlines.FIELDS, lambda whole: Pathlines(whole).origins(*starts))
    place = found.place if fields.dimension == 3 else np.insert(found.place, 1, 0, axis=1)
    place[np.isnan(found.from_side)] = np.nan
    is_lost = np.isnan(found.age)
    above = np.nan_to_num(found.age, posinf=0)[
        np.maximum.accumulate(np.arange(len(homes)) * ~is_lost)
    ]
    return {
        "age": np.where(is_lost, np.maximum(carried["age"], above), found.age),
        "from_side": np.where(np.isnan(found.from_side), carried["from_side"], found.from_side),
        **{f"origin_{axis}": values for axis, values in zip("xyz", place.T, strict=True)},
    }


def sample_core(
    fields: Fields, at: float | Sequence[float], names: tuple[str, ...], shares: Array | None = None
) -> dict[str, Array]:
    """`depth`, `z` and the named fields at shares of the thickness, counted from the surface.

    Where cells meet, a periodic seam included, their values are averaged. Cavities get no rows.
    The name `home` gives the number of one such cell, and then the reference point in it.
    """
    place = _checked(fields, at)
    lines = [_Line(fields, twin, names) for twin in _across_seams(fields, place)]
    top, bottom = lines[0].top, lines[0].bottom
    if not top - bottom > 1e-9 * np.ptp(fields.extent[:, -1]):
        raise _no_ice(fields, place)
    if shares is None:
        doublings = np.ceil(np.log2(max(8 * lines[0].layers / _FEWEST_INTERVALS, 1)))
        shares = np.linspace(0, 1, _FEWEST_INTERVALS * 2 ** int(doublings) + 1)
    found = [sample for line in lines for sample in line.sample(names, shares)]
    rows = np.concatenate([rows for rows, _ in found])
    counts = np.bincount(rows, minlength=len(shares))
    in_ice = counts > 0
    columns = {"depth": shares * (top - bottom), "z": (1 - shares) * top + shares * bottom}
    for name in names:
        values = np.concatenate([sample[name] for _, sample in found])
        total = np.zeros((len(shares), *values.shape[1:]))
        np.add.at(total, rows, values)
        columns[name] = (total.T / np.maximum(counts, 1)).T
        if name == "home":
            columns[name][rows] = values
    return {name: values[in_ice] for name, values in columns.items()}


class _Line:
    """The cells that one vertical line passes through."""

    def __init__(self, fields: Fields, place: Array, names: tuple[str, ...]) -> None:
        self._place = place
        self._pieces = []
        for snapshot in fields.within(place, place, names):
            sampler, cells = Sampler(snapshot), np.arange(len(snapshot.cell_ids))
            met, heights, points = sampler.crossings(cells, np.tile(place, (len(cells), 1)))
            self._pieces.append((Sampler(snapshot.select(met)), heights, points))
        heights = np.concatenate([np.empty((0, 2)), *(piece[1] for piece in self._pieces)])
        self.top, self.bottom = heights.max(initial=-np.inf), heights.min(initial=np.inf)
        steps = np.diff(np.sort(heights.ravel()))
        self.layers = np.count_nonzero(steps > 1e-6 * (self.top - self.bottom))

    def sample(
        self, names: tuple[str, ...], shares: Array
    ) -> list[tuple[NDArray, dict[str, Array]]]:
        """Rows and their values, once for each cell that holds the row."""
        if not self.top > self.bottom:
            return []
        z = (1 - shares) * self.top + shares * self.bottom
        slack = 1e-9 * (self.top - self.bottom)
        found = []
        for sampler, heights, ends in self._pieces:
            cells, rows = np.nonzero((heights[:, :1] - slack <= z) & (z <= heights[:, 1:] + slack))
            positions = np.column_stack([np.tile(self._place, (len(rows), 1)), z[rows]])
            points, inside = sampler.locate(cells, positions)
            for end in (0, 1):  # these are known, even where the cell's map degenerates
                there = np.abs(z[rows] - heights[cells, end]) <= slack
                points[there], inside[there] = ends[cells[there], end], True
            cells, points = cells[inside], points[inside]
            values = sampler.values(tuple(name for name in names if name != "home"), cells, points)
            values["home"] = np.column_stack([sampler.snapshot.cell_ids[cells], points])
            found.append((rows[inside], values))
        return found


def _checked(fields: Fields, at: float | Sequence[float]) -> Array:
    place = np.atleast_1d(np.array(at, dtype=float))
    if fields.dimension == 2 and place.shape == (2,) and place[1] == 0:
        place = place[:1]
    if place.shape != (fields.dimension - 1,):
        form = "X" if fields.dimension == 2 else "X,Y"
        raise InputError(f"{fields.path}: the run is {fields.dimension}-D, so give --at {form}.")
    if not np.isfinite(place).all():
        raise _no_ice(fields, place)
    return place


def _across_seams(fields: Fields, place: Array) -> list[Array]:
    """The place itself, then its images on the far side of any periodic seam that it lies on."""
    choices = []
    for name, value, ends in zip("xy", place, fields.extent.T, strict=False):
        on_end = np.abs(ends - value) <= 1e-9 * np.ptp(ends)
        is_periodic = name in fields.attributes.get("periodic", ())
        choices.append([value, *ends[~on_end]] if is_periodic and on_end.any() else [value])
    return [np.array(image) for image in product(*choices)]


def _no_ice(fields: Fields, place: Array) -> NoIceError:
    spans = zip("xy", fields.extent.T[:-1], strict=False)
    extent = " and ".join(f"{name} from {low:.10g} to {high:.10g} m" for name, (low, high) in spans)
    return NoIceError(
        f"{fields.path}: there is no ice at {describe(place)}. The mesh spans {extent}; "
        "choose a place on the ice."
    )


def describe(place: Sequence[float] | Array) -> str:
    return ", ".join(f"{name} = {value:.10g} m" for name, value in zip("xy", place, strict=False))
