"""The viscous block of the linearised Stokes equations, through the kernels of `tangent.c`."""

import ctypes
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

from caffe_fem.geometry.domain import Domain
from caffe_fem.jit import compile_c
from caffe_fem.meshing.reference import Indices
from caffe_fem.parallel import together
from caffe_fem.parameters.fields import Array
from caffe_fem.stokes.boundaries.constraints import Constraints
from caffe_fem.stokes.linear.sparse import components, shell_matrix
from caffe_fem.stokes.nodes import Nodes
from caffe_fem.stokes.quadrature import CELL_DEGREE, Face, Interior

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


class Tangent:
    """`mat` multiplies by the block without assembling it, and gives 0 for fixed components.

    Every method is collective.
    """

    def __init__(self, domain: Domain, nodes: Nodes) -> None:
        self._domain, self._nodes = domain, nodes
        cell, dimension = domain.cell, domain.dimension
        points = cell.quadrature(CELL_DEGREE)[0]
        terms = np.concatenate([cell.gradients(points), cell.shapes(points)[..., None]], axis=-1)
        self._shapes = np.ascontiguousarray(terms)
        self.linear = np.ascontiguousarray(cell.shapes(cell.nodes, 1).round(12))
        self._sizes = {"DIM": dimension, "NODES": len(cell.nodes), "VERTICES": len(cell.vertices)}
        self._sizes |= {"POINTS": len(points), "TUBE": domain.width is not None}
        self._libraries: dict[int, ctypes.CDLL] = {}
        self._whole = self._kernels(len(cell.nodes))
        self._cells = np.zeros((domain.owned_cells, self._whole.cell_bytes() // 4), np.float32)

        self.mat = shell_matrix(domain.comm, nodes.size * dimension, dimension, self)
        self._velocity, self._force = (
            PETSc.Vec().createSeq(nodes.count * dimension, comm=PETSc.COMM_SELF) for _ in range(2)
        )
        numbers = components(nodes.numbers, dimension).astype(PETSc.IntType)
        wanted = PETSc.IS().createGeneral(numbers, comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self.mat.createVecRight(), wanted, self._force, None)

    def move(self, interior: Interior, constraints: Constraints) -> None:
        self._interior, self._constraints = interior, constraints
        self.projectors = constraints.everywhere(self._nodes.count)

    def linearise(self, state: Linearisation) -> None:
        interior = self._interior
        self._whole.linearise(
            *(len(self._cells), (1 - 1 / state.exponent) / 2),
            *(interior.inverse_jacobians, interior.widening, interior.weights, state.viscosity),
            *(state.estimate, state.direction, state.tangent, self._cells),
        )
        self._facets = [(face, _facet_blocks(face, tangent)) for face, tangent in state.faces]

    def mult(self, _: Any, step: Any, result: Any) -> None:
        self._scatter.scatter(step, self._velocity)
        velocity, force = (
            vector.array.reshape(-1, self._domain.dimension)
            for vector in (self._velocity, self._force)
        )
        self._constraints.project(velocity)
        force[:] = 0
        cells = len(self._cells), self._cells, self._nodes.of_cells
        self._whole.multiply(*cells, self._shapes, velocity, force)
        for face, blocks in self._facets:
            self._whole.multiply_facets(*face.nodes.shape, face.nodes, blocks, velocity, force)
        self._constraints.project(force)
        result.zeroEntries()
        self._scatter.scatter(self._force, result, addv=True, mode=True)

    def elements(self, groups: Indices, coarse_too: bool) -> Iterator[tuple[int, Array, Array]]:
        """Symmetric matrices within each of a cell's `groups` of nodes, some cells at a time.

        Yields the first cell, its and the others' matrices, and those of degree 1 if asked for.
        """
        kernels, order = self._kernels(groups.shape[1]), groups.ravel()
        shapes, places, dimension = (
            self._shapes[:, order],
            np.argsort(order),
            self._domain.dimension,
        )
        size, coarse_size = groups.shape[1] * dimension, self.linear.shape[1] * dimension
        batch = max(_BATCH_BYTES // (8 * len(groups) * size**2), 32)
        room = np.empty((batch * len(groups), size, size))
        coarse_room = np.empty((batch * coarse_too, coarse_size, coarse_size))
        for first in range(0, len(self._cells), batch):
            cells = self._cells[first : first + batch]
            matrices, coarse = room[: len(cells) * len(groups)], coarse_room[: len(cells)]
            kernels.assemble(len(cells), cells, shapes, matrices)
            for face, blocks in self._facets:
                span = slice(*np.searchsorted(face.cells, (first, first + batch)))
                where = face.cells[span] - first, places[face.cell_nodes[span]]
                kernels.add_facets(*where[1].shape, *where, blocks[span], matrices)
            projectors = self.projectors[self._nodes.of_cells[first : first + batch, order]]
            wanted = coarse if coarse_too else None
            kernels.constrain(len(matrices), projectors, self.linear, matrices, wanted)
            yield first, matrices, coarse

    def _kernels(self, group: int) -> ctypes.CDLL:
        if group not in self._libraries:
            with together(self._domain.comm):
                source = Path(__file__).with_suffix(".c")
                self._libraries[group] = compile_c(source, self._sizes | {"GROUP": group})
        return self._libraries[group]


def _facet_blocks(face: Face, tangent: Array) -> Array:
    """As (facets, node, node, component, component)."""
    facets, points, dimension = tangent.shape[:3]
    products = np.einsum("qi,qj->ijq", face.shapes, face.shapes).reshape(-1, points)
    weighted = (tangent * face.weights[..., None, None]).reshape(facets, points, dimension**2)
    return (products @ weighted).reshape(facets, *(face.shapes.shape[1],) * 2, dimension, dimension)
