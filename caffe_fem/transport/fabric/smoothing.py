"""Smoothing over a length l: g - l^2 laplace(g) = f, with natural boundary conditions."""

from typing import Any

import basix
import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from caffe_fem.errors import SolverError
from caffe_fem.parameters.fields import Array
from caffe_fem.stokes.linear.options import CHOLESKY, Options, Table
from caffe_fem.stokes.linear.sparse import SparseMatrix, new_solver
from caffe_fem.stokes.quadrature import invert

_ITERATIVE: Table = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-9,
    "ksp_max_it": 2000,
    "pc_type": "bjacobi",
    "sub_pc_type": "icc",
}
_MOST_FACTORED = {2: 1_000_000, 3: 50_000}  # vertices; beyond, the factor outgrows the mesh


class Smoother:
    """Smooths values at the points of a quadrature rule. g is continuous and of degree 1.

    `width` is a flow tube's, as a scalar function. Every method is collective.
    """

    def __init__(
        self,
        mesh: Any,
        points: Array,
        weights: Array,
        length: float,
        horizontal_only: bool,
        width: Any | None = None,
    ) -> None:
        self._mesh, self._width = mesh, width
        self._points, self._rule = np.ascontiguousarray(points), weights
        dimension = mesh.topology.dim
        self._lengths = np.full(dimension, float(length))
        self._lengths[-1] *= not horizontal_only
        space = fem.functionspace(mesh, ("Lagrange", 1))
        self._map, self._dofs = space.dofmap.index_map, space.dofmap.list
        self._owned = mesh.topology.index_map(dimension).size_local
        self._shapes, self._gradients = _tables(space.element.basix_element, self._points)
        owned = self._dofs[: self._owned]
        numbers = self._map.local_to_global(owned.ravel()).reshape(owned.shape)
        self._matrix = SparseMatrix(mesh.comm, (self._map.size_local,) * 2, numbers, numbers)
        is_small = self._map.size_global <= _MOST_FACTORED[dimension]
        is_small |= mesh.comm.allreduce(self._map.size_local, op=min) == 0  # ICC needs rows
        self._options = Options(mesh.comm, CHOLESKY if is_small else _ITERATIVE)
        self._solver = new_solver(mesh.comm, self._options.prefix)
        self._solver.setFromOptions()
        self._work: dict[int, tuple[Any, Any, Any]] = {}
        self.update()

    def update(self) -> None:
        """Follow a moved mesh."""
        geometry, dimension = self._mesh.geometry, len(self._lengths)
        layout = geometry.cmaps[0]
        cell = self._mesh.basix_cell()
        variant = basix.LagrangeVariant(layout.variant)
        element = basix.create_element(basix.ElementFamily.P, cell, layout.degree, variant)
        nodes = geometry.x[geometry.dofmaps[0][: self._owned], :dimension]
        derivatives = _tables(element, self._points)[1]
        jacobians = np.einsum("cni,qnj->cqij", nodes - nodes[:, :1], derivatives, optimize=True)
        inverses, determinants = invert(jacobians)
        self._weights = np.abs(determinants) * self._rule
        if self._width is not None:
            space = self._width.function_space
            shapes = _tables(space.element.basix_element, self._points)[0]
            self._weights *= self._width.x.array[space.dofmap.list[: self._owned]] @ shapes.T

        stretched = inverses * self._lengths
        metric = self._weights[..., None, None] * (stretched @ stretched.swapaxes(-1, -2))
        stiffness = np.einsum("qvr,qws->qrsvw", self._gradients, self._gradients)
        mass = np.einsum("qv,qw->qvw", self._shapes, self._shapes)
        self._matrix.fill(np.tensordot(metric, stiffness, 3) + np.tensordot(self._weights, mass, 1))
        self._matrix.mat.setOption(PETSc.Mat.Option.SPD, True)
        self._solver.setOperators(self._matrix.mat)

    def apply(self, values: Array) -> Array:
        """From (cells, points, components) to the same. Ghost cells' values are not read."""
        count, size = values.shape[2], self._map.size_local
        vector, loads, solution = self._work_for(count)
        by_cell = self._shapes.T @ (self._weights[..., None] * values[: self._owned])
        by_node = vector.array.reshape(-1, count)
        dofs = self._dofs[: self._owned].ravel()
        for k in range(count):
            by_node[:, k] = np.bincount(dofs, by_cell[..., k].ravel(), len(by_node))
        vector.scatter_reverse(la.InsertMode.add)
        if self._mesh.comm.allreduce(not np.isfinite(by_node[:size]).all()):
            raise SolverError("a stress or strain rate that was to be smoothed is not finite")
        loads.getDenseArray()[:] = by_node[:size]
        with self._options.blamed():
            self._solver.matSolve(loads, solution)
        if (reason := self._solver.getConvergedReason()) < 0:
            raise SolverError(
                f"the smoothing failed (PETSc's reason {reason}); lower ice.stress_smoothing"
            )
        by_node[:size] = solution.getDenseArray(readonly=True)
        vector.scatter_forward()
        return self._shapes @ by_node[self._dofs]

    def _work_for(self, count: int) -> tuple[Any, Any, Any]:
        if count not in self._work:
            sizes = (self._map.size_local, None), (None, count)
            loads = PETSc.Mat().createDense(sizes, comm=self._mesh.comm)
            loads.setUp()
            loads.assemble()
            self._work[count] = la.vector(self._map, count), loads, loads.duplicate()
        return self._work[count]


def _tables(element: Any, points: Array) -> tuple[Array, Array]:
    """Shape functions as (points, nodes), and their derivatives as (points, nodes, axis)."""
    table = element.tabulate(1, points)[..., 0]
    return table[0], np.moveaxis(table[1:], 0, -1)
