"""The linear solve of a Newton step: FGMRES, over a preconditioner that is kept while it works."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from caffe_fem.errors import SolverError
from caffe_fem.geometry.domain import Domain
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.problems import Solver
from caffe_fem.stokes.boundaries import BoundaryTerms
from caffe_fem.stokes.matrices import Linearisation, Matrices
from caffe_fem.stokes.memory import uses_iterative
from caffe_fem.stokes.nodes import Nodes
from caffe_fem.stokes.options import Options
from caffe_fem.stokes.preconditioners import BlockTriangular, Factorisation, Preconditioner
from caffe_fem.stokes.quadrature import Interior
from caffe_fem.stokes.sparse import components, gathered, new_solver

_KRYLOV = {"ksp_type": "fgmres", "ksp_gmres_restart": 40, "ksp_max_it": 400}
_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}


class _ScaledSystem:
    """The matrix and preconditioner as PETSc sees them.

    Forces and fluxes have different units, so each equation is divided by the root of its
    diagonal. In a closed domain the pressure's mean, and its equation, are left out.
    """

    def __init__(self, matrices: Matrices, preconditioner: Preconditioner) -> None:
        self._matrices, self._preconditioner = matrices, preconditioner
        self._velocity, self._force = matrices.viscous.mat.createVecs()
        self._pressure, self._source = matrices.mass.mat.createVecs()
        self.split = self._velocity.getLocalSize()
        self.scale = np.ones(self.split + self._pressure.getLocalSize())
        self.volume_shares: Array | None = None

    def rescale(self) -> None:
        self._matrices.viscous.mat.getDiagonal(self._force)
        self._matrices.mass.mat.getDiagonal(self._source)
        self.scale = np.concatenate([self._force.array_r, self._source.array_r]) ** -0.5

    def weigh(self, residual: Array) -> None:
        if self.volume_shares is not None:
            sources = residual[self.split :]
            sources -= self.volume_shares * self._matrices.domain.comm.allreduce(sources.sum())
        residual *= self.scale

    def mult(self, _: Any, step: Any, residual: Any) -> None:
        viscous, gradient = self._matrices.viscous.mat, self._matrices.gradient.mat
        self._velocity.array_w[:], self._pressure.array_w[:] = np.split(step.array_r, [self.split])
        viscous.mult(self._velocity, self._force)
        gradient.multAdd(self._pressure, self._force, self._force)
        gradient.multTranspose(self._velocity, self._source)
        self.weigh(
            np.concatenate([self._force.array_r, self._source.array_r], out=residual.array_w)
        )

    def apply(self, _: Any, residual: Any, step: Any) -> None:
        self._preconditioner.apply(residual.array_r / self.scale, step.array_w)
        if self.volume_shares is not None:
            pressure = step.array[self.split :]
            pressure -= self._matrices.domain.comm.allreduce(self.volume_shares @ pressure)


class LinearSolver:
    """Takes and gives arrays by node, in DOLFINx's numbering. Every method is collective."""

    def __init__(
        self, domain: Domain, nodes: Nodes, vertices: Nodes, terms: BoundaryTerms, solver: Solver
    ) -> None:
        self._terms, comm = terms, domain.comm
        cells = comm.allreduce(domain.owned_cells)
        self.is_iterative = uses_iterative(
            domain.cell.name, cells, domain.layer_count, solver.linear
        )
        has_lines, corners = nodes.line_length > 1, comm.allreduce(vertices.size)
        preset = Factorisation.preset()
        if self.is_iterative:
            columns = corners // vertices.line_length
            preset = BlockTriangular.preset(has_lines, corners * domain.dimension, columns)
        self._options = options = Options(comm, {**_KRYLOV, **preset}, solver.petsc)
        # Half of a symmetric matrix is enough, except for Gauss-Seidel and for other packages.
        merge = any(name.startswith(("pc_", "velocity_pc_")) for name in options.chosen)
        kind = "aij" if merge or (self.is_iterative and not has_lines) else "sbaij"
        self.matrices = Matrices(domain, nodes, vertices, self.is_iterative, kind)
        with options.blamed():
            self._preconditioner: Preconditioner = (
                BlockTriangular(self.matrices, options.prefix, terms.is_confined)
                if self.is_iterative
                else Factorisation(self.matrices, options.prefix, 1e-8, merge)
            )
            self._system = _ScaledSystem(self.matrices, self._preconditioner)
            self._create_krylov(comm)
        self._create_scatter(nodes, vertices, domain.dimension)
        self._fresh_iterations: int | None = None
        self._wasted = 0

    def _create_krylov(self, comm: Any) -> None:
        size = len(self._system.scale), None
        operator = PETSc.Mat().createPython((size, size), self._system, comm)
        operator.setUp()
        self._step, self._load = operator.createVecs()
        self._krylov = new_solver(comm, self._options.prefix)
        self._krylov.setOperators(operator)
        outer = self._krylov.getPC()
        outer.setOptionsPrefix(self._options.prefix + "outer_")  # pc_type is the factorisation's
        outer.setType("python")
        outer.setPythonContext(self._system)
        self._krylov.setFromOptions()
        self._most_iterations = self._krylov.getTolerances()[3]

    def _create_scatter(self, nodes: Nodes, vertices: Nodes, dimension: int) -> None:
        """From arrays by node to the solver's vectors, where each rank's pressures come last."""
        flows = self.matrices.viscous.mat.getOwnershipRanges()
        heads = self.matrices.mass.mat.getOwnershipRanges()
        velocity = components(nodes.numbers, dimension)
        places = np.concatenate(
            [
                velocity + heads[np.searchsorted(flows, velocity, side="right") - 1],
                vertices.numbers + flows[np.searchsorted(heads, vertices.numbers, side="right")],
            ]
        )
        self._local = PETSc.Vec().createSeq(len(places), comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(places.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._step, wanted, self._local, None)

    def move(self, interior: Interior) -> None:
        """Take up a moved mesh or changed boundaries."""
        self.matrices.move(interior, self._terms.constraints)
        self._preconditioner.move(self._terms.open_tops)
        if self._terms.is_closed:
            vertices = self.matrices.vertices
            shares = interior.weights @ interior.linear_shapes
            like = self.matrices.mass.mat.createVecRight()
            volumes = gathered(like, vertices.numbers[vertices.of_cells], shares)
            self._system.volume_shares = volumes.array_r / volumes.sum()

    def solve(
        self, state: Linearisation, forces: Array, sources: Array, tolerance: float, afresh: bool
    ) -> tuple[Array, Array, int]:
        """Return the steps in velocity and pressure that cancel these residuals, and the count.

        Unless `afresh`, an earlier preconditioner is kept until it has cost as many extra
        iterations as a new one would.
        """
        patience = 4 if self.is_iterative else 8
        afresh |= self._fresh_iterations is None or self._wasted >= patience
        afresh |= "ksp_type" in self._options.chosen
        self._local.array_w[:] = np.concatenate([forces.ravel(), sources])
        iterations = 0
        with self._options.blamed():
            if not afresh:
                assert self._fresh_iterations is not None
                limit = min(self._fresh_iterations + 2 * patience, self._most_iterations)
                iterations = self._attempt(state, tolerance, limit, afresh=False)
                self._wasted += max(iterations - self._fresh_iterations, 0)
            if afresh or self._krylov.getConvergedReason() < 0:
                self._fresh_iterations = self._attempt(state, tolerance, self._most_iterations)
                iterations += self._fresh_iterations
                self._wasted = 0
        self._options.report_unused()
        self._check()
        self._scatter.scatter(self._step, self._local)
        step = -self._local.array_r
        return step[: forces.size].reshape(forces.shape), step[forces.size :], iterations

    def _attempt(
        self, state: Linearisation, tolerance: float, limit: int, afresh: bool = True
    ) -> int:
        self.matrices.assemble(state, coarse_too=afresh)
        self._preconditioner.set_up(afresh)
        self._system.rescale()
        self._load.zeroEntries()
        self._scatter.scatter(self._local, self._load, addv=True, mode=True)
        self._system.weigh(self._load.array)
        wanted = None if "ksp_rtol" in self._options.chosen else tolerance
        self._krylov.setTolerances(rtol=wanted, max_it=limit)
        self._krylov.solve(self._load, self._step)
        return int(self._krylov.getIterationNumber())

    def _check(self) -> None:
        reason = self._krylov.getConvergedReason()
        if reason > 0:
            return
        self._fresh_iterations = None
        cure = 'try solver.linear = "direct"' if self.is_iterative else "check the boundaries"
        if self._options.chosen:
            cure = "check the options in solver.petsc"
        raise SolverError(
            f"the linear solve for the velocity failed after {self._krylov.getIterationNumber()} "
            f"iterations ({_REASONS.get(reason, reason)}); {cure}"
        )
