"""The blocks of the linearised Stokes equations, in the solver's numbering."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from caffe_fem.geometry.domain import Domain
from caffe_fem.meshing.reference import Indices
from caffe_fem.stokes.boundaries.constraints import Constraints
from caffe_fem.stokes.linear.sparse import SparseMatrix
from caffe_fem.stokes.linear.tangent import Linearisation, Tangent
from caffe_fem.stokes.nodes import Nodes, grouped
from caffe_fem.stokes.quadrature import Interior, batches


class Matrices:
    """[[tangent, gradient], [gradient^T, 0]], and `mass`, the pressure's mass matrix over 2 eta.

    The rest is for the preconditioners. `viscous` is the tangent's symmetric part, assembled as
    PETSc's `kind` of matrix, if one is given. For multigrid, give the `strong` axes. Then there
    are `coarse`, that part for degree 1, and `lines`, what it has within the lines or planes of
    nodes along those axes, if any.
    """

    def __init__(
        self,
        domain: Domain,
        nodes: Nodes,
        vertices: Nodes,
        strong: Sequence[int] | None,
        kind: str | None,
    ) -> None:
        self.domain, self.nodes, self.vertices = domain, nodes, vertices
        comm, dimension = domain.comm, domain.dimension
        fine, corners = nodes.numbers[nodes.of_cells], vertices.numbers[vertices.of_cells]
        self.tangent = Tangent(domain, nodes)
        sizes = nodes.size, vertices.size
        self.gradient = SparseMatrix(comm, sizes, fine, corners, (dimension, 1))
        self.mass = SparseMatrix(comm, (vertices.size,) * 2, corners, corners)
        self.viscous = self.coarse = self.lines = None
        if kind:
            self.viscous = SparseMatrix(comm, (nodes.size,) * 2, fine, fine, dimension, kind)
        if strong is not None:
            self.coarse = SparseMatrix(comm, (vertices.size,) * 2, corners, corners, dimension)
        if strong:
            self._in_lines = grouped(domain.cell.nodes, strong)
            lines = fine[:, self._in_lines].reshape(-1, self._in_lines.shape[1])
            self.lines = SparseMatrix(comm, (nodes.size,) * 2, lines, lines, dimension, "sbaij")

    @property
    def smoothed(self) -> Any:
        """The assembled matrix that has the tangent's diagonal."""
        assembled = self.lines or self.viscous
        assert assembled
        return assembled.mat

    def move(self, interior: Interior, constraints: Constraints) -> None:
        """Take up the mesh and constraints as they now are. Collective."""
        self.interior = interior
        self.tangent.move(interior, constraints)
        self.is_constrained = np.zeros(self.nodes.count, dtype=bool)
        self.is_constrained[constraints.nodes] = True
        derivatives = np.einsum("qnr,qv->qrnv", interior.gradients, interior.linear_shapes)
        values = np.einsum("qn,qv->qnv", interior.shapes, interior.linear_shapes)
        self.gradient.clear()
        for cells in batches(self.domain.owned_cells, len(interior.points)):
            weights = interior.weights[cells]
            scaled = interior.inverse_jacobians[cells] * weights[..., None, None]
            divergence = np.tensordot(scaled, derivatives, axes=((1, 2), (0, 1))).swapaxes(1, 2)
            if self.domain.width is not None:
                divergence[:, :, 0] += np.tensordot(weights * interior.widening[cells], values, 1)
            nodes = self.nodes.of_cells[cells]
            held = self.is_constrained[nodes]
            divergence[held] = self.tangent.projectors[nodes[held]] @ divergence[held]
            self.gradient.add(-divergence, cells.start)
        self.gradient.mat.assemble()

    def assemble(self, state: Linearisation, afresh: bool = True) -> None:
        """Unless `afresh`, leave what only the preconditioners' costly parts read. Collective."""
        self.tangent.linearise(state)
        if self.coarse is None and not afresh:
            return
        if self.lines:
            self._fill(self._in_lines, self.lines, None)
        if self.viscous or afresh:
            whole = np.arange(self.nodes.of_cells.shape[1])[None]
            self._fill(whole, self.viscous, self.coarse if afresh else None)
        interior = self.interior
        products = np.einsum("qv,qw->qvw", interior.linear_shapes, interior.linear_shapes)
        self.mass.fill(np.tensordot(interior.weights / (2 * state.viscosity), products, axes=1))

    def _fill(
        self, groups: Indices, fine: SparseMatrix | None, coarse: SparseMatrix | None
    ) -> None:
        for matrix in filter(None, (fine, coarse)):
            matrix.clear()
        for first, blocks, coarse_blocks in self.tangent.elements(groups, coarse is not None):
            if fine:
                fine.add(blocks, first * len(groups))
            if coarse:
                coarse.add(coarse_blocks, first)
        for matrix in filter(None, (fine, coarse)):
            matrix.mat.assemble()
