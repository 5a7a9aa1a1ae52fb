"""Two approximate inverses of the Stokes matrix: a factorisation, and one for large 3-D runs."""

from collections.abc import Sequence
from typing import Any, Protocol

from petsc4py import PETSc

from caffe_fem.geometry.domain import Domain
from caffe_fem.parameters.fields import Array
from caffe_fem.stokes.linear.matrices import Matrices
from caffe_fem.stokes.linear.multigrid import VelocityCycle
from caffe_fem.stokes.linear.options import MUMPS_SPARE_ROOM, Options, Table, prefixed
from caffe_fem.stokes.linear.schur import Lubrication
from caffe_fem.stokes.linear.sparse import new_solver, require_room_for_factor
from caffe_fem.stokes.nodes import Nodes
from caffe_fem.stokes.quadrature import Face

# A trace of compressibility makes the matrix quasi-definite, so that it needs no pivoting, also
# where the pressure has a null space. The Krylov method around the factor takes it out again.
_COMPLIANCE = 1e-8


class Preconditioner(Protocol):
    def move(self, open_tops: Sequence[Face]) -> None:
        """Follow `Matrices.move`."""

    def set_up(self, afresh: bool) -> None:
        """Follow `Matrices.assemble`. The costly parts are renewed only if `afresh`."""

    def apply(self, residual: Array, out: Array) -> None:
        """Both hold this rank's velocity unknowns, then its pressures."""


class Factorisation:
    """MUMPS's LDL^T of the whole matrix."""

    def __init__(self, matrices: Matrices, options: Options, merge: bool) -> None:
        self._matrices, self._merge = matrices, merge
        self._pc = PETSc.PC().create(matrices.domain.comm)
        self._pc.setOptionsPrefix(options.prefix)
        self._whole: Any = None
        self._merged: Any = PETSc.Mat()

    @staticmethod
    def preset() -> Table:
        return {
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_14": MUMPS_SPARE_ROOM,
            "mat_mumps_cntl_1": 0,  # no pivoting
        }

    def move(self, open_tops: Sequence[Face]) -> None:
        pass

    def set_up(self, afresh: bool) -> None:
        if not afresh:
            return
        matrices, is_first = self._matrices, self._whole is None
        if is_first:
            assert matrices.viscous
            self._corner = matrices.mass.mat.copy()
            gradient = matrices.gradient.mat
            divergence = PETSc.Mat().createTranspose(gradient)
            blocks = [[matrices.viscous.mat, gradient], [divergence, self._corner]]
            self._whole = PETSc.Mat().createNest(blocks, comm=matrices.domain.comm)
        matrices.mass.mat.copy(self._corner, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._corner.scale(-_COMPLIANCE)
        self._whole.assemble()
        whole = self._whole
        if self._merge:  # other packages than MUMPS need it in one piece
            whole = whole.convert("aij", out=self._merged)
        whole.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._pc.setOperators(whole)
        if is_first:
            self._pc.setFromOptions()
            sizes = whole.getSizes()[0]
            self._in, self._out = (PETSc.Vec().createMPI(sizes, comm=whole.comm) for _ in range(2))
        self._pc.setReusePreconditioner(False)
        self._pc.setUp()
        require_room_for_factor(self._pc)
        self._pc.setReusePreconditioner(True)

    def apply(self, residual: Array, out: Array) -> None:
        self._in.array_w[:] = residual
        self._pc.apply(self._in, self._out)
        out[:] = self._out.array_r


class BlockTriangular:
    """A mass matrix for the pressure's Schur complement, then a multigrid cycle on the velocity."""

    def __init__(self, matrices: Matrices, options: Options, is_confined: bool) -> None:
        self._matrices = matrices
        self._cycle = VelocityCycle(matrices, options)
        self._pressure = new_solver(matrices.domain.comm, options.prefix + "pressure_")
        self._pressure.setOperators(matrices.mass.mat)
        self._pressure.setFromOptions()
        self._lubrication = Lubrication(matrices, options) if is_confined else None
        self._force, self._flow = matrices.tangent.mat.createVecs()
        self._source, self._head = matrices.mass.mat.createVecs()

    @staticmethod
    def preset(domain: Domain, vertices: Nodes, chosen: Table) -> Table:
        pressure = {"ksp_type": "preonly", "pc_type": "bjacobi", "sub_pc_type": "icc"}
        return {
            **VelocityCycle.preset(domain, vertices, chosen),
            **prefixed("pressure_", pressure),
            **Lubrication.preset(vertices),
        }

    def move(self, open_tops: Sequence[Face]) -> None:
        self._cycle.move()
        if self._lubrication:
            self._lubrication.move(open_tops)

    def set_up(self, afresh: bool) -> None:
        self._cycle.set_up(afresh)
        if self._lubrication and afresh:
            self._lubrication.set_up(self._cycle.solver)

    def apply(self, residual: Array, out: Array) -> None:
        split = self._force.getLocalSize()
        self._source.array_w[:] = residual[split:]
        self._pressure.solve(self._source, self._head)
        if self._lubrication:
            self._lubrication.add(self._source, self._head)
        self._matrices.gradient.mat.mult(self._head, self._force)
        self._force.array[:] += residual[:split]
        self._cycle.solver.solve(self._force, self._flow)
        out[:split] = self._flow.array_r
        out[split:] = -self._head.array_r
