"""Quadrature points in the cells and on the boundaries that a rank owns."""

from typing import NamedTuple

import numpy as np

from caffe_fem.geometry.domain import Domain
from caffe_fem.geometry.field_values import sample
from caffe_fem.meshing.reference import Indices, jacobian_entries
from caffe_fem.parameters.boundaries import Constraint, Traction
from caffe_fem.parameters.fields import Array, Field
from caffe_fem.stokes.nodes import Nodes

CELL_DEGREE = 4
_BATCH_POINTS = 12_000
_FACET_DEGREE = 6
_WATERLINE_DEGREE = 24  # the water pressure has a kink there, which may fall inside a facet


def cofactors_of(rows: Array) -> Array:
    """Of many 2 x 2 or 3 x 3 matrices, whose axes come first."""
    if len(rows) == 2:
        return np.array([[rows[1, 1], -rows[1, 0]], [-rows[0, 1], rows[0, 0]]])
    found = np.empty(rows.shape)
    for i, j in np.ndindex(3, 3):
        found[i, j] = (
            rows[i - 2, j - 2] * rows[i - 1, j - 1] - rows[i - 2, j - 1] * rows[i - 1, j - 2]
        )
    return found


def inverse_jacobians(domain: Domain, points: Array) -> tuple[Array, Array]:
    """J^-1 and |det J| in the owned cells, as (cells, points, ...). LAPACK is slow at this."""
    shape = domain.owned_cells, len(points)
    inverses, sizes = np.empty((*shape, domain.dimension, domain.dimension)), np.empty(shape)
    gradients = domain.cell.gradients(points)
    for cells in batches(domain.owned_cells, len(points)):
        rows = jacobian_entries(domain.nodes[cells], gradients)
        cofactors = cofactors_of(rows)
        determinants = (cofactors[0] * rows[0]).sum(axis=0)
        inverses[cells], sizes[cells] = (cofactors / determinants).T, abs(determinants.T)
    return inverses, sizes


def batches(cells: int, points: int) -> list[slice]:
    """Of so few cells that the temporaries at their points stay in the processor's cache."""
    size = _BATCH_POINTS // points
    return [slice(first, min(first + size, cells)) for first in range(0, cells, size)]


class Interior:
    """The cells where the mesh now stands. Arrays are (owned cells, points, ...)."""

    def __init__(self, domain: Domain) -> None:
        self.points, weights = domain.cell.quadrature(CELL_DEGREE)
        self.shapes = np.ascontiguousarray(domain.cell.shapes(self.points))
        self.linear_shapes = domain.cell.shapes(self.points, degree=1)
        self.gradients = np.ascontiguousarray(domain.cell.gradients(self.points))
        self.inverse_jacobians, determinants = inverse_jacobians(domain, self.points)
        self.weights = determinants * weights
        self.widening = np.zeros_like(self.weights)  # w'/w of a flow tube
        if domain.width is not None:
            at_nodes = domain.at_nodes(domain.width)[: domain.owned_cells]
            width = at_nodes @ self.shapes.T
            slopes = np.einsum("cn,qnr->cqr", at_nodes - at_nodes[:, :1], self.gradients)
            self.widening[:] = (slopes * self.inverse_jacobians[..., 0]).sum(axis=-1) / width
            self.weights *= width


class Condition(NamedTuple):
    key: str  # the table of a case file that sets it
    constraint: Constraint | None
    traction: Traction


class Face:
    """One named boundary. Arrays are (facets, points, ...) or (facets, nodes of a facet, ...)."""

    def __init__(
        self, domain: Domain, nodes: Nodes, name: str, condition: Condition, time: float
    ) -> None:
        self.name, self.comm = name, domain.comm
        self.key, self.constraint, self.traction = condition
        marked = domain.cell_facet_tags[: domain.owned_cells] == domain.tags[name]
        self.cells, self.facets = np.nonzero(marked)
        self.is_top = domain.top[self.cells, self.facets]
        self.is_bottom = domain.bottom[self.cells, self.facets]
        self.cell_nodes: Indices = domain.cell.facet_nodes[self.facets]
        chosen = self.cells[:, None], self.cell_nodes
        self.nodes: Indices = nodes.of_cells[chosen]

        facet = domain.cell.facet
        is_wet = callable(self.traction.pressure) and name in domain.sides
        self.points, weights = facet.quadrature(_WATERLINE_DEGREE if is_wet else _FACET_DEGREE)
        self.shapes = facet.shapes(self.points)
        self.coordinates = domain.nodes[chosen]
        normals = self._normals(domain, self.points)
        self.normals = unit(normals)
        self.node_normals = unit(self._normals(domain, facet.nodes))
        self.areas = np.linalg.norm(normals, axis=-1) * weights
        self.weights = self.areas  # as `areas`, but times a flow tube's width
        if domain.width is not None:
            self.weights = self.areas * (domain.at_nodes(domain.width)[chosen] @ self.shapes.T)
        self.at_points = domain.facet_variables(marked, self.points, time)
        self.at_nodes = domain.facet_variables(marked, facet.nodes, time)
        # Unlike `depth`, this follows the interpolated surface even where that dips into the ice.
        surface = domain.at_nodes(domain.surface)[chosen]
        self.overburden_depth = (surface - self.coordinates[..., -1]) @ self.shapes.T

    def _normals(self, domain: Domain, points: Array) -> Array:
        """Outward, and as long as the facet's area is large."""
        cell, facet = domain.cell, domain.cell.facet
        tangents = facet.jacobians(self.coordinates, np.vstack([facet.centre, points]))
        if domain.dimension == 2:
            normals = tangents[..., ::-1, 0] * [1, -1]
        else:
            normals = np.cross(tangents[..., 0], tangents[..., 1])
        inside = cell.shapes(cell.centre) @ domain.nodes[self.cells]
        outward = facet.shapes(facet.centre) @ self.coordinates - inside
        return normals[:, 1:] * np.sign((outward * normals[:, :1]).sum(axis=-1, keepdims=True))

    def sample(self, field: Field, key: str, at_nodes: bool = False) -> Array:
        """Evaluate the field that this boundary's `key` holds. Collective."""
        at = self.at_nodes if at_nodes else self.at_points
        return sample(self.comm, field, at, f"{self.key}.{key}")

    def loads(self, tractions: Array) -> Array:
        """The force on each node from vectors at the points."""
        return self.shapes.T @ (self.weights[..., None] * tractions)


def unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)
