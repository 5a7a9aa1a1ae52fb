"""The ice's upper face seen from above: a degree-2 mesh of its own, which never moves."""

from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from caffe_fem.geometry.communication import Sums
from caffe_fem.geometry.domain import Domain
from caffe_fem.geometry.gathering import gathered
from caffe_fem.meshing.reference import Indices, Mask, reference_cell
from caffe_fem.meshing.sheet import overhead
from caffe_fem.parameters.fields import Array
from caffe_fem.stokes.linear.sparse import SparseMatrix


@dataclass(frozen=True)
class Sides:
    """Quadrature along one side of the reference facet, on some facets."""

    facets: Indices
    nodes: Indices  # those nearest to the three points, or one; the middle comes second
    shapes: Array  # (points, a facet's nodes)
    normals: Array  # (facets, points, axes), outward, times the quadrature weight and the width
    slopes: Array  # (facets, points, a facet's nodes): the shapes' outward derivatives
    spans: Array  # (facets, points): the facet's extent across the side


class Plan:
    """The top facets of this rank's cells, with their nodes numbered across all ranks.

    `shapes` is (points, nodes), `gradients` (facets, points, nodes, axes), and `weights`
    (facets, points) includes the flow tube's width. `rims` are the sides along the plan's edge,
    and `joints` those between two facets. Construction is collective.
    """

    def __init__(self, domain: Domain, dofmap: Any) -> None:
        """`dofmap` belongs to any continuous degree-2 space, and so knows the periodic seams."""
        self._domain = domain
        self.facet = domain.cell.facet
        self.coordinates = self.on_top(domain.nodes)[..., :-1]
        width = np.ones(domain.nodes.shape[:2])
        self._width = self.on_top(width if domain.width is None else domain.at_nodes(domain.width))

        points, weights = self.facet.quadrature(5)
        self.points = points
        self.shapes = self.facet.shapes(points)
        self.inverse_jacobians, areas = self._mapping(slice(None), points)
        self.gradients = self.facet.gradients(points) @ self.inverse_jacobians
        self.weights = areas * weights

        local = self.on_top(dofmap.list)
        uses = Sums(dofmap.index_map).total(local, np.ones(local.shape))
        self.rims = self._sides(uses[local] == 1)
        self.joints = self._sides(uses[local] > 1)

        owned = np.flatnonzero(uses[: dofmap.index_map.size_local])
        self.size = len(owned)
        numbers = dolfinx.la.vector(dofmap.index_map, dtype=np.int64)
        numbers.array[owned] = domain.comm.scan(self.size) - self.size + np.arange(self.size)
        numbers.scatter_forward()
        self.numbers = numbers.array[local].astype(PETSc.IntType)
        self._above, self._above_weights = self._nodes_above(numbers.array[dofmap.list])

    def on_top(self, values: NDArray[Any]) -> NDArray[Any]:
        """From (cells, nodes, ...) to (facets, a facet's nodes, ...)."""
        return self._domain.facet_values(values, self._domain.top)

    def divergence(self, nodal: Array) -> Array:
        """Of horizontal vectors (facets, nodes, axes) in the flow tube, as (facets, points)."""
        widening = np.einsum("fqni,fn->fqi", self.gradients, self._width)
        widening /= (self._width @ self.shapes.T)[..., None]
        along_axes = np.einsum("fqni,fni->fq", self.gradients, nodal)
        return along_axes + (widening * (self.shapes @ nodal)).sum(axis=-1)

    def vector(self, values: Array | None = None, add: bool = False) -> Any:
        """A distributed vector, from values by facet and node. Collective."""
        vector = PETSc.Vec().createMPI((self.size, PETSc.DECIDE), comm=self._domain.comm)
        if values is not None:
            vector.setValues(self.numbers.ravel(), values.ravel(), addv=add)
            vector.assemble()
        return vector

    def owned(self, values: Array, add: bool = False) -> Array:
        """As `vector`, but only this rank's part."""
        vector = self.vector(values, add)
        part = vector.array_r.copy()
        vector.destroy()
        return part

    def matrix(self, blocks: Array) -> Any:
        """A distributed matrix, summed from (facets, nodes, nodes). Collective."""
        matrix = SparseMatrix(self._domain.comm, (self.size,) * 2, self.numbers, self.numbers)
        matrix.fill(blocks)
        return matrix.mat

    def by_facet(self, vector: Any) -> Array:
        """A vector's values, as (facets, nodes). Collective."""
        return _fetch(vector, self.numbers)

    def downward(self, vector: Any) -> Array:
        """A vector's value above every node of the ice, as (cells, nodes). Collective."""
        return (_fetch(vector, self._above) * self._above_weights).sum(axis=-1)

    def _mapping(self, facets: Any, points: Array) -> tuple[Array, Array]:
        """dX/dx, and the area times the width that a unit of reference area stands for."""
        jacobians = self.facet.jacobians(self.coordinates[facets], points)
        areas = np.abs(np.linalg.det(jacobians))
        jacobians[areas == 0] = np.eye(self.facet.dimension)  # an upright facet counts for nothing
        return np.linalg.inv(jacobians), areas * (self._width[facets] @ self.facet.shapes(points).T)

    def _sides(self, chosen: Mask) -> list[Sides]:
        """The sides whose middle node is marked in (facets, nodes)."""
        facet, sides = self.facet, []
        for ends in facet.vertices[facet.facet_vertices]:
            middle = ends.mean(axis=0)
            if facet.dimension == 1:
                points, weights, normal = ends, np.ones(1), np.ones(1)
            else:
                along, weights = reference_cell("interval").quadrature(5)
                points = ends[0] + along * (ends[1] - ends[0])
                normal = (ends[1] - ends[0])[::-1] * (1, -1)
            normal = normal * np.sign(normal @ (middle - facet.vertices.mean(axis=0)))
            nodes = facet.node_at(points)
            facets = np.flatnonzero(chosen[:, nodes[len(nodes) // 2]])
            inverses, areas = self._mapping(facets, points)
            normals = normal @ inverses
            spans = 1 / np.linalg.norm(normals, axis=-1)
            gradients = facet.gradients(points) @ inverses
            slopes = np.einsum("fqni,fqi,fq->fqn", gradients, normals, spans)
            sides.append(
                Sides(
                    facets,
                    nodes,
                    facet.shapes(points),
                    normals * (areas * weights)[..., None],
                    slopes,
                    spans,
                )
            )
        return sides

    def _nodes_above(self, numbers: Indices) -> tuple[Indices, Array]:
        """The plan's nodes above each node of the ice, and their weights."""
        domain, cell = self._domain, self._domain.cell
        if domain.layer_count is not None:
            order = np.argsort(domain.cell_ids)  # whole columns, each from the bed up
            tops = np.empty_like(order)
            tops[order] = order[domain.layer_count - 1 :: domain.layer_count].repeat(
                domain.layer_count
            )
            raised = cell.nodes.copy()
            raised[:, -1] = 1
            return numbers[tops[:, None], cell.node_at(raised), None], np.ones(1)
        # A mesh file has no columns, so each rank looks through the whole surface, once.
        sheet, sheet_numbers = (gathered(domain, v, domain.top) for v in (domain.nodes, numbers))
        points, which = np.unique(
            domain.nodes.reshape(-1, domain.dimension), axis=0, return_inverse=True
        )
        facets, weights = overhead(self.facet, sheet, points)
        which = which.reshape(numbers.shape)
        return sheet_numbers[facets[which]], weights[which]


def _fetch(vector: Any, numbers: Any) -> Array:
    wanted, which = np.unique(numbers, return_inverse=True)
    indices = PETSc.IS().createGeneral(wanted.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
    local = PETSc.Vec().createSeq(len(wanted), comm=PETSc.COMM_SELF)
    scatter = PETSc.Scatter().create(vector, indices, local, None)
    scatter.scatter(vector, local)
    values = local.array_r[which.reshape(numbers.shape)]
    for item in (scatter, local, indices):
        item.destroy()
    return values
