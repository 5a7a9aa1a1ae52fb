"""The blocks of the linearised Stokes equations, in the solver's numbering."""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from caffe_fem.geometry.domain import Domain
from caffe_fem.jit import compile_c
from caffe_fem.parallel import together
from caffe_fem.parameters.fields import Array
from caffe_fem.physics.algebra import symmetric
from caffe_fem.stokes.boundaries.constraints import Constraints
from caffe_fem.stokes.linear.sparse import SparseMatrix, components
from caffe_fem.stokes.nodes import Nodes, grouped
from caffe_fem.stokes.quadrature import Face, Interior

_BATCH_BYTES = 1 << 20  # element matrices are made a few at a time, to stay in the cache


@dataclass(frozen=True)
class Linearisation:
    """The state about which Newton's method steps. Arrays are (owned cells, points, ...)."""

    viscosity: Array
    faces: Sequence[tuple[Face, Array]]  # the boundaries' tangents
    tangent: Array | None = None  # dS/dD of any law; or else, for a power law:
    exponent: float = 1.0
    direction: Array | None = None  # D/d
    estimate: Array | None = None  # tau, the estimate of D/d that the method keeps

    @property
    def is_symmetric(self) -> bool:
        """As it is for every law that has a potential."""
        matrices = [tangent for _, tangent in self.faces]
        if self.tangent is not None:
            size = self.tangent.shape[-1] ** 2
            matrices.append(self.tangent.reshape(*self.viscosity.shape, size, size))
        return all(
            (abs(m - symmetric(m)).sum((-2, -1)) <= 1e-6 * abs(m).sum((-2, -1))).all()
            for m in matrices
        )


