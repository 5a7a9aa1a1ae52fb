"""The age of the ice, carried by the same operator as the fabric."""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from caffe_fem.errors import SolverError
from caffe_fem.parameters.fields import Array
from caffe_fem.stokes.linear.options import MUMPS_SPARE_ROOM
from caffe_fem.transport.advection import Advection
from caffe_fem.transport.points import Points
from caffe_fem.transport.schedule import Schedule

# Ice that no boundary feeds has no steady age. A slow decay gives it one, far above the oldest.
_DECAY_TIME = 1e11
OLDEST = 1e9
_RECENT_PERIODS = 3


def steady_age(points: Points, advection: Advection, priority: Array) -> Array:
    """Years since the ice entered, at the owned points; see `reported_age`. Collective."""
    age = steady_integral(points, advection, priority, np.ones_like(advection.volumes))
    # Beside trapped ice the age is too steep for the mesh, and can swing below zero.
    trapped = (age.max(axis=1) > OLDEST) | (age @ points.weights < 0)
    if points.mesh.comm.allreduce(int(advection.seams.any())):
        # Numerical mixing slowly renews ice on closed streamlines, and ages the ice beside it.
        # That shows as a wide spread of ages at one place, where there should be but one.
        mean_square = steady_integral(points, advection, priority, 2 * age) @ points.weights
        mixed = trapped | (mean_square > 1.4 * (age**2 @ points.weights))
        share, age_times_share = _recent_arrivals(points, advection, priority)
        trapped = mixed & (share.min(axis=1) < 0.5)
        age[mixed] = (age_times_share / np.maximum(share, 0.5))[mixed]
    age[trapped] = 2 * OLDEST
    return -_DECAY_TIME * np.log1p(-age / _DECAY_TIME)


def _recent_arrivals(points: Points, advection: Advection, priority: Array) -> tuple[Array, Array]:
    """The share of the ice that entered within the last few periods, and its age times that."""
    across_seams = advection.upwind * advection.seams[..., None, None]
    one_period = replace(advection, upwind=advection.upwind - across_seams)

    def carried(source: Array, last: Array) -> Array:
        upstream = points.halo.extended(last)[advection.neighbours]
        source = source + np.einsum("cfij,cfj->ci", across_seams, upstream)
        return _solve(points, one_period.with_decay(_DECAY_TIME), source, priority)

    share, age = np.zeros((2, *advection.volumes.shape))
    for _ in range(_RECENT_PERIODS):
        share = carried(advection.entry.sum(axis=2), share)
        age = carried(advection.volumes * share, age)
    return share, age


def steady_integral(points: Points, advection: Advection, priority: Array, rate: Array) -> Array:
    """The integral of a rate since the ice entered; huge where none arrives. Collective."""
    source = advection.volumes * rate[: points.owned]
    return _solve(points, advection.with_decay(_DECAY_TIME), source, priority)


def reported_age(age: Array) -> Array:
    """Never negative, and `inf` where no ice arrives from a boundary."""
    return np.where(age.max(axis=1, keepdims=True) > OLDEST, np.inf, np.maximum(age, 0))


def stepped_age(
    points: Points, advection: Advection, priority: Array, length: float, start: Array
) -> Array:
    """The age after one implicit step, at the owned points. Collective."""
    source = advection.volumes * (1 + start / length)
    return _solve(points, advection.with_decay(length), source, priority)


def _solve(points: Points, advection: Advection, source: Array, priority: Array) -> Array:
    """Numbered downstream, the matrix is nearly triangular, and incomplete LU nearly exact."""
    comm, owned, count = points.mesh.comm, points.owned, points.count
    order = Schedule(advection, points.halo, priority[:owned]).order
    numbers = np.empty(owned, dtype=PETSc.IntType)
    numbers[order] = np.arange(owned) + (comm.exscan(owned) or 0)
    numbers = points.halo.extended(numbers)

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

    reason = _krylov(matrix, right, solution, direct=False)
    if reason <= 0:  # the ice goes round many times
        reason = _krylov(matrix, right, solution, direct=True)
    age = np.empty((owned, count))
    age[order] = solution.array_r.reshape(owned, count)
    for item in (matrix, right, solution):
        item.destroy()
    if reason <= 0:
        raise SolverError(
            f"the age could not be solved for (PETSc reason {reason}). Try another mesh size"
        )
    return age


def _krylov(matrix: PETSc.Mat, right: PETSc.Vec, solution: PETSc.Vec, direct: bool) -> int:
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOperators(matrix)
    solver.setType("preonly" if direct else "gmres")
    solver.getPC().setType("lu" if direct else "bjacobi")
    if direct:
        solver.getPC().setFactorSolverType("mumps")
        solver.getPC().setFactorSetUpSolverType()
        solver.getPC().getFactorMatrix().setMumpsIcntl(14, MUMPS_SPARE_ROOM)
    # The residual is in years, and must be small beside the youngest ice, not the oldest.
    solver.setTolerances(rtol=1e-13, atol=1e-6, max_it=300)
    solver.solve(right, solution)
    reason = solver.getConvergedReason()
    solver.destroy()
    return int(reason)
