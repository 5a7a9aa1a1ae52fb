"""Linear systems whose solution may not rise above a ceiling."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from caffe_fem.errors import SolverError
from caffe_fem.meshing.reference import Indices, Mask
from caffe_fem.parallel import Comm
from caffe_fem.parameters.fields import Array
from caffe_fem.stokes.linear.sparse import solve_once

_MOST_ROUNDS = 500
_TOLERANCE = 1e-7  # in the unknown's units, metres or kelvin


class BoundedSolver:
    """The primal-dual active set method.

    Each unknown either solves its equation, or sits at the ceiling while its equation would
    push it higher. The set at the ceiling is kept as the next solve's first guess.
    """

    def __init__(self, comm: Comm, order: Indices, subject: str, iterative: bool = False) -> None:
        """`order` lists this rank's unknowns in the order that suits an incomplete factor."""
        self._comm = comm
        self._order = order
        self._subject = subject
        self._iterative = _set_iterative if iterative else None
        self.held: Mask = np.zeros(len(order), dtype=bool)
        self.rounds = 0
        self.krylov_iterations = 0

    def solve(self, matrix: Any, load: Any, solution: Any, ceiling: Array, fixed: Mask) -> Array:
        """Improve `solution`; where `fixed`, it is the ceiling. Return the load left unmet."""
        held = fixed | (self.held & np.isfinite(ceiling))
        residual = load.duplicate()
        scale = matrix.getDiagonal()
        slack = _TOLERANCE * np.abs(scale.array_r)
        scale.destroy()
        first, _ = load.getOwnershipRange()
        seen: set[int] = set()
        cycling = False
        self.krylov_iterations = 0

        def update_residual() -> None:
            matrix.mult(solution, residual)
            residual.aypx(-1.0, load)

        for self.rounds in range(1, _MOST_ROUNDS + 1):
            solution.array[held] = ceiling[held]
            update_residual()
            self._correct(matrix, residual, solution, held)
            update_residual()
            unmet = np.where(held, residual.array_r, 0)

            # Degree-2 matrices can make the set cycle; letting it only grow then ends the search.
            signature = self._comm.allreduce(hash((first, *np.flatnonzero(held).tolist())))
            cycling = cycling or signature in seen
            seen.add(signature)
            stays = held if cycling else held & (unmet > -slack)
            wanted = fixed | stays | (solution.array_r > ceiling + _TOLERANCE)
            if not self._comm.allreduce(int((wanted != held).sum())):
                residual.destroy()
                solution.array[:] = np.minimum(solution.array_r, ceiling)
                self.held = held
                return unmet
            held = wanted
        raise SolverError(
            f"{self._subject} did not settle against its limit in {_MOST_ROUNDS} rounds; "
            "try more cells or a shorter time.step"
        )

    def _correct(self, matrix: Any, residual: Any, solution: Any, held: Mask) -> None:
        """Solve for the unknowns that are not held."""
        free = self._order[~held[self._order]]
        if not self._comm.allreduce(len(free)):
            return
        first, _ = matrix.getOwnershipRange()
        rows = PETSc.IS().createGeneral((first + free).astype(PETSc.IntType), comm=self._comm)
        reduced = matrix.createSubMatrix(rows, rows)
        correction, load = reduced.createVecs()
        # Rows over their diagonals put the residual in the unknown's units.
        reduced.getDiagonal(load)
        load.reciprocal()
        reduced.diagonalScale(load)
        load.array[:] *= residual.array_r[free]
        reason, count = solve_once(reduced, load, correction, self._iterative)
        self.krylov_iterations += count or 0
        if count is None:
            self._iterative = None
        solution.array[free] += correction.array_r
        for item in (correction, load, reduced, rows):
            item.destroy()
        if reason <= 0:
            raise SolverError(
                f"the linear solve for {self._subject} failed or gave NaN (PETSc reason {reason}); "
                "check the velocity and the inputs for extreme values"
            )


def _set_iterative(solver: Any) -> None:
    solver.setType("gmres")
    solver.setGMRESRestart(60)
    solver.setPCSide(PETSc.PC.Side.RIGHT)
    solver.setTolerances(rtol=1e-9, atol=_TOLERANCE / 100, max_it=1000)
    solver.getPC().setType("asm")
