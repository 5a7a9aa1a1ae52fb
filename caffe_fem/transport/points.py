"""The quadrature points that carry the fabric. They are also the nodes of a degree-1 element."""

from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from caffe_fem.errors import InputError
from caffe_fem.parameters.fields import Array
from caffe_fem.transport.halo import Halo

_CELL_TYPES = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")


class Points:
    """Values at the points are arrays of shape (cells, points, ...), ghost cells last."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.dimension = mesh.topology.dim
        self.cell_type = mesh.basix_cell()
        if self.cell_type.name not in _CELL_TYPES or mesh.geometry.dim != self.dimension:
            raise InputError(
                f"the fabric needs a 2-D or 3-D mesh of one of {', '.join(_CELL_TYPES)}, with as "
                "many coordinates as dimensions"
            )
        self.reference, self.weights = basix.make_quadrature(self.cell_type, 2)
        self.count = len(self.weights)
        cells = mesh.topology.index_map(self.dimension)
        self.owned = cells.size_local
        self.cells = cells.size_local + cells.num_ghosts
        self.halo = Halo.of(mesh)
        self._vertex_element = basix.create_element(basix.ElementFamily.P, self.cell_type, 1)
        self._to_vertices = np.linalg.inv(_tabulate(self._vertex_element, self.reference)[0])
        self._geometry_element = _scalar_element(mesh.ufl_domain().ufl_coordinate_element())
        self.update()

    def update(self) -> None:
        """Follow the mesh after it has moved."""
        geometry = self.mesh.geometry
        self.nodes = geometry.x[geometry.dofmaps[0], : self.dimension]
        cofactors, determinant = self.metric(self.reference)
        self._inverse_jacobian = cofactors / determinant[..., None, None]
        self.volumes = determinant * self.weights

    def basis(self, reference: Array) -> Array:
        """The points' basis functions and their derivatives: (1 + dimension, places, points)."""
        return _tabulate(self._vertex_element, reference) @ self._to_vertices

    def interpolate(self, values: Array, reference: Array) -> Array:
        return np.einsum("gq,cq...->cg...", self.basis(reference)[0], values)

    def coordinates(self, reference: Array) -> Array:
        return _tabulate(self._geometry_element, reference)[0] @ self.nodes

    def metric(self, reference: Array, cells: slice = slice(None)) -> tuple[Array, Array]:
        """Return |det J| J^-1 and |det J|."""
        derivatives = _tabulate(self._geometry_element, reference)[1:]
        nodes = self.nodes[cells] - self.nodes[cells, :1]
        tangents = [derivative @ nodes for derivative in derivatives]
        if self.dimension == 2:
            rows = [tangents[1][..., ::-1] * [1, -1], tangents[0][..., ::-1] * [-1, 1]]
        else:
            rows = [np.cross(tangents[k - 2], tangents[k - 1]) for k in range(3)]
        determinant = np.sum(rows[0] * tangents[0], axis=-1)
        return np.stack(rows, axis=-2) * np.sign(determinant)[..., None, None], abs(determinant)

    def values(
        self, function: fem.Function, reference: Array | None = None, cells: slice = slice(None)
    ) -> Array:
        """A Lagrange function's values: (cells, places, components)."""
        element, nodal = _cellwise(function, cells)
        return _tabulate(element, self.reference if reference is None else reference)[0] @ nodal

    def gradient(self, function: fem.Function) -> Array:
        """A Lagrange function's gradient at the points: (cells, points, components, dimension)."""
        element, nodal = _cellwise(function, slice(None))
        derivatives = [table @ nodal for table in _tabulate(element, self.reference)[1:]]
        return np.stack(derivatives, axis=-1) @ self._inverse_jacobian

    def mean(self, values: NDArray) -> float:
        """The volume average over the whole mesh. Collective."""
        volumes = self.volumes[: self.owned]
        sums = np.array([np.sum(volumes * values[: self.owned]), volumes.sum()])
        total, volume = self.mesh.comm.allreduce(sums)
        return float(total / volume)

    def at_vertices(self, values: Array) -> Array:
        return np.einsum("vq,cq...->cv...", self._to_vertices, values)

    def bounded(self, values: Array, low: float, high: float) -> Array:
        """Flatten each cell towards its mean until it stays within the bounds everywhere."""
        mean = np.clip(values @ self.weights / self.weights.sum(), low, high)[:, None]
        deviation = self.at_vertices(values) - mean
        room = np.where(deviation > 0, high - mean, low - mean)
        share = np.divide(room, deviation, out=np.ones_like(room), where=abs(deviation) > abs(room))
        return mean + share.min(axis=1, keepdims=True) * (values - mean)


def _tabulate(element: Any, reference: Array) -> Array:
    return element.tabulate(1, np.ascontiguousarray(reference))[..., 0]


def _scalar_element(element: Any) -> Any:
    scalar = element.sub_elements[0] if element.sub_elements else element
    if scalar.is_mixed or scalar.is_quadrature or scalar.element_family != basix.ElementFamily.P:
        raise InputError(f"a function in a Lagrange space is needed here, not one in {element}")
    return scalar.basix_element


def _cellwise(function: fem.Function, cells: slice) -> tuple[Any, Array]:
    space = function.function_space
    element = _scalar_element(space.ufl_element())
    dofs: NDArray = space.dofmap.list[cells, :, None] * space.dofmap.bs + np.arange(space.dofmap.bs)
    return element, function.x.array[dofs].reshape(len(dofs), element.dim, space.value_size)
