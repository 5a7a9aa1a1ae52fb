"""The quadrature points that carry the fabric. They are also the nodes of a degree-1 element."""

from functools import cached_property
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from caffe_fem.errors import InputError, SolverError
from caffe_fem.geometry.domain import Domain
from caffe_fem.parallel import together
from caffe_fem.parameters.fields import Array, place_of
from caffe_fem.physics.algebra import in_three_dimensions
from caffe_fem.stokes.quadrature import inverse_jacobians


class Points:
    """Values at the points are arrays of shape (owned cells, points, ...)."""

    def __init__(self, domain: Domain) -> None:
        self.domain, self.comm, self.dimension = domain, domain.comm, domain.dimension
        self.reference, self.weights = domain.cell.quadrature(2)
        self.count, self.owned = len(self.weights), domain.owned_cells
        self._vertex_element = basix.create_element(basix.ElementFamily.P, domain.cell.type, 1)
        self._to_vertices = np.linalg.inv(_tabulate(self._vertex_element, self.reference)[0])
        self._moves = -1

    def _mapping(self) -> tuple[Array, Array]:
        if self._moves != self.domain.moves:
            self._moves, self._kept = (
                self.domain.moves,
                inverse_jacobians(self.domain, self.reference),
            )
        return self._kept

    @property
    def inverse_jacobians(self) -> Array:
        return self._mapping()[0]

    @property
    def volumes(self) -> Array:
        return self._mapping()[1] * self.weights

    def basis(self, reference: Array) -> Array:
        """The points' basis functions and their derivatives: (1 + dimension, places, points)."""
        return _tabulate(self._vertex_element, reference) @ self._to_vertices

    def interpolate(self, values: Array, reference: Array) -> Array:
        return np.moveaxis(np.moveaxis(values, 1, -1) @ self.basis(reference)[0].T, -1, 1)

    def values(
        self, function: fem.Function, reference: Array | None = None, cells: slice = slice(None)
    ) -> Array:
        """A Lagrange function's values: (cells, places, components)."""
        element, nodal = self._cellwise(function, cells)
        return _tabulate(element, self.reference if reference is None else reference)[0] @ nodal

    def gradient(self, function: fem.Function) -> Array:
        """A Lagrange function's gradient at the points: (cells, points, components, dimension)."""
        element, nodal = self._cellwise(function, slice(None))
        derivatives = [table @ nodal for table in _tabulate(element, self.reference)[1:]]
        return np.stack(derivatives, axis=-1) @ self.inverse_jacobians

    def velocity_gradient(self, velocity: fem.Function) -> Array:
        """L as 3 x 3, without the trace that a finite element solution has from point to point."""
        gradient = in_three_dimensions(self.gradient(velocity))
        if (width := self.domain.width) is not None:
            widening = self.gradient(width)[..., 0, 0] / self.values(width)[..., 0]
            gradient[..., 1, 1] = self.values(velocity)[..., 0] * widening
        return without_trace(gradient)

    def mean(self, values: NDArray) -> float:
        """The volume average over the whole mesh. Collective."""
        volumes = self.volumes
        total, volume = self.comm.allreduce(np.array([np.sum(volumes * values), volumes.sum()]))
        return float(total / volume)

    def bounded(self, values: Array, low: float, high: float) -> Array:
        """Flatten each cell towards its mean until it stays within the bounds everywhere."""
        mean = np.clip(values @ self.weights / self.weights.sum(), low, high)[:, None]
        deviation = values @ self._to_vertices.T - mean
        room = np.where(deviation > 0, high - mean, low - mean)
        share = np.divide(room, deviation, out=np.ones_like(room), where=abs(deviation) > abs(room))
        return mean + share.min(axis=1, keepdims=True) * (values - mean)

    def require_finite(self, values: Array, what: str) -> None:
        """Stop every rank, naming a cell whose values are not numbers. Collective."""
        bad = ~np.isfinite(values.sum(axis=tuple(range(1, values.ndim))))
        with together(self.comm):
            if bad.any():
                # It spreads downstream, so in most ice the highest is near its origin.
                at = self.domain.variables(self.domain.cell.centre).select(bad)
                place = place_of(at, int(at["z"].argmax()), "xz" if self.dimension == 2 else "xyz")
                raise SolverError(
                    f"the {what} became NaN{place}. Check the fields and the geometry there, or "
                    "try more cells, a larger ice.stress_smoothing or some fabric.diffusivity"
                )

    @cached_property
    def element(self) -> Any:
        """The discontinuous degree-1 element whose nodes are the points."""
        kind, identity = self.domain.cell.type, np.eye(self.count)
        nodes = [[np.zeros((0, self.dimension)) for _ in each] for each in basix.topology(kind)]
        matrices = [[np.zeros((0, 1, 0, 1)) for _ in each] for each in nodes]
        nodes[-1][0], matrices[-1][0] = np.array(self.reference), identity[:, None, :, None]
        mapping = basix.MapType.identity, basix.SobolevSpace.L2
        return basix.ufl.custom_element(
            kind, [], identity, nodes, matrices, 0, *mapping, True, 1, 1
        )

    def _cellwise(self, function: fem.Function, cells: slice) -> tuple[Any, Array]:
        space = function.function_space
        element = space.ufl_element()
        scalar = element.sub_elements[0] if element.sub_elements else element
        if (
            scalar.is_mixed
            or scalar.is_quadrature
            or scalar.element_family != basix.ElementFamily.P
        ):
            raise InputError(f"a function in a Lagrange space is needed here, not one in {element}")
        dofs = space.dofmap.list[: self.owned][cells]
        values = function.x.array.reshape(-1, space.dofmap.bs).take(dofs, axis=0)
        return scalar.basix_element, values.reshape(len(dofs), scalar.dim, space.value_size)


def without_trace(tensor: Array) -> Array:
    """The vertical entry gives way, so that plane flow stays plane on a 3-D mesh."""
    tensor[..., 2, 2] = -tensor[..., 0, 0] - tensor[..., 1, 1]
    return tensor


def _tabulate(element: Any, reference: Array) -> Array:
    return element.tabulate(1, np.ascontiguousarray(reference))[..., 0]
