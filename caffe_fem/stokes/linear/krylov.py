"""The linear solve of a Newton step: FGMRES, over a preconditioner that is kept while it works."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from caffe_fem.errors import SolverError
from caffe_fem.geometry.domain import Domain
from caffe_fem.messages import note
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.problems import Solver
from caffe_fem.stokes.boundaries.terms import BoundaryTerms
from caffe_fem.stokes.linear.matrices import Matrices
from caffe_fem.stokes.linear.memory import expected_bytes, uses_iterative
from caffe_fem.stokes.linear.multigrid import strong_axes
from caffe_fem.stokes.linear.options import Options, Table
from caffe_fem.stokes.linear.preconditioners import BlockTriangular, Factorisation, Preconditioner
from caffe_fem.stokes.linear.sparse import components, gathered, new_solver, shell_matrix, shell_of
from caffe_fem.stokes.linear.system import ScaledSystem
from caffe_fem.stokes.linear.tangent import Linearisation
from caffe_fem.stokes.nodes import Nodes
from caffe_fem.stokes.quadrature import Interior

_KRYLOV: Table = {"ksp_type": "fgmres", "ksp_gmres_restart": 50, "ksp_max_it": 400}
_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
_AFFORDABLE_FACTOR = 1e9  # bytes to a rank
_WORTH_A_FACTOR = {2: 40, 3: 150}  # iterations, by dimension


class LinearSolver:
    """Takes and gives arrays by node, in DOLFINx's numbering. Every method is collective."""

    def __init__(
        self, domain: Domain, nodes: Nodes, vertices: Nodes, terms: BoundaryTerms, solver: Solver
    ) -> None:
        self._domain, self._nodes, self._vertices = domain, nodes, vertices
        self._terms = terms
        self._chosen = {name.lstrip("-"): value for name, value in solver.petsc.items()}
        mesh = domain.cell.name, domain.comm.allreduce(domain.owned_cells), domain.layer_count
        self._may_switch = (
            solver.linear == "auto"
            and not solver.petsc
            and expected_bytes(*mesh, "direct") < _AFFORDABLE_FACTOR * domain.comm.size
        )
        self.solves = self.iterations = 0
        is_iterative = uses_iterative(*mesh, solver.linear)
        # PETSc's own factorisations crash on a rank without rows.
        if is_iterative and domain.comm.allreduce(min(nodes.size, vertices.size), op=min) == 0:
            is_iterative = False
            if solver.linear == "iterative":
                note("Some ranks hold none of this mesh, so the solver is direct.", domain.comm)
        self._create(is_iterative)

    def _create(self, is_iterative: bool) -> None:
        domain, nodes, vertices = self._domain, self._nodes, self._vertices
        self.is_iterative = is_iterative
        preset = Factorisation.preset()
        if is_iterative:
            preset = BlockTriangular.preset(domain, vertices, self._chosen)
        self._options = options = Options(domain.comm, {**_KRYLOV, **preset}, self._chosen)
        # Half of a symmetric matrix is enough, except for Gauss-Seidel and for other packages.
        merge = any(
            name.startswith("velocity_pc_")
            or (name in ("pc_type", "pc_factor_mat_solver_type") and value != preset.get(name))
            for name, value in options.chosen.items()
        )
        strong = strong_axes(domain) if is_iterative else None
        kind = None if is_iterative else "sbaij"  # a cycle along lines needs no whole matrix
        if merge or strong == []:
            kind = "aij"
        self.matrices = Matrices(domain, nodes, vertices, strong, kind)
        with options.blamed():
            self._preconditioner: Preconditioner = (
                BlockTriangular(self.matrices, options, self._terms.is_confined)
                if is_iterative
                else Factorisation(self.matrices, options, merge)
            )
            self._system = ScaledSystem(self.matrices, self._preconditioner)
            self._create_krylov(domain.comm)
        self._create_scatter()
        self._fresh_iterations: int | None = None
        self._wasted = 0

    def _create_krylov(self, comm: Any) -> None:
        operator = shell_matrix(comm, len(self._system.scale), 1, self._system)
        self._step, self._load = operator.createVecs()
        self._krylov = new_solver(comm, self._options.prefix)
        self._krylov.setOperators(operator)
        outer = self._krylov.getPC()
        outer.setOptionsPrefix(self._options.prefix + "outer_")  # pc_type is the factorisation's
        outer.setType("python")
        outer.setPythonContext(shell_of(self._system, "apply"))
        self._krylov.setFromOptions()
        self._most_iterations = self._krylov.getTolerances()[3]
        if self.is_iterative and self._may_switch:
            self._most_iterations = _WORTH_A_FACTOR[self._domain.dimension]

    def _create_scatter(self) -> None:
        """From arrays by node to the solver's vectors, where each rank's pressures come last."""
        flows = self.matrices.tangent.mat.getOwnershipRanges()
        heads = self.matrices.mass.mat.getOwnershipRanges()
        velocity = components(self._nodes.numbers, self._domain.dimension)
        pressure = self._vertices.numbers
        places = np.concatenate(
            [
                velocity + heads[np.searchsorted(flows, velocity, side="right") - 1],
                pressure + flows[np.searchsorted(heads, pressure, side="right")],
            ]
        )
        self._local = PETSc.Vec().createSeq(len(places), comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(places.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._step, wanted, self._local, None)

    def restart(self, moved: Interior | None) -> None:
        """Zero the counts, and take up a moved mesh or changed boundaries."""
        self.solves = self.iterations = 0
        if moved is not None:
            self._move(moved)

    def _move(self, interior: Interior) -> None:
        self.matrices.move(interior, self._terms.constraints)
        self._preconditioner.move(self._terms.open_tops)
        if self._terms.is_closed:
            shares = interior.weights @ interior.linear_shapes
            like = self.matrices.mass.mat.createVecRight()
            volumes = gathered(like, self._vertices.numbers[self._vertices.of_cells], shares)
            self._system.volume_shares = volumes.array_r / volumes.sum()

    def solve(
        self,
        state: Linearisation,
        forces: Array,
        sources: Array,
        tolerance: float,
        *,
        afresh: bool,
        same_matrix: bool,
    ) -> tuple[Array, Array]:
        """Return the steps in velocity and pressure that cancel these residuals.

        Unless `afresh`, an earlier preconditioner is kept until it has cost as many extra
        iterations as a new one would.
        """
        residual = np.concatenate([forces.ravel(), sources])
        if self._domain.comm.allreduce(int(not np.isfinite(residual).all())):
            raise SolverError(
                "the forces in the Stokes solve overflowed; check the units of the rate factor, "
                "the friction and the boundaries' speeds, and that any law of your own is finite "
                "in ice at rest"
            )
        patience = 6 if self.is_iterative else 8
        afresh |= self._wasted >= patience or "ksp_type" in self._options.chosen
        solved = False
        with self._options.blamed():
            if self._fresh_iterations is not None and (same_matrix or not afresh):
                if not same_matrix:
                    self._set_up(state, afresh=False)
                limit = min(2 * self._fresh_iterations + 2 * patience, self._most_iterations)
                solved, count = self._attempt(residual, tolerance, limit)
                self._wasted += max(count - self._fresh_iterations, 0)
            if not solved:
                self._set_up(state, afresh=True)
                solved, count = self._attempt(residual, tolerance, self._most_iterations)
                self._fresh_iterations, self._wasted = count if solved else None, 0
        self._options.report_unused()
        if not solved:
            self._switch_or_fail()
            return self.solve(state, forces, sources, tolerance, afresh=True, same_matrix=False)
        self.solves += 1
        self._scatter.scatter(self._step, self._local)
        step = -self._local.array_r
        return step[: forces.size].reshape(forces.shape), step[forces.size :]

    def _set_up(self, state: Linearisation, afresh: bool) -> None:
        self.matrices.assemble(state, afresh)
        self._preconditioner.set_up(afresh)
        self._system.rescale()

    def _attempt(self, residual: Array, tolerance: float, limit: int) -> tuple[bool, int]:
        self._local.array_w[:] = residual
        self._load.zeroEntries()
        self._scatter.scatter(self._local, self._load, addv=True, mode=True)
        self._system.weigh(self._load.array)
        wanted = None if "ksp_rtol" in self._options.chosen else tolerance
        self._krylov.setTolerances(rtol=wanted, max_it=limit)
        self._krylov.solve(self._load, self._step)
        self.iterations += self._krylov.getIterationNumber()
        return self._krylov.getConvergedReason() > 0, self._krylov.getIterationNumber()

    def _switch_or_fail(self) -> None:
        if self.is_iterative and self._may_switch:
            interior = self.matrices.interior
            self._create(is_iterative=False)
            self._move(interior)
            return
        cure = "check that the boundaries hold every part of the ice, and that the cells are sound"
        if self._options.chosen:
            cure = "check the options in solver.petsc"
        elif self.is_iterative:
            cure = 'try solver.linear = "direct"'
        reason = self._krylov.getConvergedReason()
        raise SolverError(
            f"the linear solve for the velocity failed after {self._krylov.getIterationNumber()} "
            f"iterations ({_REASONS.get(reason, reason)}); {cure}"
        )
