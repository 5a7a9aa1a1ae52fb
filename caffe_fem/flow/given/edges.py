"""What the boundaries mean to a given flow: snow and melt, and where no ice crosses."""

from collections.abc import Mapping

import numpy as np

from caffe_fem.geometry.domain import Domain
from caffe_fem.meshing.reference import Mask
from caffe_fem.messages import note
from caffe_fem.parameters.boundaries import Boundary
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.ice import Ice
from caffe_fem.stokes.boundaries.conditions import resolve
from caffe_fem.stokes.nodes import Nodes
from caffe_fem.stokes.quadrature import Face

_STILL = 1e-9  # of the greatest speed
_STEEPEST = 0.05  # the least cosine of a slope that snow falls on


class Edges:
    """In place of `BoundaryTerms`. Only a `slip` boundary has a meaning here. Collective."""

    surface_step = 0.0  # nothing here answers to the surface's weight
    melt: Array | None = None  # the bed's, as (owned cells, nodes), where it acts on the flow
    held_relief = None  # the velocity says where the ice divides
    cryostatic_faces: tuple[Face, ...] = ()

    def __init__(
        self, domain: Domain, nodes: Nodes, ice: Ice, given: Mapping[str, Boundary]
    ) -> None:
        self._domain, self._nodes = domain, nodes
        self._conditions = resolve(domain, given, ice)
        self._sealed, self._solid, self._mirrors = np.zeros((3, *domain.side_facets.shape), bool)
        self._bed_outflow = 0.0

    def update(self, time: float) -> None:
        domain, nodes = self._domain, self._nodes
        self._faces = [Face(domain, nodes, *named, time) for named in self._conditions.items()]
        self._inflows = {
            face: face.sample(constraint.inflow, "inflow", at_nodes=True)
            for face in self._faces
            if (constraint := face.constraint) and not constraint.sticks and constraint.flux is None
        }

    def snow(self) -> Array:
        """In metres of height a year, as (owned cells, nodes); NaN where none is given."""
        snow = np.full(self._nodes.of_cells.shape, np.nan)
        for face, inflow in self._inflows.items():
            _put_upright(snow, face, inflow, face.is_top)
        return snow

    def melting(self) -> Array:
        """The same for what leaves through the bed."""
        melting, self._bed_outflow = np.zeros(self._nodes.of_cells.shape), 0.0
        for face in self._faces:
            rate = -self._inflows.get(face, np.zeros(face.nodes.shape))
            if self.melt is not None:
                rate = rate + self.melt[face.cells[:, None], face.cell_nodes]
            _put_upright(melting, face, rate, face.is_bottom)
            self._bed_outflow += (rate @ face.shapes.T * face.weights)[face.is_bottom].sum()
        return melting

    def follow(self, velocity: Array, snow: Array, melting: Array) -> None:
        """Sort the facets by what crosses them. The velocity is by node, the rest by cell."""
        comm, middle = self._domain.comm, self._domain.cell.facet.centre
        least = _STILL * comm.allreduce(abs(velocity).max(initial=0), op=max)
        for face in self._faces:
            nodes, facets = (face.cells[:, None], face.cell_nodes), (face.cells, face.facets)
            is_side = ~(face.is_top | face.is_bottom)
            inflow = -(velocity[face.nodes] * face.node_normals).sum(axis=2)
            inflow[face.is_top] = snow[nodes][face.is_top]
            inflow[face.is_bottom] = -melting[nodes][face.is_bottom]
            self._solid[facets] = solid = (abs(inflow) <= least).all(axis=1)
            central = inflow @ self._domain.cell.facet.shapes(middle)[0]
            self._sealed[facets] = solid | (~is_side & (central <= least))
            if face in self._inflows:
                self._mirrors[facets] = solid & is_side
                if comm.allreduce(int((is_side & ~solid).any())):
                    note(
                        f"{face.key}: the given velocity crosses the side {face.name!r}, so it is "
                        "open, and no plane of symmetry.",
                        comm,
                    )

    def sealed(self, time: float) -> Mask:
        return self._sealed.copy()

    def solid(self, slippery: bool = False) -> Mask:
        return (self._mirrors if slippery else self._solid).copy()

    def bed_outflow(self) -> float:
        return self._domain.comm.allreduce(self._bed_outflow)

    def require_room_for_melt(self) -> None:
        """The ice above sinks to make up for it."""


def _put_upright(values: Array, face: Face, normal_speed: Array, chosen: Mask) -> None:
    upright = normal_speed / np.maximum(abs(face.node_normals[..., -1]), _STEEPEST)
    values[face.cells[chosen, None], face.cell_nodes[chosen]] = upright[chosen]
