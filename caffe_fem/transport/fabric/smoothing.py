"""The two smoothings of the model, over a length l: g - l^2 laplace(g) = f.

A tensor is split into parts that turn 0, 1 or 2 times as the frame turns once about z. Each part
is smoothed alone, and has its own condition on a mirror plane and its own term in a flow tube.
"""

from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from caffe_fem import physics
from caffe_fem.errors import SolverError
from caffe_fem.geometry.communication import Sums
from caffe_fem.meshing.facets import outward_normals
from caffe_fem.meshing.reference import Mask
from caffe_fem.parameters.fields import Array
from caffe_fem.physics.algebra import symmetric
from caffe_fem.stokes.linear.options import Options, Table, cholesky
from caffe_fem.stokes.linear.sparse import SparseMatrix, new_solver
from caffe_fem.stokes.quadrature import unit
from caffe_fem.transport.carried import Motion
from caffe_fem.transport.points import Points, without_trace

_ITERATIVE: Table = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-9,
    "ksp_max_it": 2000,
    "pc_type": "bjacobi",
    "sub_pc_type": "icc",
}
_MOST_FACTORED = {2: 1_000_000, 3: 2_000}  # vertices; beyond, iterations are cheaper
_CORNER = 0.15  # two planes fix two directions once those differ by some 40 degrees

_XX, _XY, _XZ, _YX, _YY, _YZ, _ZX, _ZY, _ = np.eye(9)


class _Part(NamedTuple):
    turns: int
    basis: Array  # (copies, components, the 9 entries)
    is_odd: bool = True  # whether a mirror reverses one of its components
    alone: int | None = None  # the component of a larger part that this one stands for

    def components(self) -> list["_Part"]:
        """Mirrors that lie along the axes mix none of them, so each can be smoothed alone."""
        return [
            self._replace(basis=self.basis[:, [n]], alone=n) for n in range(self.basis.shape[1])
        ]

    def reversed_by(self, azimuth: Array) -> Array:
        """That component, for planes whose normals have these azimuths."""
        if self.turns == 0:
            return np.ones((*azimuth.shape, 1))
        angle = azimuth if self.turns == 1 else 2 * azimuth + np.pi / 2
        both = np.stack([np.cos(angle), np.sin(angle)], axis=-1)
        return both if self.alone is None else both[..., [self.alone]].round()


_PARTS = (
    _Part(0, np.array([[_XX + _YY]]), is_odd=False),
    _Part(0, np.array([[_XY - _YX]])),
    _Part(1, np.array([[_XZ, _YZ], [_ZX, _ZY]])),
    _Part(2, np.array([[_XX - _YY, _XY + _YX]])),
)
_WHOLE = (_Part(0, np.eye(9)[:8, None], is_odd=False),)


class _Group(NamedTuple):
    """The parts that one `Smoother` serves."""

    turns: int
    fixed: Array
    basis: Array


