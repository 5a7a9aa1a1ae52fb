"""Vertical lines through a run's mesh, and the fields along them."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from caffe_fem.parameters.fields import Array
from caffe_fem.results.fields import Fields
from caffe_fem.results.interpolation import Sampler, boxes, index_pairs

Hits = tuple[NDArray, dict[str, Array]]  # flat indices of points, and their values in one cell


class Verticals:
    """The cells that the lines at (m, dim - 1) places cross. Off the ice, `top` is NaN."""

    def __init__(self, fields: Fields, places: Array, names: tuple[str, ...]) -> None:
        self._places, self._names, self._pieces = places, names, []
        self.top, self.bottom = np.full((2, len(places)), np.nan)
        for snapshot in fields.within(places.min(axis=0), places.max(axis=0), names):
            reach = boxes(snapshot.cell_type, snapshot.node_reference, snapshot.coordinates)
            cells, lines = _near(places, *reach)
            near, cells = np.unique(cells, return_inverse=True)
            if not len(near):
                continue
            sampler = Sampler(snapshot.select(near))
            met, heights, ends = sampler.crossings(cells, places[lines])
            self._pieces.append((sampler, cells[met], lines[met], heights, ends))
            np.fmax.at(self.top, lines[met], heights[:, 1])
            np.fmin.at(self.bottom, lines[met], heights[:, 0])
        is_bare = ~(self.top - self.bottom > 1e-9 * np.ptp(fields.extent[:, -1]))
        self.top[is_bare] = self.bottom[is_bare] = np.nan

    def layers(self, line: int) -> int:
        levels = np.concatenate([heights[lines == line] for *_, lines, heights, _ in self._pieces])
        steps = np.diff(np.sort(levels.ravel()))
        return int(np.count_nonzero(steps > 1e-6 * (self.top[line] - self.bottom[line])))

    def heights(self, shares: Array) -> Array:
        return (1 - shares) * self.top + shares * self.bottom

    def hits(self, shares: Array) -> Iterator[Hits]:
        """The fields at (k, m) shares of the thickness, once for each cell that holds the point.

        The name `home` gives the cell's number, and then the reference point in it.
        """
        levels, names = self.heights(shares), tuple(n for n in self._names if n != "home")
        for sampler, cells, lines, heights, ends in self._pieces:
            slack, z = 1e-9 * (self.top - self.bottom)[lines], levels[:, lines]
            rows, pairs = np.nonzero((heights[:, 0] - slack <= z) & (z <= heights[:, 1] + slack))
            z = z[rows, pairs]
            positions = np.column_stack([self._places[lines[pairs]], z])
            points, inside = sampler.locate(cells[pairs], positions)
            for end in (0, 1):  # these are known, even where the cell's map degenerates
                there = np.abs(z - heights[pairs, end]) <= slack[pairs]
                points[there], inside[there] = ends[pairs[there], end], True
            rows, pairs, points = rows[inside], pairs[inside], points[inside]
            values = sampler.values(names, cells[pairs], points)
            values["home"] = np.column_stack([sampler.snapshot.cell_ids[cells[pairs]], points])
            yield rows * len(self._places) + lines[pairs], values


def averaged(
    hits: Iterable[Hits], names: Iterable[str], count: int
) -> tuple[NDArray, dict[str, Array]]:
    """Which of `count` points lie in the ice, and at those the means over the cells that meet."""
    found = list(hits)
    indices = np.concatenate([np.zeros(0, dtype=int), *(indices for indices, _ in found)])
    met, which, counts = np.unique(indices, return_inverse=True, return_counts=True)
    means = {}
    for name in names if found else ():
        values = np.concatenate([sample[name] for _, sample in found])
        total = np.zeros((len(met), *values.shape[1:]))
        np.add.at(total, which, values)
        means[name] = (total.T / counts).T
        if name == "home":
            means[name][which] = values
    return np.bincount(met, minlength=count) > 0, means


def _near(places: Array, low: Array, high: Array) -> tuple[NDArray, NDArray]:
    """The pairs of a cell and a place that lies within its box."""
    order = np.argsort(places[:, 0])
    first = np.searchsorted(places[order, 0], low[:, 0])
    cells, steps = index_pairs(np.searchsorted(places[order, 0], high[:, 0], "right") - first)
    lines = order[first[cells] + steps]
    inside = ((low[cells, :-1] <= places[lines]) & (places[lines] <= high[cells, :-1])).all(axis=1)
    return cells[inside], lines[inside]
