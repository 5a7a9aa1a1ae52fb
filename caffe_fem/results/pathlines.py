"""Following the ice of a steady flow back to where it entered, which gives its age and origin.

Paths are integrated in each cell's own coordinates, and handed from cell to cell at the facets.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from caffe_fem.parameters.fields import Array
from caffe_fem.physics.ice_state import age_of
from caffe_fem.results.elements import Lagrange, combine, is_simplex
from caffe_fem.results.snapshot import BED, OPEN, SIDE, SOLID, Snapshot

FIELDS = ("velocity", "boundary", "youth_at_sides")
_OLDEST = 1e9  # years
_MOST_STEPS = 5000
_LONGEST_MOVE = 0.5  # of a cell
_TOLERANCE = 5e-3  # of a second-order step, while the step that is taken has fourth order
_ON_FACET = 1e-9
_RESTING_STEPS, _RESTING_MOVE = 30, 1e-3  # ice on the bed rests if it gets no further, in cells


@dataclass(frozen=True)
class Origins:
    """A row for each path, with NaN where it could not be followed to its end."""

    age: Array  # inf for ice that has always lain on the bed
    place: Array
    from_side: Array  # 1 or 0


@dataclass(frozen=True)
class Steps:
    """A row for each step of each path, with its start."""

    paths: NDArray
    years: Array
    cells: NDArray  # rows of the snapshot
    points: Array  # in those cells
    places: Array
    ended: NDArray  # for each path, whether it reached a boundary


class Pathlines:
    """They lead upstream, unless they are to go `forward`."""

    def __init__(self, snapshot: Snapshot, forward: bool = False) -> None:
        self._snapshot, nodes = snapshot, snapshot.node_reference
        simplex, dimension = is_simplex(snapshot.cell_type), snapshot.dimension
        self._element = Lagrange(nodes, 2, simplex)
        self._corners = np.flatnonzero((abs(nodes - 0.5) > 0.25).all(axis=1))
        self._linear = Lagrange(nodes[self._corners], 1, simplex)

        # A point's distance inside each facet is point @ normals + offsets.
        axes = np.eye(dimension)
        self._normals = np.hstack([axes, -np.ones((dimension, 1)) if simplex else -axes])
        self._offsets = (self._normals.sum(axis=0) < 0).astype(float)
        on_facets = abs(self._distances(nodes)).T < _ON_FACET
        marks = snapshot.nodal["boundary"]
        self._marks = np.transpose(
            [np.bitwise_and.reduce(marks[:, on], axis=1) for on in on_facets]
        )
        self._behind = _neighbours(snapshot.node_ids[:, self._corners], on_facets[:, self._corners])
        if forward:  # ice may leave where none enters
            self._marks[self._marks & SOLID == 0] |= OPEN
        self._marks[self._behind >= 0] = 0

        # The flux through a cell's coordinate planes is continuous, and has no poles.
        offsets = snapshot.coordinates - snapshot.coordinates[:, :1]
        rows = np.einsum("qrn,cni->cqri", self._element.gradients(nodes), offsets, optimize=True)
        determinants = np.linalg.det(rows)
        fluxes = np.empty_like(offsets)
        for axis in range(dimension):  # Cramer's rule
            replaced = rows.copy()
            replaced[:, :, axis] = snapshot.nodal["velocity"] * (1 if forward else -1)
            fluxes[..., axis] = np.linalg.det(replaced)
        mean = determinants.mean(axis=1, keepdims=True)
        self._table = np.dstack([fluxes, determinants]) / mean[..., None]

    def origins(self, cell_ids: NDArray, points: Array) -> Origins:
        """Of the ice at these reference points of these cells."""
        cells, points, years, exits = state = self._started(cell_ids, points)
        is_bed = self._on_bed(cells, points)
        for _ in self._walk(*state):
            pass

        snapshot, weights = self._snapshot, self._element.values(points)
        from_side = exits & SIDE > 0
        if "youth_at_sides" in snapshot.nodal:
            youth = combine(weights, snapshot.nodal["youth_at_sides"][cells])
            years += np.where(from_side, age_of(youth, snapshot.attributes["age_scale"]), 0)
        known = np.where(exits > 0, 1.0, np.nan)
        return Origins(
            age=np.where(is_bed & (exits == 0), np.inf, years * known),
            place=combine(weights, snapshot.coordinates[cells]) * known[:, None],
            from_side=known * from_side,
        )

    def steps(self, cell_ids: NDArray, points: Array) -> Steps:
        """The whole paths of the ice at these reference points of these cells."""
        cells, points, years, exits = state = self._started(cell_ids, points)
        rows = [(some, years[some], cells[some], points[some]) for some in self._walk(*state)]
        paths, years, cells, points = map(np.concatenate, zip(*rows, strict=True))
        places = combine(self._element.values(points), self._snapshot.coordinates[cells])
        return Steps(paths, years, cells, points, places, exits > 0)

    def _started(self, cell_ids: NDArray, points: Array) -> tuple[NDArray, ...]:
        """Each path's cell, its point, its years so far, and the marks of its exit."""
        order = np.argsort(self._snapshot.cell_ids)
        cells = order[np.searchsorted(self._snapshot.cell_ids, cell_ids, sorter=order)]
        return cells, self._inside(points), np.zeros(len(cells)), np.zeros(len(cells), np.uint8)

    def _walk(
        self, cells: NDArray, points: Array, years: Array, exits: NDArray
    ) -> Iterator[NDArray]:
        """Move the paths in place. Yields all of them, and after each step those that moved."""
        active, steps = np.arange(len(cells)), np.full(len(cells), _OLDEST)
        earlier_cells, earlier_points = cells.copy(), points.copy()
        yield active
        for count in range(1, _MOST_STEPS + 1):
            if not len(active := active[(years[active] < _OLDEST) & (exits[active] == 0)]):
                break
            moved = self._step(cells[active], points[active], steps[active])
            cells[active], points[active], taken, steps[active], exits[active] = moved
            years[active] += taken
            yield active[taken > 0]
            if count % _RESTING_STEPS == 0:  # or round-off would keep such paths going for long
                stays = abs(points[active] - earlier_points[active]).max(axis=1) < _RESTING_MOVE
                stays &= cells[active] == earlier_cells[active]
                active = active[~(stays & self._on_bed(cells[active], points[active]))]
                earlier_cells[active], earlier_points[active] = cells[active], points[active]

    def _step(self, cells: NDArray, start: Array, length: Array) -> tuple[NDArray, ...]:
        """One Runge-Kutta step, which ends early at a facet.

        Returns the cells, the points, the time taken, the next step, and the marks of any exit.
        """
        table, walls = self._table[cells], self._touches(cells, start, SOLID)
        touched = np.flatnonzero(walls.any(axis=0))

        def slope(points: Array) -> Array:
            found = combine(self._element.values(points), table)
            rate = found[:, :-1] / np.maximum(found[:, -1:], 1e-3)
            for facet in touched:  # ice on a wall stays on it
                normal = self._normals[:, facet]
                rate -= (walls[:, facet] * (rate @ normal) / (normal @ normal))[:, None] * normal
            return rate

        first, before = slope(start), self._distances(start)
        free = np.minimum(length, _LONGEST_MOVE / (abs(first).max(axis=1) + 1e-30))
        approach = -first @ self._normals
        arrival = np.where(approach > 0, before / np.maximum(approach, 1e-30), np.inf).min(axis=1)
        length = np.clip(1.03 * arrival, 0.02 * free, free)[:, None]
        second = slope(start + length / 2 * first)
        third = slope(start + length / 2 * second)
        mean = (first + 2 * second + 2 * third + slope(start + length * third)) / 6
        size = abs(mean) + 0.01 * abs(mean).max(axis=1, keepdims=True) + 1e-13
        error = (abs(second - mean) / size).max(axis=1) / _TOLERANCE
        is_good, length = error < 2, length[:, 0]
        following = np.where(is_good & (length < free), free, length)
        following *= np.clip(0.9 / np.sqrt(error + 1e-9), 0.2, np.where(length < free, 1, 3))

        move = mean * (length * is_good)[:, None]
        after = self._distances(start + move)
        shares = np.where(after < -1e-12, before / np.maximum(before - after, 1e-30), np.inf)
        facets, share = shares.argmin(axis=1), shares.min(axis=1)
        crosses = share <= 1
        marks, behind = self._marks[cells, facets], self._behind[cells, facets]
        exits = marks * (crosses & (marks & OPEN > 0))
        # A path along a facet must get on, though each cell may send it into the other.
        share = np.clip(share, np.where(exits > 0, 0, 0.02), 1)
        points, hops = self._inside(start + share[:, None] * move), crosses & (behind >= 0)
        if hops.any():
            ids = self._snapshot.node_ids
            own, theirs = (ids[each[hops]][:, self._corners] for each in (cells, behind))
            weights = combine(self._linear.values(points[hops]), own[:, :, None] == theirs[:, None])
            weights /= weights.sum(axis=1, keepdims=True)
            points[hops] = self._inside(weights @ self._linear.nodes)
        return np.where(hops, behind, cells), points, share * length * is_good, following, exits

    def _distances(self, points: Array) -> Array:
        return points @ self._normals + self._offsets

    def _touches(self, cells: NDArray, points: Array, bits: int) -> NDArray:
        return (self._distances(points) < _ON_FACET) & (self._marks[cells] & bits == bits)

    def _on_bed(self, cells: NDArray, points: Array) -> NDArray:
        return self._touches(cells, points, BED | SOLID).any(axis=1)

    def _inside(self, points: Array) -> Array:
        points = points.clip(0, 1)
        if self._element.simplex:
            points /= np.maximum(points.sum(axis=1, keepdims=True), 1)
        return points


def _neighbours(corner_ids: NDArray, on_facets: NDArray) -> NDArray:
    """The cell behind each facet of each cell, or -1."""
    keys = np.stack([np.sort(corner_ids[:, on], axis=1) for on in on_facets], axis=1)
    keys = keys.reshape(-1, keys.shape[2])
    order = np.lexsort(keys.T)
    pairs = np.flatnonzero((keys[order[1:]] == keys[order[:-1]]).all(axis=1))
    behind = np.full(len(keys), -1)
    behind[order[pairs]], behind[order[pairs + 1]] = order[pairs + 1], order[pairs]
    return behind.reshape(len(corner_ids), -1) // len(on_facets)