class Smoothings:
    """Tensors are (cells, points, 3, 3). Collective."""

    def __init__(self, points: Points) -> None:
        self._points = points
        self._smoothers: dict[tuple[bool, int], Smoother] = {}
        self._azimuths = np.zeros(0)
        self._groups: list[_Group] = []

    def stress(self, motion: Motion, length: float) -> Array:
        """The stress from which the deformability is taken."""
        if length == 0:
            return motion.stress
        return self._smoothed(motion.stress, length, motion.mirrors(), horizontal_only=False)

    def gradient(self, motion: Motion, length: float) -> Array:
        """What the fabric sees: a gradient of the local size, but smooth in its direction."""
        gradient = motion.gradient
        if length == 0:
            return gradient
        weighted = 2 * motion.viscosity[..., None, None] * gradient
        smooth = self._smoothed(weighted, length, motion.mirrors(), horizontal_only=True)
        size, smooth_size, weighted_size = (
            physics.effective_strain_rate(symmetric(tensor))[..., None, None]
            for tensor in (gradient, smooth, weighted)
        )
        vanishes = smooth_size <= 1e-12 * weighted_size + 1e-200
        return np.where(vanishes, gradient, smooth * size / np.where(vanishes, 1.0, smooth_size))

    def _smoothed(self, tensor: Array, length: float, walls: Mask, horizontal_only: bool) -> Array:
        points, comm = self._points, self._points.comm
        azimuths = self._mirror_azimuths(walls)
        if comm.allreduce(not np.array_equal(azimuths, self._azimuths, equal_nan=True)):
            self._azimuths, self._groups, self._smoothers = azimuths, self._grouped(azimuths), {}
        entries = tensor.reshape(-1, 9)
        smooth = np.zeros_like(entries)
        is_present = comm.allreduce(entries.any(axis=0).astype(int)) > 0
        for index, (turns, fixed, basis) in enumerate(self._groups):
            basis = basis[(basis * is_present).any(axis=(1, 2))]  # plane flow has few
            if not len(basis):
                continue
            if (key := (horizontal_only, index)) not in self._smoothers:
                self._smoothers[key] = Smoother(points, horizontal_only, turns, fixed)
            rows = basis.reshape(-1, 9)
            values = entries @ (rows.T / (rows**2).sum(axis=1))
            values = values.reshape(*tensor.shape[:2], *basis.shape[:2])
            smooth += self._smoothers[key].apply(values, length).reshape(-1, len(rows)) @ rows
        return without_trace(smooth.reshape(tensor.shape))

    def _grouped(self, azimuths: Array) -> list[_Group]:
        comm, is_mirror = self._points.comm, np.isfinite(azimuths)
        is_tube = self._points.domain.width is not None
        parts: tuple[_Part, ...] = _PARTS if comm.allreduce(is_mirror.any()) or is_tube else _WHOLE
        if not comm.allreduce((abs(np.sin(2 * azimuths[is_mirror])) > 1e-6).any()):
            parts = tuple(single for part in parts for single in part.components())
        groups: list[_Group] = []
        for part in parts:
            fixed = part.reversed_by(np.nan_to_num(azimuths)) * is_mirror[..., None] * part.is_odd
            if fixed.shape[-1] == 1:
                fixed = abs(fixed)
            for index, (turns, theirs, basis) in enumerate(groups):
                is_like = turns == part.turns * is_tube and np.array_equal(fixed, theirs)
                if not comm.allreduce(not is_like):
                    groups[index] = _Group(turns, fixed, np.concatenate([basis, part.basis]))
                    break
            else:
                groups.append(_Group(part.turns * is_tube, fixed, part.basis))
        return groups

    def _mirror_azimuths(self, walls: Mask) -> Array:
        """Of the normals of those walls that stand upright, as (cells, facets); NaN elsewhere."""
        domain, cells = self._points.domain, walls.any(axis=1)
        normals = unit(outward_normals(domain.cell, domain.nodes[: len(walls)][cells]))
        across = normals[..., 1] if domain.dimension == 3 else 0.0
        is_mirror = walls[cells] & (abs(normals[..., -1]) < 1e-6)
        azimuths = np.full(walls.shape, np.nan)
        azimuths[cells] = np.where(is_mirror, np.arctan2(across, normals[..., 0]).round(9), np.nan)
        return azimuths


