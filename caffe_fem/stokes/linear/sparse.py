"""PETSc matrices that are summed from small dense ones."""

import weakref
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from petsc4py import PETSc

from caffe_fem.errors import CaffeError
from caffe_fem.meshing.reference import Indices
from caffe_fem.parallel import Comm
from caffe_fem.parameters.fields import Array
from caffe_fem.stokes.linear.options import MUMPS_SPARE_ROOM

_NO_ROOM = (5, 7, 8, 9, 11, 13, 14, 15, 17, 19, 20)  # MUMPS's errors of memory and workspace


def components(numbers: Indices, dimension: int) -> Indices:
    """The numbers of the unknowns at these nodes, along the last axis."""
    unknowns = numbers[..., None] * dimension + np.arange(dimension)
    return unknowns.reshape(*numbers.shape[:-1], numbers.shape[-1] * dimension)


class SparseMatrix:
    """Element e couples the blocks `rows[e]` and `columns[e]`. Negative numbers are left out.

    `sizes` counts this rank's block rows and columns. `block` is the side of a block, or its rows
    and columns. Of the kind "sbaij", only the upper triangle is stored.
    """

    def __init__(
        self,
        comm: Comm,
        sizes: tuple[int, int],
        rows: Indices,
        columns: Indices,
        block: int | tuple[int, int] = 1,
        kind: str = "aij",
    ) -> None:
        self._rows = np.ascontiguousarray(rows, dtype=PETSc.IntType)
        self._columns = np.ascontiguousarray(columns, dtype=PETSc.IntType)
        self._block = block = (block, block) if isinstance(block, int) else block
        self.mat: Any = PETSc.Mat().create(comm)
        self.mat.setSizes([(size * n, None) for size, n in zip(sizes, block, strict=True)], block)
        self.mat.setType(kind)
        if block == (1, 1):
            self.mat.setUp()  # it learns its pattern from the first assembly
        else:  # which is far cheaper to learn with one number to a block
            pattern = SparseMatrix(comm, sizes, rows, columns)
            pattern.fill(np.zeros((len(rows), rows.shape[1] * columns.shape[1])))
            self.mat.setPreallocationNNZ(_row_lengths(pattern.mat, block, kind))
            pattern.mat.destroy()
            # PETSc sets this only on ranks that have rows, and assembly hangs if they differ.
            self.mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
        if kind == "sbaij":
            self.mat.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)

    def clear(self) -> None:
        if self.mat.assembled:
            self.mat.zeroEntries()

    def add(self, matrices: Array, first: int = 0) -> None:
        """Add the matrices of the elements from `first` on. `mat.assemble()` must follow."""
        if len(matrices):
            span = slice(first, first + len(matrices))
            is_plain = self._block == (1, 1)
            insert = self.mat.setValuesRCV if is_plain else self.mat.setValuesBlockedRCV
            values = np.ascontiguousarray(matrices).reshape(len(matrices), -1)
            insert(self._rows[span], self._columns[span], values, PETSc.InsertMode.ADD)

    def fill(self, matrices: Array) -> None:
        """Collective."""
        self.clear()
        self.add(matrices)
        self.mat.assemble()


def shell_matrix(comm: Comm, size: int, block: int, owner: Any) -> Any:
    """A square matrix with `size` rows on this rank, whose product is `owner.mult`."""
    shell = shell_of(owner, "mult")
    matrix = PETSc.Mat().createPython(((size, None),) * 2, shell, comm)
    matrix.setBlockSize(block)
    matrix.setUp()
    return matrix


def shell_of(owner: Any, method: str) -> SimpleNamespace:
    """PETSc loses any object that is let go while it frees others, so it must not hold `owner`."""
    weak = weakref.proxy(owner)
    return SimpleNamespace(**{method: lambda *arguments: getattr(weak, method)(*arguments)})


def _row_lengths(pattern: Any, block: tuple[int, int], kind: str) -> tuple[Indices, Indices]:
    """The entries of each row in this rank's columns, and in the others."""
    starts, columns, _ = pattern.getValuesCSR()
    count = len(starts) - 1
    rows = np.repeat(np.arange(count, dtype=columns.dtype), np.diff(starts))
    low, high = pattern.getOwnershipRangeColumn()
    stored = columns >= rows + low if kind == "sbaij" else np.ones(len(rows), dtype=bool)
    local = (low <= columns) & (columns < high)
    inside, outside = (
        np.bincount(rows[stored & part], minlength=count) for part in (local, ~local)
    )
    if kind == "aij":
        inside, outside = (np.repeat(part * block[1], block[0]) for part in (inside, outside))
    return inside.astype(PETSc.IntType), outside.astype(PETSc.IntType)


def new_solver(comm: Comm, prefix: str) -> Any:
    solver = PETSc.KSP().create(comm)
    solver.setOptionsPrefix(prefix)
    return solver


def gathered(like: Any, numbers: Indices, values: Array) -> Any:
    """A new vector with the sum of every rank's values at these numbers. Collective."""
    vector = like.duplicate()
    vector.zeroEntries()
    vector.setValues(numbers.astype(PETSc.IntType).ravel(), values.ravel(), PETSc.InsertMode.ADD)
    vector.assemble()
    return vector


def solve_once(
    matrix: Any, load: Any, solution: Any, iterative: Callable[[Any], None] | None
) -> tuple[int, int | None]:
    """Try the solver that `iterative` sets up, and then LU. Collective.

    Returns PETSc's reason, which is positive on success, and the iterations if they sufficed.
    """
    for configure in (iterative, _use_lu) if iterative else (_use_lu,):
        solver = PETSc.KSP().create(matrix.comm)
        solver.setOperators(matrix)
        configure(solver)
        solver.solve(load, solution)
        require_room_for_factor(solver.getPC())
        reason, count = solver.getConvergedReason(), solver.getIterationNumber()
        solver.destroy()
        if not np.isfinite(solution.norm()):
            reason = PETSc.KSP.ConvergedReason.DIVERGED_NANORINF
        if reason > 0:
            break
    return reason, count if configure is iterative else None


def require_room_for_factor(pc: Any) -> None:
    """A factorisation that lacks memory only marks itself, and every solve with it then fails."""
    if not pc.getFailedReason() or pc.getType() not in ("lu", "cholesky"):
        return
    if pc.getFactorSolverType() == "mumps" and -pc.getFactorMatrix().getMumpsInfog(1) in _NO_ROOM:
        raise CaffeError(
            "MUMPS ran out of memory for the factor of a matrix. Use more nodes or fewer cells, or "
            'solver.linear = "iterative"; and check any mat_mumps options in solver.petsc'
        )


def _use_lu(solver: Any) -> None:
    solver.setType("preonly")
    solver.getPC().setType("lu")
    solver.getPC().setFactorSolverType("mumps")
    solver.getPC().setFactorSetUpSolverType()
    solver.getPC().getFactorMatrix().setMumpsIcntl(14, MUMPS_SPARE_ROOM)
