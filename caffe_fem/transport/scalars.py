"""Solving for one number at each point, as the ice carries it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from caffe_fem.errors import SolverError
from caffe_fem.parameters.fields import Array
from caffe_fem.stokes.linear.sparse import solve_once
from caffe_fem.transport.advection import Advection, Faces
from caffe_fem.transport.schedule import schedule_on

# Ice that no boundary feeds has no steady age. A slow decay gives it one, far above the oldest.
DECAY_TIME = 1e11


def steady_integral(faces: Faces, advection: Advection, rate: Array | float) -> Array:
    """The integral of a rate since the ice entered; huge where none arrives. Collective."""
    return solve_scalar(faces, advection.with_decay(DECAY_TIME), advection.volumes * rate)


def solve_scalar(
    faces: Faces,
    advection: Advection,
    source: Array,
    tolerance: float = 1e-6,
    order: NDArray | None = None,
) -> Array:
    """Collective. Numbered downstream, the matrix is nearly triangular, and ILU nearly exact."""
    comm, owned, count = faces.halo.comm, *source.shape
    order = schedule_on(faces, advection).order if order is None else order
    numbers = np.empty(owned, dtype=PETSc.IntType)
    numbers[order] = np.arange(owned) + (comm.exscan(owned) or 0)
    numbers = faces.halo.extended(numbers)

    inverse = np.linalg.inv(advection.own)
    identity = np.broadcast_to(np.eye(count), (owned, 1, count, count))
    blocks = np.concatenate([identity, -inverse[:, None] @ advection.upwind], axis=1)[order]
    columns = numbers[np.column_stack([np.arange(owned), advection.neighbours])][order]
    used = blocks.any(axis=(2, 3))
    starts = np.concatenate([[0], used.sum(axis=1).cumsum()]).astype(PETSc.IntType)
    size = (owned * count, None)
    matrix = PETSc.Mat().createBAIJ((size, size), count, nnz=used.shape[1], comm=comm)
    if owned:
        matrix.setValuesBlockedCSR(starts, columns[used], blocks[used].ravel())
    matrix.assemble()
    solution, right = matrix.createVecs()
    right.array[:] = (inverse @ source[..., None])[order].ravel()

    def iterative(solver: Any) -> None:
        solver.getPC().setType("bjacobi")
        # An age's residual must be small beside the youngest ice, not the oldest.
        solver.setTolerances(rtol=1e-13, atol=tolerance, max_it=300)

    reason, _ = solve_once(matrix, right, solution, iterative)  # LU if ice goes round many times
    values = np.empty((owned, count))
    values[order] = solution.array_r.reshape(owned, count)
    for item in (matrix, right, solution):
        item.destroy()
    if reason <= 0:
        raise SolverError(
            f"the age, or another quantity that the ice carries, could not be solved for (PETSc "
            f"reason {reason}). Try another mesh size"
        )
    return values
