"""Lagrange elements on the four reference cells, from their nodes alone."""

import math
from itertools import product

import numpy as np
from numpy.typing import NDArray

from caffe_fem.parameters.fields import Array


class Lagrange:
    """The polynomials of one degree that are 1 at one node and 0 at the others."""

    def __init__(self, nodes: Array, degree: int, simplex: bool) -> None:
        self.nodes, self.simplex = np.asarray(nodes, dtype=float), simplex
        powers = np.array(list(product(range(degree + 1), repeat=self.nodes.shape[1])))
        self._powers = powers[powers.sum(axis=1) <= degree] if simplex else powers
        self._coefficients = np.linalg.inv(_monomials(self.nodes, self._powers))

    def values(self, points: Array) -> Array:
        """(points, nodes)"""
        return _monomials(points, self._powers) @ self._coefficients

    def gradients(self, points: Array) -> Array:
        """(points, tdim, nodes)"""
        slopes = [
            _monomials(points, np.maximum(self._powers - step, 0)) * (self._powers @ step)
            for step in np.eye(self.nodes.shape[1], dtype=int)
        ]
        return np.stack([slope @ self._coefficients for slope in slopes], axis=1)

    def contains(self, points: Array, slack: float = 1e-7) -> NDArray:
        upper = points.sum(axis=1) if self.simplex else points.max(axis=1)
        return (points.min(axis=1) >= -slack) & (upper <= 1 + slack)

    def invert(self, offsets: Array) -> tuple[Array, NDArray]:
        """For each map with (nodes, tdim) values `offsets`, the reference point that goes to 0.

        Also returns whether there is one inside the cell. Singular maps are harmless.
        """
        count, _, dimension = offsets.shape
        scale = np.abs(offsets).max(axis=1, keepdims=True)
        offsets = offsets / np.maximum(scale, 1e-6 * scale.max(axis=2, keepdims=True) + 1e-300)
        points = np.tile(self.nodes.mean(axis=0), (count, 1))
        solved = np.zeros(count, dtype=bool)
        active = np.arange(count)
        for _ in range(25):
            miss = self.values(points[active])[:, None] @ offsets
            done = np.abs(miss).max(axis=(1, 2)) < 1e-11
            solved[active[done]] = True
            going = ~done & self.contains(points[active], slack=1.9)
            active, offsets, miss = active[going], offsets[going], miss[going]
            if not len(active):
                break
            jacobian = (self.gradients(points[active]) @ offsets).transpose(0, 2, 1)
            jacobian[np.abs(np.linalg.det(jacobian)) < 1e-18] = 1e-6 * np.eye(dimension)
            step = np.linalg.solve(jacobian, miss.transpose(0, 2, 1))[..., 0]
            points[active] -= step / np.maximum(np.abs(step).max(axis=1, keepdims=True), 1)
        return points, solved & self.contains(points)

    def facets(self) -> list[tuple[NDArray, "Lagrange"]]:
        """Each facet's nodes, and the degree-2 element on them."""
        dimension = self.nodes.shape[1]
        planes = [(axis, self.nodes[:, axis]) for axis in range(dimension)]
        if self.simplex:
            planes.append((0, self.nodes.sum(axis=1) - 1))
        else:
            planes += [(axis, self.nodes[:, axis] - 1) for axis in range(dimension)]
        on = [(axis, np.flatnonzero(np.abs(distance) < 1e-9)) for axis, distance in planes]
        return [
            (nodes, Lagrange(np.delete(self.nodes[nodes], axis, axis=1), 2, self.simplex))
            for axis, nodes in on
        ]


def is_simplex(cell_type: str) -> bool:
    return cell_type in ("triangle", "tetrahedron")


def combine(weights: Array, values: Array) -> Array:
    """Sum (n, nodes, ...) values with (n, nodes) weights."""
    flat = values.reshape(*weights.shape, math.prod(values.shape[2:]))
    return (weights[:, None] @ flat).reshape(len(values), *values.shape[2:])


def _monomials(points: Array, powers: NDArray) -> Array:
    table = np.ones((points.shape[1], 3, len(points)))
    table[:, 1] = points.T
    table[:, 2] = table[:, 1] ** 2
    result = table[0].take(powers[:, 0], axis=0)
    for axis in range(1, len(table)):
        result *= table[axis].take(powers[:, axis], axis=0)
    return result.T
