"""Degree-2 reference cells, in basix's order."""

from functools import cache, cached_property

import basix
import numpy as np
from numpy.typing import NDArray

from caffe_fem.parameters.fields import Array

Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

CELL_NAMES = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")
_BLOCK = 10_000  # cells whose Jacobians are held at once


def jacobian_entries(nodes: Array, gradients: Array) -> Array:
    """dx_i/dX_j as (i, j, points, cells), the order in which NumPy works on them fastest."""
    # Differences keep their digits where coordinates are near 1e6.
    offsets = np.ascontiguousarray((nodes - nodes[:, :1]).T)
    return np.ascontiguousarray(gradients.transpose(2, 0, 1)) @ offsets[:, None]


class ReferenceCell:
    """The nodes, facets and shape functions of one type of cell."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.type = basix.CellType[name]
        self._elements = {
            degree: basix.create_element(
                basix.ElementFamily.P, self.type, degree, basix.LagrangeVariant.equispaced
            )
            for degree in (1, 2)
        }
        self.nodes: Array = self._elements[2].points
        self.vertices: Array = self._elements[1].points
        self.centre: Array = self.vertices.mean(axis=0, keepdims=True)
        self.dimension = self.nodes.shape[1]
        self.facet_vertices: Indices = np.array(basix.topology(self.type)[-2])
        self.is_simplex = len(self.vertices) == self.dimension + 1

    def shapes(self, points: Array, degree: int = 2) -> Array:
        """The shape functions, as (points, nodes)."""
        return self._elements[degree].tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]

    def gradients(self, points: Array) -> Array:
        """The shape functions' derivatives, as (points, nodes, axis)."""
        table = self._elements[2].tabulate(1, np.ascontiguousarray(points))
        return np.moveaxis(table[1:, :, :, 0], 0, -1)

    def quadrature(self, degree: int) -> tuple[Array, Array]:
        return basix.make_quadrature(self.type, degree)

    def jacobians(self, nodes: Array, points: Array) -> Array:
        """dx_i/dX_j of cells with these nodes, as (cells, points, i, j)."""
        return jacobian_entries(nodes, self.gradients(points)).transpose(3, 2, 0, 1)

    def integrals(self, nodes: Array) -> Array:
        """The integral of each shape function over each cell, as (cells, nodes)."""
        points, weights = self.quadrature(5)
        return np.abs(np.linalg.det(self.jacobians(nodes, points))) * weights @ self.shapes(points)

    def tangled(self, nodes: Array, handedness: Array | float = 1.0) -> Mask:
        """Whether each cell's Jacobian is zero or negative at a node or a quadrature point."""
        points = np.concatenate([self.nodes, self.quadrature(4)[0]])
        flags, signs = [np.zeros(0, dtype=bool)], np.broadcast_to(handedness, len(nodes))
        for start in range(0, len(nodes), _BLOCK):
            block = slice(start, start + _BLOCK)
            volumes = np.linalg.det(self.jacobians(nodes[block], points)) * signs[block, None]
            # A corner may be flat, as where a mesh pinches out.
            slack = 1e-6 * np.abs(volumes).max(axis=1, keepdims=True)
            at_nodes, inside = np.split(volumes, [len(self.nodes)], axis=1)
            flags.append(~((at_nodes >= -slack).all(axis=1) & (inside > 0).all(axis=1)))
        return np.concatenate(flags)

    def node_at(self, points: Array) -> Indices:
        """The node nearest to each point."""
        return np.linalg.norm(points[:, None] - self.nodes, axis=-1).argmin(axis=1)

    def on_facets(self, points: Array) -> Mask:
        """Whether each point lies on each facet, as (facets, points)."""
        return self.shapes(points, degree=1).T[self.facet_vertices].sum(axis=1) > 1 - 1e-10

    def on_each_facet(self, points: Array) -> Array:
        """Points of the reference facet as points of the cell, one facet after another."""
        spread = self.facet.shapes(points, degree=1) @ self.vertices[self.facet_vertices]
        return spread.reshape(-1, self.dimension)

    def handedness(self, nodes: Array) -> Array:
        """1 for each cell that is numbered as the reference cell is; -1 for a mirror image."""
        return np.sign(np.linalg.det(self.jacobians(nodes, self.centre))[:, 0])

    @property
    def facet(self) -> "ReferenceCell":
        if self.dimension == 2:
            return reference_cell("interval")
        return reference_cell("triangle" if self.is_simplex else "quadrilateral")

    @cached_property
    def facet_nodes(self) -> Indices:
        """Each facet's nodes, in the order of the facet's own reference cell."""
        spread = self.facet.shapes(self.facet.nodes, degree=1)
        return np.array([self.node_at(spread @ self.vertices[v]) for v in self.facet_vertices])

    @cached_property
    def bernstein(self) -> Array:
        """The Bernstein polynomials at the nodes, as (nodes, polynomials).

        They are positive and sum to one, so a function is at least its least coefficient.
        """
        halves = np.rint(2 * self.nodes).astype(int)
        if not self.is_simplex:
            x = self.nodes[:, None, :]
            factors = np.where(halves == 1, 2, 1) * x**halves * (1 - x) ** (2 - halves)
            return factors.prod(axis=-1)
        barycentric = self.shapes(self.nodes, degree=1).clip(0, 1)
        powers = np.rint(2 * barycentric).astype(int)
        return np.where(powers.max(axis=1) == 1, 2, 1) * (barycentric[:, None] ** powers).prod(-1)


@cache
def reference_cell(name: str) -> ReferenceCell:
    return ReferenceCell(name)