class Matrices:
    """[[viscous, gradient], [gradient^T, 0]], and `mass`, the pressure's mass matrix over 2 eta.

    For multigrid, give the `strong` axes. Then there are also `coarse`, the viscous block for
    degree 1, and `lines`, its part within the lines or planes of nodes along those axes, if any.
    All are symmetric, for the preconditioners. The rest of the viscous block, if any, is `skew`.
    """

    def __init__(
        self, domain: Domain, nodes: Nodes, vertices: Nodes, strong: Sequence[int] | None, kind: str
    ) -> None:
        self.domain, self.nodes, self.vertices = domain, nodes, vertices
        comm, dimension = domain.comm, domain.dimension
        fine = nodes.numbers[nodes.of_cells]
        self._corners = corners = vertices.numbers[vertices.of_cells]
        self._unknowns = components(fine, dimension)
        self.viscous = SparseMatrix(comm, (nodes.size,) * 2, fine, fine, dimension, kind)
        sizes = nodes.size * dimension, vertices.size
        self.gradient = SparseMatrix(comm, sizes, self._unknowns, corners)
        self.mass = SparseMatrix(comm, (vertices.size,) * 2, corners, corners)
        self.linear = np.ascontiguousarray(domain.cell.shapes(domain.cell.nodes, 1).round(12))
        self.coarse = self.lines = None
        self.skew: SparseMatrix | None = None
        if strong is not None:
            self.coarse = SparseMatrix(comm, (vertices.size,) * 2, corners, corners, dimension)
        if strong:
            in_cell = grouped(domain.cell.nodes, strong)
            lines = fine[:, in_cell].reshape(-1, in_cell.shape[1])
            self.lines = SparseMatrix(comm, (nodes.size,) * 2, lines, lines, dimension, "sbaij")
            within = components(in_cell, dimension)
            self._line_entries = within[:, :, None] * self._unknowns.shape[1] + within[:, None, :]

    def move(self, interior: Interior, constraints: Constraints) -> None:
        """Take up the mesh and constraints as they now are. Collective."""
        self.interior = interior
        self.projectors = constraints.everywhere(self.nodes.count)
        self.is_constrained = np.zeros(self.nodes.count, dtype=bool)
        self.is_constrained[constraints.nodes] = True
        dimension = self.domain.dimension
        sizes = {"DIM": dimension, "NODES": len(self.linear), "VERTICES": self.linear.shape[1]}
        sizes |= {"POINTS": len(interior.points), "TUBE": self.domain.width is not None}
        if not hasattr(self, "_kernels"):
            with together(self.domain.comm):
                self._kernels = compile_c(Path(__file__).with_name("tangent.c"), sizes)

        pressures, weights = interior.linear_shapes, interior.weights
        table = np.einsum("qnr,qv->qrnv", interior.gradients, pressures)
        scaled = interior.inverse_jacobians * weights[..., None, None]
        divergence = np.tensordot(scaled, table, axes=((1, 2), (0, 1))).swapaxes(1, 2)
        if self.domain.width is not None:
            table = np.einsum("qn,qv->qnv", interior.shapes, pressures)
            divergence[:, :, 0] += np.tensordot(weights * interior.widening, table, axes=1)
        self.gradient.fill(-self.projectors[self.nodes.of_cells] @ divergence)

    def assemble(self, state: Linearisation, coarse_too: bool = True) -> None:
        """Collective."""
        interior, size = self.interior, self._unknowns.shape[1]
        coarse = self.coarse if coarse_too else None
        if not self.skew and self.domain.comm.allreduce(not state.is_symmetric):
            nodes = self.nodes.numbers[self.nodes.of_cells]
            sizes = self.nodes.size, self.nodes.size
            self.skew = SparseMatrix(self.domain.comm, sizes, nodes, nodes, self.domain.dimension)
        targets = [matrix for matrix in (self.viscous, self.lines, coarse, self.skew) if matrix]
        for matrix in targets:
            matrix.clear()
        facets = [(face, _facet_blocks(face, tangent)) for face, tangent in state.faces]
        by_cell = (
            *(interior.inverse_jacobians, interior.widening, interior.weights, state.viscosity),
            *(state.estimate, state.direction, state.tangent),
        )
        batch = max(_BATCH_BYTES // (8 * size**2), 32)
        work = np.empty((batch, size, size))
        coarse_work = np.empty((batch, *(self.linear.shape[1] * self.domain.dimension,) * 2))
        for first in range(0, self.domain.owned_cells, batch):
            count = min(batch, self.domain.owned_cells - first)
            span = slice(first, first + count)
            self._call(
                "viscous",
                *(count, (1 - 1 / state.exponent) / 2, interior.shapes, interior.gradients),
                *(None if values is None else values[span] for values in by_cell),
                work,
            )
            for face, blocks in facets:
                low, high = np.searchsorted(face.cells, (first, first + count)).tolist()
                where = face.cells[low:high] - first, face.cell_nodes[low:high]
                self._call(
                    "add_facets", high - low, blocks.shape[1], *where, blocks[low:high], work
                )
            projectors = self.projectors[self.nodes.of_cells[span]]
            if self.skew:
                skew = work[:count] - symmetric(work[:count])
                work[:count] -= skew
                self._call("constrain", count, projectors, self.linear, skew, None)
                self.skew.add(skew, first)
            wanted = coarse_work if coarse else None
            self._call("constrain", count, projectors, self.linear, work, wanted)
            self.viscous.add(work[:count], first)
            if coarse:
                coarse.add(coarse_work[:count], first)
            if self.lines:
                lines = work[:count].reshape(count, -1).take(self._line_entries, axis=1)
                self.lines.add(lines.reshape(-1, lines[0, 0].size), first * lines.shape[1])
        for matrix in targets:
            matrix.mat.assemble()
        products = np.einsum("qv,qw->qvw", interior.linear_shapes, interior.linear_shapes)
        self.mass.fill(np.tensordot(interior.weights / (2 * state.viscosity), products, axes=1))

    def _call(self, name: str, *arguments: Any) -> None:
        kept = [np.ascontiguousarray(a) if isinstance(a, np.ndarray) else a for a in arguments]
        getattr(self._kernels, name)(*map(_to_c, kept))


def _to_c(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        assert value.dtype in (np.float64, np.int64)
        return ctypes.c_void_p(value.__array_interface__["data"][0])
    if value is None:
        return None
    return ctypes.c_double(value) if isinstance(value, float) else ctypes.c_int64(value)


def _facet_blocks(face: Face, tangent: Array) -> Array:
    """As (facets, node, node, component, component)."""
    facets, points, dimension = tangent.shape[:3]
    products = np.einsum("qi,qj->ijq", face.shapes, face.shapes).reshape(-1, points)
    weighted = (tangent * face.weights[..., None, None]).reshape(facets, points, dimension**2)
    return (products @ weighted).reshape(facets, *(face.shapes.shape[1],) * 2, dimension, dimension)