class Smoother:
    """Its g is continuous and of degree 1. Collective.

    `fixed` is (cells, facets, components): a combination of g's components that vanishes on each
    facet, or zeros for the natural condition.
    """

    def __init__(
        self, points: Points, horizontal_only: bool, turns: int = 0, fixed: Array | None = None
    ) -> None:
        self._points, self._turns, comm = points, turns, points.comm
        self._axes = np.append(np.ones(points.dimension - 1), not horizontal_only)
        space = fem.functionspace(points.domain.mesh, ("Lagrange", 1))
        index_map, self._dofs = space.dofmap.index_map, space.dofmap.list[: points.owned]
        self._size, self._sums = index_map.size_local, Sums(index_map)
        table = space.element.basix_element.tabulate(1, points.reference)[..., 0]
        self._shapes, self._gradients = table[0], np.moveaxis(table[1:], 0, -1)
        self._free = self._projectors(np.zeros((points.owned, 1, 1)) if fixed is None else fixed)
        self._block = self._free.shape[-1]
        numbers = index_map.local_to_global(self._dofs.ravel()).reshape(self._dofs.shape)
        self._matrix = SparseMatrix(comm, (self._size,) * 2, numbers, numbers, self._block)
        is_small = index_map.size_global * self._block <= _MOST_FACTORED[points.dimension]
        is_small |= comm.allreduce(self._size, op=min) == 0  # ICC needs rows
        self._options = Options(comm, cholesky(points.dimension == 2) if is_small else _ITERATIVE)
        self._solver = new_solver(comm, self._options.prefix)
        self._solver.setFromOptions()
        self._work: dict[int, tuple[Any, Any]] = {}
        self._assembled_for: tuple[int, float] | None = None

    def _projectors(self, fixed: Array) -> Array:
        """For each vertex, onto the combinations that are left free there."""
        cells, facets = np.nonzero(fixed.any(axis=2))
        vertices = self._dofs[cells[:, None], self._points.domain.cell.facet_vertices[facets]]
        pairs = np.einsum("fi,fj->fij", fixed[cells, facets], fixed[cells, facets])
        pairs = np.repeat(pairs[:, None], vertices.shape[1], axis=1)
        strengths, axes = np.linalg.eigh(self._sums.total(vertices, pairs))
        is_free = strengths <= _CORNER * strengths[:, -1:]
        return (axes * is_free[:, None]) @ axes.swapaxes(1, 2)

    def _assemble(self, length: float) -> None:
        points = self._points
        self._weights = damped = points.volumes
        if (width := points.domain.width) is not None:
            # Across a tube the frame turns, as it does around an axis.
            breadth = points.values(width)[..., 0]
            turning = self._turns * points.gradient(width)[..., 0, 0] / breadth
            self._weights = self._weights * breadth
            damped = self._weights * (1 + (length * turning) ** 2)
        stretched = points.inverse_jacobians * (length * self._axes)
        metric = self._weights[..., None, None] * (stretched @ stretched.swapaxes(-1, -2))
        stiffness = np.einsum("qvr,qws->qrsvw", self._gradients, self._gradients)
        mass = np.einsum("qv,qw->qvw", self._shapes, self._shapes)
        scalar = np.tensordot(metric, stiffness, 3) + np.tensordot(damped, mass, 1)
        free = self._free[self._dofs]
        blocks = scalar[..., None, None] * (free[:, :, None] @ free[:, None])
        own = np.arange(free.shape[1])
        blocks[:, own, own] = scalar[:, own, own, None, None] * np.eye(self._block)
        self._matrix.fill(blocks.swapaxes(2, 3))
        self._matrix.mat.setOption(PETSc.Mat.Option.SPD, True)
        self._solver.setOperators(self._matrix.mat)
        self._assembled_for = points.domain.moves, length

    def apply(self, values: Array, length: float) -> Array:
        """From (cells, points, copies, components) to the same."""
        if self._assembled_for != (self._points.domain.moves, length):
            self._assemble(length)
        copies = values.shape[2]
        loads, solution = self._work_for(copies)
        by_cell = np.tensordot(self._shapes, (values.T * self._weights.T).T, (0, 1))
        by_node = self._sums.total(self._dofs.T, by_cell)
        by_node = np.einsum("nij,nkj->nik", self._free, by_node)
        if self._points.comm.allreduce(not np.isfinite(by_node).all()):
            raise SolverError("a stress or strain rate that was to be smoothed is not finite")
        loads.getDenseArray()[:] = by_node[: self._size].reshape(-1, copies)
        with self._options.blamed():
            self._solver.matSolve(loads, solution)
        if (reason := self._solver.getConvergedReason()) < 0:
            raise SolverError(
                f"the smoothing failed (PETSc's reason {reason}); lower ice.stress_smoothing"
            )
        found = solution.getDenseArray(readonly=True).reshape(self._size, self._block, copies)
        by_node = self._sums.total(np.arange(self._size), found)
        at_points = np.tensordot(self._shapes, by_node.take(self._dofs.T, axis=0), 1)
        return at_points.transpose(1, 0, 3, 2)

    def _work_for(self, count: int) -> tuple[Any, Any]:
        if count not in self._work:
            sizes = (self._size * self._block, None), (None, count)
            loads = PETSc.Mat().createDense(sizes, comm=self._points.comm)
            loads.setUp()
            loads.assemble()
            self._work[count] = loads, loads.duplicate()
        return self._work[count]
