"""A stored flow run at any points: its fields, its distribution of c-axes, and its pathlines."""

from collections.abc import Callable
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from caffe_fem.errors import InputError
from caffe_fem.messages import note
from caffe_fem.parameters.fields import Array
from caffe_fem.results import pathlines
from caffe_fem.results.core import SAMPLED, in_three_axes, is_traced, plain_columns, traced_columns
from caffe_fem.results.distributions import distribution_of, fabric_name
from caffe_fem.results.fields import StoredFields
from caffe_fem.results.interpolation import Sampler, without_dips
from caffe_fem.results.pathlines import Pathlines
from caffe_fem.results.tables import derived_columns
from caffe_fem.results.verticals import Verticals, averaged
from caffe_fem.sphere.distribution import Distribution

# What a level is: a height, metres below the surface, or that depth over the thickness.
Vertical = Literal["z", "depth", "fraction"]
_LINES_AT_ONCE, _POINTS_AT_ONCE = 2000, 40_000


class Probe:
    """Points are (m, dim - 1) places with (k, m) levels. Outside the ice, values are NaN."""

    def __init__(self, fields: StoredFields) -> None:
        self.fields = fields

    def columns(self, places: Array, levels: Array, vertical: Vertical) -> dict[str, Array]:
        """A core's columns as (k, m), then the (m,) `surface` and `bed`. Levels must go down."""
        return self._gathered(self._columns, places, levels, vertical)

    def distribution(self, places: Array, levels: Array, vertical: Vertical) -> Distribution:
        """With (k m, directions) values."""
        name = fabric_name(self.fields.names)

        def stored(places: Array, levels: Array, vertical: Vertical) -> dict[str, Array]:
            _, in_ice, found = self._sampled((name,), places, levels, vertical)
            return {name: np.moveaxis(_spread(found[name], in_ice), -1, 0)}

        values = self._gathered(stored, places, levels, vertical)[name]
        return distribution_of(name, values.reshape(len(values), -1).T, self.fields.attributes)

    def paths(
        self, places: Array, levels: Array, vertical: Vertical, forward: bool
    ) -> list[dict[str, Array]]:
        """The columns along the path through each point, in order of time, which is 0 there."""
        fields = self.fields
        if reason := _why_no_paths(fields):
            raise InputError(f"{fields.path}: {reason}")
        _, in_ice, found = self._sampled(("home",), places, levels, vertical)
        homes, names = found["home"], ("depth", *SAMPLED, *fields.further)
        whole = fields.on_whole((*pathlines.FIELDS, *names), lambda whole: whole)
        steps = Pathlines(whole, forward).steps(np.rint(homes[:, 0]).astype(int), homes[:, 1:])
        values = Sampler(whole).values(names, steps.cells, steps.points)
        columns = {"time": steps.years if forward else 0.0 - steps.years}
        columns |= dict(zip("xyz", in_three_axes(steps.places).T, strict=True))
        columns |= {"depth": values["depth"].clip(min=0), **plain_columns(fields, values)}
        del columns["age"]  # the carried one; along a path, time is more accurate
        columns |= derived_columns(columns, values["a4_zz"])
        if lost := (~steps.ended).sum():
            note(
                f"{lost} of {len(homes)} pathlines do not reach a boundary, as their ice lies on "
                "the bed, stands still or goes round; they end where they were given up"
            )
        owners = np.flatnonzero(in_ice)[steps.paths]
        order = np.lexsort((columns["time"], owners))
        ends = np.searchsorted(owners[order], np.arange(1, in_ice.size))
        return [{n: v[rows] for n, v in columns.items()} for rows in np.split(order, ends)]

    @cached_property
    def _pathlines(self) -> Pathlines:
        return self.fields.on_whole(pathlines.FIELDS, Pathlines)

    def _columns(self, places: Array, levels: Array, vertical: Vertical) -> dict[str, Array]:
        fields = self.fields
        names = (*SAMPLED, "cell_age", "home", *fields.further)
        lines, in_ice, found = self._sampled(names, places, levels, vertical)
        z = np.where(in_ice, lines.heights(_shares(lines, levels, vertical)), np.nan)
        columns = {"depth": (lines.top - z).clip(min=0), "z": z}
        columns |= {n: _spread(v, in_ice) for n, v in plain_columns(fields, found).items()}
        columns["age"] = without_dips(columns["age"], _spread(found["cell_age"], in_ice))
        if is_traced(fields):
            homes = _spread(found["home"], in_ice)
            columns |= traced_columns(fields, homes, columns, lambda work: work(self._pathlines))
        columns |= derived_columns(columns, _spread(found["a4_zz"], in_ice))
        return columns | {"surface": lines.top, "bed": lines.bottom}

    def _sampled(
        self, names: tuple[str, ...], places: Array, levels: Array, vertical: Vertical
    ) -> tuple[Verticals, NDArray, dict[str, Array]]:
        """Also gives which of the (k, m) points lie in the ice, and the fields at those."""
        lines = Verticals(self.fields, places, names)
        in_ice, found = averaged(lines.hits(_shares(lines, levels, vertical)), names, levels.size)
        return lines, in_ice.reshape(levels.shape), found or self._nothing(names)

    def _nothing(self, names: tuple[str, ...]) -> dict[str, Array]:
        """The fields at no points, in their own shapes."""
        fields, (low, high) = self.fields, self.fields.extent[:, :-1]
        sampler = Sampler(next(fields.within(low, high, names)))
        stored = tuple(name for name in names if name != "home")
        found = sampler.values(stored, np.zeros(0, dtype=int), np.zeros((0, fields.dimension)))
        return found | {"home": np.zeros((0, 1 + fields.dimension))}

    @staticmethod
    def _gathered(
        work: Callable[..., dict[str, Array]], places: Array, levels: Array, vertical: Vertical
    ) -> dict[str, Array]:
        """Take neighbouring lines together, so that few cells are in memory at once."""
        every: dict[str, Array] = {}
        size = int(np.clip(_POINTS_AT_ONCE // len(levels), 1, _LINES_AT_ONCE))
        for lines in np.split(np.lexsort(places.T), range(size, len(places), size)):
            for name, values in work(places[lines], levels[:, lines], vertical).items():
                if name not in every:
                    every[name] = np.empty((*values.shape[:-1], len(places)))
                every[name][..., lines] = values
        return every


def _shares(lines: Verticals, levels: Array, vertical: Vertical) -> Array:
    if vertical == "fraction":
        return levels
    return (levels if vertical == "depth" else lines.top - levels) / (lines.top - lines.bottom)


def _spread(values: Array, in_ice: NDArray) -> Array:
    spread = np.full((*in_ice.shape, *values.shape[1:]), np.nan)
    spread[in_ice] = values
    return spread


def _why_no_paths(fields: StoredFields) -> str:
    if fields.time is not None:
        return "pathlines need a steady flow, and a run in time keeps only its last velocity"
    if fields.attributes.get("periodic"):
        return "pathlines are not followed on a periodic mesh, where the ice may go round for ever"
    if "boundary" not in fields.names:
        return "an earlier caffe-fem stored too little for pathlines; run it again with --resume"
    return ""
