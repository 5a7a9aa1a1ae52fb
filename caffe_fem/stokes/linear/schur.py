"""The part of the pressure's Schur complement that a mass matrix misses in a thin, confined sheet.

Between a bed and a surface that cannot give way, a pressure that varies over many thicknesses
drives only a slow lubrication flow. So S^-1 is about M^-1 + (G^T K G)^-1, as for Brinkman flow
(Cahouet and Chabard 1988), where K is the velocity that a unit force gives. On an extruded mesh
the second term needs only one pressure for each vertical line.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from caffe_fem.stokes.linear.matrices import Matrices
from caffe_fem.stokes.linear.options import Options, Table, cholesky, prefixed
from caffe_fem.stokes.linear.sparse import SparseMatrix, components, gathered, new_solver
from caffe_fem.stokes.nodes import Nodes
from caffe_fem.stokes.quadrature import Face

_COMPLIANCE = 1e-10  # of the diagonal; removes a closed domain's null space


class Lubrication:
    def __init__(self, matrices: Matrices, options: Options) -> None:
        self._matrices = matrices
        vertices, comm = matrices.vertices, matrices.domain.comm
        rows = vertices.first + np.arange(vertices.size)[:, None]
        sizes = vertices.size, vertices.size // vertices.line_length
        spread = SparseMatrix(comm, sizes, rows, rows // vertices.line_length)
        spread.fill(np.ones(rows.shape))
        self._spread = spread.mat
        self._source, self._head = self._spread.createVecRight(), self._spread.createVecRight()
        self._solver = new_solver(comm, options.prefix + "lubrication_")
        self._solver.setFromOptions()
        self._gradient: Any = None
        self._operator: Any = None

    @staticmethod
    def preset(vertices: Nodes) -> Table:
        lines = vertices.comm.allreduce(vertices.size) // vertices.line_length
        is_small = lines <= (50_000 if vertices.line_length > 1 else 8_000)
        algebraic: Table = {"ksp_type": "preonly", "pc_type": "gamg", "pc_gamg_threshold": 0.02}
        return prefixed("lubrication_", cholesky() if is_small else algebraic)

    def move(self, open_tops: Sequence[Face]) -> None:
        matrices = self._matrices
        nodes, interior, dimension = matrices.nodes, matrices.interior, matrices.domain.dimension
        volumes = nodes.total(nodes.of_cells, _lumped(interior.weights, interior.shapes))
        forces = matrices.tangent.projectors * volumes[:, None, None]
        # An open surface yields to a pressure as the whole column beneath it does to its weight.
        columns = np.zeros(nodes.count)
        for face in open_tops:
            weights = face.weights * face.at_points["thickness"] * face.is_top[:, None]
            columns += nodes.total(face.nodes, _lumped(weights, face.shapes))
        inverse = np.repeat(1 / volumes[:, None], dimension, axis=1)
        inverse[columns > 0] = np.eye(dimension)[-1] / columns[columns > 0, None]

        numbers = components(nodes.numbers[: nodes.owned, None], dimension)
        like = matrices.tangent.mat.createVecRight()
        self._forces = [gathered(like, numbers, f) for f in forces[: nodes.owned].swapaxes(0, 1)]
        self._inverse_volumes = gathered(like, numbers, inverse[: nodes.owned])

    def set_up(self, velocity_solver: Any) -> None:
        flow, roots = self._inverse_volumes.duplicate(), self._inverse_volumes.copy()
        for axis, force in enumerate(self._forces):
            velocity_solver.solve(force, flow)
            along = slice(axis, None, len(self._forces))
            roots.array[along] = np.sqrt(roots.array[along] * np.abs(flow.array_r[along]))
        self._gradient = self._matrices.gradient.mat.matMult(self._spread, self._gradient)
        self._gradient.diagonalScale(L=roots)
        self._operator = self._gradient.transposeMatMult(self._gradient, self._operator)
        diagonal = self._operator.getDiagonal()
        diagonal.scale(1 + _COMPLIANCE)
        self._operator.setDiagonal(diagonal)
        self._operator.setOption(PETSc.Mat.Option.SPD, True)
        self._solver.setOperators(self._operator)
        self._solver.setUp()
        for vector in (flow, roots, diagonal):
            vector.destroy()

    def add(self, source: Any, head: Any) -> None:
        self._spread.multTranspose(source, self._source)
        self._solver.solve(self._source, self._head)
        self._spread.multAdd(self._head, head, head)


def _lumped(weights: Any, shapes: Any) -> Any:
    """Each node's share of an element, which unlike the integral of its shape is positive."""
    shares = weights @ shapes**2
    return shares * (weights.sum(axis=1) / np.maximum(shares.sum(axis=1), 1e-300))[:, None]
