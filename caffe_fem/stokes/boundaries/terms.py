"""All that the boundaries do to the flow, at one time."""

from collections.abc import Mapping

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.geometry.domain import Domain
from caffe_fem.geometry.field_values import sample
from caffe_fem.geometry.reference import Mask
from caffe_fem.messages import note
from caffe_fem.parallel import together
from caffe_fem.parameters.boundaries import Boundary
from caffe_fem.parameters.fields import Array, Field, evaluate, is_zero
from caffe_fem.parameters.ice import Ice
from caffe_fem.physics.ice_state import overburden
from caffe_fem.stokes.boundaries.conditions import resolve
from caffe_fem.stokes.boundaries.constraints import constrain
from caffe_fem.stokes.boundaries.fluxes import Crossing, balance, share_outflow
from caffe_fem.stokes.boundaries.rigid import check_held
from caffe_fem.stokes.boundaries.tractions import (
    DerivedDrag,
    Drag,
    Resistance,
    SurfaceLoad,
    sliding_law,
)
from caffe_fem.stokes.laws import PointLaw
from caffe_fem.stokes.nodes import Nodes
from caffe_fem.stokes.quadrature import Face, Interior


class BoundaryTerms:
    """Constraints, loads and resistances. Call `update` before using them."""

    def __init__(
        self,
        domain: Domain,
        nodes: Nodes,
        ice: Ice,
        given: Mapping[str, Boundary],
        accumulation: Field | None,
    ) -> None:
        self._domain, self._nodes, self._ice = domain, nodes, ice
        self._accumulation = accumulation
        self._conditions = resolve(domain, given, ice)
        self.is_closed = all(condition.constraint for condition in self._conditions.values())
        self._sliding_laws: dict[str, PointLaw] = {}
        self.faces: list[Face] = []
        self.drags: list[Drag] = []
        self.surface_step = 0.0

    def update(self, interior: Interior, time: float) -> None:
        """Evaluate every field on the mesh as it stands, and check the result. Collective."""
        domain, nodes, is_first = self._domain, self._nodes, not self.faces
        self.faces = [Face(domain, nodes, *named, time) for named in self._conditions.items()]
        open_faces = [face for face in self.faces if not face.constraint]
        tops = [face for face in self.faces if domain.comm.allreduce(face.is_top.sum())]
        self.open_tops = [face for face in tops if face in open_faces]
        if self._accumulation is not None and not self.open_tops:
            raise InputError(
                "time.accumulation: it moves the surface, which its boundary condition holds; "
                'make the surface "free", or leave out the accumulation'
            )
        self._has_lid = len(self.open_tops) < len(tops)
        self._surface_loads = [
            self._surface_load(face, self._accumulation)
            for face in self.open_tops
            if self._accumulation is not None
        ]

        self.crossings = [Crossing(face, face.constraint) for face in self.faces if face.constraint]
        snowfall = domain.comm.allreduce(sum(load.supply() for load in self._surface_loads))
        share_outflow(self.crossings, snowfall)
        if self.is_closed:
            balance(domain, self.crossings, quiet=not is_first)
        elif is_first:
            self._note_idle_outflows()
        self.constraints = constrain(nodes, self.crossings, domain.dimension)

        earlier, self.drags = self.drags, list(filter(None, map(self._drag, self.faces)))
        for old, new in zip(earlier, self.drags, strict=False):
            new.direction = old.direction
        if not any(crossing.constraint.sticks for crossing in self.crossings):
            check_held(domain, nodes, interior, self.constraints, self.drags)
        self._loads = [(face, self._pressure_load(face)) for face in open_faces]

    def _surface_load(self, face: Face, accumulation: Field) -> SurfaceLoad:
        domain = self._domain
        rate = sample(domain.comm, accumulation, face.at_points, "time.accumulation")
        weight = float(overburden(self._ice, np.array(1.0), domain.tilt))
        return SurfaceLoad(face, rate, weight, domain.minimum_thickness)

    def _note_idle_outflows(self) -> None:
        for crossing in self.crossings:
            if crossing.constraint.flux == "share" and crossing.flux() == 0:
                note(
                    f"{crossing.face.key}: no boundary sets an inflow, so this outflow carries no "
                    'ice and acts as a wall. Give it a flux, or use type = "cryostatic".',
                    self._domain.comm,
                )

    def _drag(self, face: Face) -> Drag | None:
        if face.traction.drag is None:
            return None if is_zero(face.traction.friction) else Drag(face)
        if face.name not in self._sliding_laws:
            self._sliding_laws[face.name] = sliding_law(face, self._domain, face.traction.drag)
        return DerivedDrag(face, self._domain, self._sliding_laws[face.name])

    def _pressure_load(self, face: Face) -> Array:
        """The forces of the outside pressure, less the overburden that the solver leaves out."""
        suction = -face.sample(face.traction.pressure, "pressure")
        if not face.traction.cryostatic:
            suction += overburden(self._ice, face.overburden_depth, self._domain.tilt)
        return face.loads(suction[..., None] * face.normals)

    def sealed(self, time: float) -> Mask:
        """The facets that admit no ice, as (owned cells, facets). Collective.

        Slip and the surface's motion hold only on average over a facet, and what leaks must not
        pass for new ice.
        """
        domain = self._domain
        tags = domain.cell_facet_tags[: domain.owned_cells]
        inflows = [] if self._accumulation is None else [(domain.top, self._accumulation)]
        for name, (_, constraint, _) in self._conditions.items():
            if constraint and not constraint.velocity and constraint.flux is None:
                inflows.append((tags == domain.tags[name], constraint.inflow))
        sealed = np.zeros(tags.shape, dtype=bool)
        with together(domain.comm):
            for facets, inflow in inflows:
                at = domain.facet_variables(facets, domain.cell.facet.centre, time)
                sealed[facets[: len(tags)]] = evaluate(inflow, at)[:, 0] <= 0
        return sealed

    @property
    def is_confined(self) -> bool:
        """Whether the surface resists rising, so that pressure acts over long distances."""
        return self._has_lid or bool(self._surface_loads)

    def _resistances(self) -> list[Resistance]:
        for load in self._surface_loads:
            load.years = self.surface_step
        return [*self.drags, *(self._surface_loads if self.surface_step else ())]

    def add_residual(self, velocity: Array, residual: Array) -> None:
        """Both arrays are by node."""
        for face, load in self._loads:
            np.subtract.at(residual, face.nodes, load)
        for term in self._resistances():
            face = term.face
            traction = term.traction(face.shapes @ velocity[face.nodes])
            np.add.at(residual, face.nodes, face.loads(traction))

    def tangents(self, velocity: Array) -> list[tuple[Face, Array]]:
        """Faces, each with a matrix at its quadrature points."""
        return [
            (term.face, term.tangent(term.face.shapes @ velocity[term.face.nodes]))
            for term in self._resistances()
        ]

    def follow(self, old: Array, new: Array) -> None:
        for drag in self.drags:
            face = drag.face
            drag.follow(face.shapes @ old[face.nodes], face.shapes @ new[face.nodes])
