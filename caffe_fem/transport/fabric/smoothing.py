"""The two smoothings of the model, over a length l: g - l^2 laplace(g) = f."""

from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from caffe_fem import physics
from caffe_fem.errors import SolverError
from caffe_fem.geometry.communication import Sums
from caffe_fem.parameters.fields import Array
from caffe_fem.physics.algebra import symmetric
from caffe_fem.stokes.linear.options import CHOLESKY, Options, Table
from caffe_fem.stokes.linear.sparse import SparseMatrix, new_solver
from caffe_fem.transport.points import Points, without_trace

_ITERATIVE: Table = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-9,
    "ksp_max_it": 2000,
    "pc_type": "bjacobi",
    "sub_pc_type": "icc",
}
_MOST_FACTORED = {2: 1_000_000, 3: 50_000}  # vertices; beyond, the factor outgrows the mesh


class Smoothings:
    """Tensors are (cells, points, 3, 3). Collective."""

    def __init__(self, points: Points) -> None:
        self._points = points
        self._smoothers: dict[bool, Smoother] = {}

    def stress(self, stress: Array, length: float) -> Array:
        """The stress from which the deformability is taken."""
        if length == 0:
            return stress
        upper = self._smoothed(np.triu(stress), length, horizontal_only=False)
        return upper + np.triu(upper, 1).swapaxes(-1, -2)

    def gradient(self, gradient: Array, viscosity: Array, length: float) -> Array:
        """What the fabric sees: a gradient of the local size, but smooth in its direction."""
        if length == 0:
            return gradient
        weighted = 2 * viscosity[..., None, None] * gradient
        smooth = self._smoothed(weighted, length, horizontal_only=True)
        size, smooth_size, weighted_size = (
            physics.effective_strain_rate(symmetric(tensor))[..., None, None]
            for tensor in (gradient, smooth, weighted)
        )
        vanishes = smooth_size <= 1e-12 * weighted_size + 1e-200
        return np.where(vanishes, gradient, smooth * size / np.where(vanishes, 1.0, smooth_size))

    def _smoothed(self, tensor: Array, length: float, horizontal_only: bool) -> Array:
        if horizontal_only not in self._smoothers:
            self._smoothers[horizontal_only] = Smoother(self._points, horizontal_only)
        entries = self._points.comm.allreduce(tensor.any(axis=(0, 1)).astype(int)) > 0
        entries[2, 2] = False  # it follows from the trace
        smooth = np.zeros_like(tensor)
        if entries.any():
            smoother = self._smoothers[horizontal_only]
            smooth[..., entries] = smoother.apply(tensor[..., entries], length)
        return without_trace(smooth)


class Smoother:
    """Its g is continuous and of degree 1, with natural boundary conditions. Collective."""

    def __init__(self, points: Points, horizontal_only: bool) -> None:
        self._points, comm = points, points.comm
        self._axes = np.append(np.ones(points.dimension - 1), not horizontal_only)
        space = fem.functionspace(points.domain.mesh, ("Lagrange", 1))
        index_map, self._dofs = space.dofmap.index_map, space.dofmap.list[: points.owned]
        self._size, self._sums = index_map.size_local, Sums(index_map)
        table = space.element.basix_element.tabulate(1, points.reference)[..., 0]
        self._shapes, self._gradients = table[0], np.moveaxis(table[1:], 0, -1)
        numbers = index_map.local_to_global(self._dofs.ravel()).reshape(self._dofs.shape)
        self._matrix = SparseMatrix(comm, (self._size,) * 2, numbers, numbers)
        is_small = index_map.size_global <= _MOST_FACTORED[points.dimension]
        is_small |= comm.allreduce(self._size, op=min) == 0  # ICC needs rows
        self._options = Options(comm, CHOLESKY if is_small else _ITERATIVE)
        self._solver = new_solver(comm, self._options.prefix)
        self._solver.setFromOptions()
        self._work: dict[int, tuple[Any, Any]] = {}
        self._assembled_for: tuple[int, float] | None = None

    def _assemble(self, length: float) -> None:
        points = self._points
        self._weights = points.volumes
        if (width := points.domain.width) is not None:
            self._weights = self._weights * points.values(width)[..., 0]
        stretched = points.inverse_jacobians * (length * self._axes)
        metric = self._weights[..., None, None] * (stretched @ stretched.swapaxes(-1, -2))
        stiffness = np.einsum("qvr,qws->qrsvw", self._gradients, self._gradients)
        mass = np.einsum("qv,qw->qvw", self._shapes, self._shapes)
        self._matrix.fill(np.tensordot(metric, stiffness, 3) + np.tensordot(self._weights, mass, 1))
        self._matrix.mat.setOption(PETSc.Mat.Option.SPD, True)
        self._solver.setOperators(self._matrix.mat)
        self._assembled_for = points.domain.moves, length

    def apply(self, values: Array, length: float) -> Array:
        """From (cells, points, components) to the same."""
        if self._assembled_for != (self._points.domain.moves, length):
            self._assemble(length)
        loads, solution = self._work_for(values.shape[2])
        by_node = self._sums.total(self._dofs, self._shapes.T @ (self._weights[..., None] * values))
        if self._points.comm.allreduce(not np.isfinite(by_node).all()):
            raise SolverError("a stress or strain rate that was to be smoothed is not finite")
        loads.getDenseArray()[:] = by_node[: self._size]
        with self._options.blamed():
            self._solver.matSolve(loads, solution)
        if (reason := self._solver.getConvergedReason()) < 0:
            raise SolverError(
                f"the smoothing failed (PETSc's reason {reason}); lower ice.stress_smoothing"
            )
        by_node = self._sums.total(np.arange(self._size), solution.getDenseArray(readonly=True))
        return self._shapes @ by_node[self._dofs]

    def _work_for(self, count: int) -> tuple[Any, Any]:
        if count not in self._work:
            sizes = (self._size, None), (None, count)
            loads = PETSc.Mat().createDense(sizes, comm=self._points.comm)
            loads.setUp()
            loads.assemble()
            self._work[count] = loads, loads.duplicate()
        return self._work[count]
