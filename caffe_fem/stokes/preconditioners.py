"""Two approximate inverses of the Stokes matrix: a factorisation, and one for large 3-D runs."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from caffe_fem.parameters.fields import Array
from caffe_fem.stokes.matrices import Matrices
from caffe_fem.stokes.options import Table, prefixed
from caffe_fem.stokes.quadrature import Face
from caffe_fem.stokes.schur import Lubrication
from caffe_fem.stokes.sparse import SparseMatrix, new_solver

CHOLESKY: Table = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
}


class Preconditioner(Protocol):
    def move(self, open_tops: Sequence[Face]) -> None:
        """Follow `Matrices.move`."""

    def set_up(self, afresh: bool) -> None:
        """Follow `Matrices.assemble`. The costly parts are renewed only if `afresh`."""

    def apply(self, residual: Array, out: Array) -> None:
        """Both hold this rank's velocity unknowns, then its pressures."""


class Factorisation:
    """MUMPS's LDL^T of the whole matrix."""

    def __init__(self, matrices: Matrices, prefix: str, compliance: float, merge: bool) -> None:
        self._matrices, self._compliance, self._merge = matrices, compliance, merge
        self._pc = PETSc.PC().create(matrices.domain.comm)
        self._pc.setOptionsPrefix(prefix)
        self._whole: Any = None

    @staticmethod
    def preset() -> Table:
        return {
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_14": 50,  # spare room, in per cent
            "mat_mumps_cntl_1": 0,  # no pivoting; see `set_up`
        }

    def move(self, open_tops: Sequence[Face]) -> None:
        pass

    def set_up(self, afresh: bool) -> None:
        if not afresh:
            return
        # A trace of compressibility makes the matrix quasi-definite, so that any order of pivots
        # will do, also where the pressure has a null space. The Krylov method takes it out again.
        matrices, is_first = self._matrices, self._whole is None
        if is_first:
            self._corner = matrices.mass.mat.copy()
            gradient = matrices.gradient.mat
            divergence = PETSc.Mat().createTranspose(gradient)
            blocks = [[matrices.viscous.mat, gradient], [divergence, self._corner]]
            self._whole = PETSc.Mat().createNest(blocks, comm=matrices.domain.comm)
        matrices.mass.mat.copy(self._corner, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._corner.scale(-self._compliance)
        self._whole.assemble()
        whole = self._whole
        if self._merge:  # other packages than MUMPS need it in one piece
            whole = whole.convert("aij", out=PETSc.Mat() if is_first else self._merged)
            self._merged = whole
        whole.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._pc.setOperators(whole)
        if is_first:
            self._pc.setFromOptions()
            sizes = whole.getSizes()[0]
            self._in, self._out = (PETSc.Vec().createMPI(sizes, comm=whole.comm) for _ in range(2))
        self._pc.setReusePreconditioner(False)
        self._pc.setUp()
        self._pc.setReusePreconditioner(True)

    def apply(self, residual: Array, out: Array) -> None:
        self._in.array_w[:] = residual
        self._pc.apply(self._in, self._out)
        out[:] = self._out.array_r


class BlockTriangular:
    """A mass matrix for the pressure's Schur complement, then one multigrid cycle on the velocity.

    The cycle smooths with Chebyshev steps over exact solves of each vertical line of nodes, which
    keeps it effective on thin cells, and its coarse level is the velocity of degree 1.
    """

    def __init__(self, matrices: Matrices, prefix: str, is_confined: bool) -> None:
        self._matrices = matrices
        comm = matrices.domain.comm
        self._velocity = new_solver(comm, prefix + "velocity_")
        self._pressure = new_solver(comm, prefix + "pressure_")
        self._lubrication = Lubrication(matrices, prefix + "lubrication_") if is_confined else None
        self._force, self._flow = matrices.viscous.mat.createVecs()
        self._source, self._head = matrices.mass.mat.createVecs()

        # Each node takes its row of the prolongation from the first cell that has it.
        nodes, vertices = matrices.nodes, matrices.vertices
        self._known, first = np.unique(nodes.of_cells, return_index=True)
        self._cell, place = np.divmod(first, nodes.of_cells.shape[1])
        sharers = nodes.total(self._known, np.ones(len(first)))[self._known]
        self._shares = matrices.linear[place] / sharers[:, None]
        parents = np.where(self._shares > 0, vertices.numbers[vertices.of_cells[self._cell]], -1)
        rows, sizes = nodes.numbers[self._known, None], (nodes.size, vertices.size)
        self._prolongation = SparseMatrix(
            comm, sizes, rows, parents, matrices.domain.dimension, "baij"
        )
        self._is_configured = False

    @staticmethod
    def preset(has_lines: bool, coarse_unknowns: int, columns: int) -> Table:
        smoother: dict[str, str | float | bool] = {
            "ksp_type": "chebyshev",
            "ksp_max_it": 2,
            "ksp_chebyshev_esteig": "0,0.15,0,1.15",
            "esteig_ksp_type": "cg",
            "esteig_ksp_max_it": 8,
        }
        if has_lines:
            smoother |= {"pc_type": "bjacobi", "sub_pc_type": "cholesky"}
            smoother |= {"sub_pc_factor_mat_ordering_type": "natural"}
        else:
            smoother |= {"pc_type": "sor"}
        return {
            "velocity_ksp_type": "preonly",
            "velocity_pc_type": "mg",
            **prefixed("velocity_mg_levels_", smoother),
            **prefixed("velocity_mg_coarse_", CHOLESKY),
            **prefixed("pressure_", {"ksp_type": "preonly", "pc_type": "bjacobi"}),
            "pressure_sub_pc_type": "icc",
            **prefixed("lubrication_", CHOLESKY),
        }

    def move(self, open_tops: Sequence[Face]) -> None:
        matrices = self._matrices
        parents = matrices.nodes.of_cells[self._cell, : matrices.linear.shape[1]]
        blocks = matrices.projectors[self._known, None] @ matrices.projectors[parents]
        self._prolongation.fill((blocks * self._shares[..., None, None]).swapaxes(1, 2))
        if self._lubrication:
            self._lubrication.move(open_tops)

    def _configure(self) -> None:
        matrices = self._matrices
        assert matrices.coarse
        coarse = matrices.coarse.mat
        coarse.setOption(PETSc.Mat.Option.SPD, True)
        self._pressure.setOperators(matrices.mass.mat)
        self._pressure.setFromOptions()
        self._velocity.setOperators(matrices.viscous.mat)
        cycle = self._velocity.getPC()
        cycle.setType("mg")
        cycle.setMGLevels(2)
        cycle.setMGInterpolation(1, self._prolongation.mat)
        cycle.getMGCoarseSolve().setOperators(coarse)
        smoothed = matrices.lines or matrices.viscous
        cycle.getMGSmoother(1).setOperators(matrices.viscous.mat, smoothed.mat)
        self._velocity.setFromOptions()
        self._is_configured = True

    def set_up(self, afresh: bool) -> None:
        if not self._is_configured:
            self._configure()
        self._velocity.setUp()
        self._pressure.setUp()
        if self._lubrication and afresh:
            self._lubrication.set_up(self._velocity)

    def apply(self, residual: Array, out: Array) -> None:
        split = self._force.getLocalSize()
        self._source.array_w[:] = residual[split:]
        self._pressure.solve(self._source, self._head)
        if self._lubrication:
            self._lubrication.add(self._source, self._head)
        self._matrices.gradient.mat.mult(self._head, self._force)
        self._force.array[:] += residual[:split]
        self._velocity.solve(self._force, self._flow)
        out[:split] = self._flow.array_r
        out[split:] = -self._head.array_r
