"""A snapshot's fields anywhere in its cells, and where vertical lines pass through them."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from caffe_fem.parameters.fields import Array
from caffe_fem.physics.anisotropy import LARGEST_DEFORMABILITY
from caffe_fem.physics.ice_state import age_of, youth
from caffe_fem.results.elements import Lagrange, combine, is_simplex
from caffe_fem.results.snapshot import Snapshot


class Sampler:
    """Evaluates at pairs of a cell's index and a reference point."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        simplex = is_simplex(snapshot.cell_type)
        self.quadratic = Lagrange(snapshot.node_reference, 2, simplex)
        self.linear = Lagrange(snapshot.point_reference, 1, simplex)

    def values(self, names: tuple[str, ...], cells: NDArray, points: Array) -> dict[str, Array]:
        """Stored fields, `enhancement` or `cell_age`; the scalars are kept in their ranges."""
        nodal = self.snapshot.nodal
        found = {}
        if any(name in nodal for name in names):
            weights = self.quadratic.values(points)
            found = {name: combine(weights, nodal[name][cells]) for name in names if name in nodal}
        if "temperature" in found:  # a parabola would overshoot the melting point
            warmest = nodal["temperature"].max(axis=1)[cells]
            found["temperature"] = np.minimum(found["temperature"], warmest)
        weights = self.linear.values(points)
        return found | {n: self.pointwise(n, cells, weights) for n in names if n not in nodal}

    def pointwise(self, name: str, cells: NDArray, weights: Array) -> Array:
        """One pointwise field, from its degree-1 element's (n, nq) `weights`."""
        stored, attributes = self.snapshot.pointwise, self.snapshot.attributes
        if name == "age":
            return self._age(cells, weights)
        if name == "cell_age":
            return stored["age"].mean(axis=1)[cells]
        if name == "enhancement":
            logarithm = combine(weights, np.maximum(stored["log_enhancement"][cells], -700))
            least, most = attributes.get("enhancement_min", 0), attributes.get("enhancement_max")
            return np.clip(np.exp(np.minimum(logarithm, 700)), least, most)
        values = combine(weights, stored[name][cells])
        if name == "deformability":
            return np.clip(values, 0, LARGEST_DEFORMABILITY)
        return np.maximum(values, 0) if name == "stress" else values

    def _age(self, cells: NDArray, weights: Array) -> Array:
        ages = self.snapshot.pointwise["age"][cells]
        finite = np.where(np.isfinite(ages), ages, 0)
        if scale := self.snapshot.attributes.get("age_scale"):
            age = age_of(combine(weights, youth(finite, scale)), scale)
        else:
            age = np.maximum(combine(weights, finite), 0)
        nearest = np.take_along_axis(ages, weights.argmax(axis=1)[:, None], axis=1)[:, 0]
        return np.where(np.isfinite(ages).all(axis=1), age, np.maximum(nearest, 0))

    def locate(self, cells: NDArray, positions: Array) -> tuple[Array, NDArray]:
        """Reference points for (n, dim) positions, and whether each lies in its cell."""
        return self.quadratic.invert(self.snapshot.coordinates[cells] - positions[:, None])

    def crossings(self, cells: NDArray, places: Array) -> tuple[NDArray, Array, Array]:
        """Where the vertical line at each (n, dim - 1) place enters and leaves its cell.

        Returns the pairs that meet, their (m, 2) heights and (m, 2, tdim) points, the lower first.
        """
        heights = np.tile([np.inf, -np.inf], (len(cells), 1))
        points = np.zeros((len(cells), 2, self.snapshot.dimension))
        for nodes, element, upright in self._facets:
            pairs = np.flatnonzero(~upright[cells])
            corners = self.snapshot.coordinates[:, nodes][cells[pairs]]
            on_facet, hit = element.invert(corners[..., :-1] - places[pairs, None])
            pairs, weights = pairs[hit], element.values(on_facet[hit])
            height = combine(weights, corners[hit, :, -1])
            for end, beyond in enumerate((height < heights[pairs, 0], height > heights[pairs, 1])):
                heights[pairs[beyond], end] = height[beyond]
                points[pairs[beyond], end] = weights[beyond] @ self.quadratic.nodes[nodes]
        met = np.flatnonzero(np.isfinite(heights[:, 0]))
        return met, heights[met], points[met]

    @cached_property
    def _facets(self) -> list[tuple[NDArray, Lagrange, NDArray]]:
        """With the cells in which each is vertical; a line in it also meets its neighbours."""
        coordinates = self.snapshot.coordinates[..., :-1]
        coordinates = coordinates - coordinates[:, :1]
        footprint = np.ptp(coordinates, axis=1).prod(axis=1)
        facets = []
        for nodes, element in self.quadratic.facets():
            areas = np.linalg.det(element.gradients(element.nodes) @ coordinates[:, None, nodes])
            facets.append((nodes, element, np.abs(areas).max(axis=1) < 1e-8 * footprint))
        return facets


def without_dips(age: Array, cell_age: Array) -> Array:
    """Mend ages whose first axis runs down a vertical line.

    Towards a frozen bed the age grows many times over within a cell, and the straight line that
    stands for it starts too young, which would pass for overturned layers. There the age of the ice
    just above, the accurate one under upwinding, holds until the line catches up. Age that falls
    within a cell, or from one cell's mean to the next, is a real inversion and stays.
    """
    age = age.copy()
    in_one_cell = np.isclose(cell_age[1:], cell_age[:-1], rtol=1e-9, atol=0)
    grows = np.where(in_one_cell, age[1:] >= age[:-1], cell_age[1:] > cell_age[:-1])
    for row in range(1, len(age) - 1):
        floor = np.minimum(age[row - 1], cell_age[row])
        age[row] = np.where(grows[row] & (age[row] < floor), floor, age[row])
    return age


def boxes(cell_type: str, node_reference: Array, coordinates: Array) -> tuple[Array, Array]:
    """The (cells, dim) lower and upper corners of boxes that hold the curved cells."""
    corners = np.flatnonzero((np.abs(node_reference - 0.5) > 0.25).all(axis=1))
    straight = Lagrange(node_reference[corners], 1, is_simplex(cell_type)).values(node_reference)
    bulge = np.abs(coordinates - straight @ coordinates[:, corners]).max(axis=1)
    low, high = coordinates.min(axis=1), coordinates.max(axis=1)
    margin = 2 * bulge + 1e-7 * (high - low)  # 2 bounds the elements' Lebesgue constants
    return low - margin, high + margin


def index_pairs(counts: NDArray) -> tuple[NDArray, NDArray]:
    """Every (i, j) with j < counts[i]."""
    counts = np.maximum(counts, 0)
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
