"""All that the boundaries do to the flow, at one time."""

from collections.abc import Callable, Mapping

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.geometry.domain import Domain
from caffe_fem.geometry.field_values import sample
from caffe_fem.geometry.relief import Relief
from caffe_fem.meshing.reference import Mask
from caffe_fem.messages import note
from caffe_fem.parallel import together
from caffe_fem.parameters.boundaries import Boundary
from caffe_fem.parameters.fields import Array, Field, evaluate, is_zero
from caffe_fem.parameters.ice import Ice
from caffe_fem.physics.ice_state import overburden
from caffe_fem.stokes.boundaries.conditions import resolve
from caffe_fem.stokes.boundaries.constraints import Constraints, Normals
from caffe_fem.stokes.boundaries.fluxes import Crossing, balance
from caffe_fem.stokes.boundaries.outflows import Outflows, PowerLaw, bed_drag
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
        self.melt: Array | None = (
            None  # the bed's, as (owned cells, nodes), where it acts on the flow
        )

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

        if is_first or self.outflows.fingerprint != domain.fingerprint:
            self.outflows: Outflows = Outflows(domain, nodes, self.faces)
            self._shear_slopes = {face.name: self._shear_slope(face) for face in open_faces}
        self._volume = domain.comm.allreduce(interior.weights.sum())
        held = [face for face in self.faces if face.constraint]
        self._normals = Normals(nodes, held, domain.dimension)
        is_stuck = any(face.constraint and face.constraint.sticks for face in held)
        if is_first or not (is_stuck and self.outflows.adapts):  # else `adapt` will do it
            self._cross(None, quiet=not is_first)
        if is_first:
            self._note_idle_outflows()
        earlier, self.drags = self.drags, list(filter(None, map(self._drag, self.faces)))
        for old, new in zip(earlier, self.drags, strict=False):
            new.direction = old.direction
        if not is_stuck:
            check_held(domain, nodes, interior, self.constraints, self.drags)
        self._loads = [(face, self._outside_load(face)) for face in open_faces]
        if self.outflows.adapts:
            self._bed = bed_drag(self.faces, self.drags)

    def adapt(self, law: Callable[[], PowerLaw]) -> None:
        """Follow the ice's present softness and melt, where anything does. Collective."""
        if self.outflows.adapts or self.melt is not None:
            self._cross(law() if self.outflows.adapts else None, quiet=True)

    def require_room_for_melt(self) -> None:
        crossings, comm = self.crossings, self._domain.comm
        if not comm.allreduce(sum(crossing.face.is_bottom.sum() for crossing in crossings)):
            raise InputError('heat.basal_melt: it needs a bed of the type "no_slip" or "slip"')
        if self.is_closed and all(crossing.constraint.flux != "share" for crossing in crossings):
            raise InputError(
                "heat.basal_melt: every boundary fixes its flux, so none can make up for the melt; "
                'let one be "free", "cryostatic" or an "outflow" without flux'
            )

    def _cross(self, law: PowerLaw | None, quiet: bool) -> None:
        """Find the speeds across the boundaries."""
        domain = self._domain
        self.crossings = [Crossing(face, face.constraint) for face in self.faces if face.constraint]
        if self.melt is not None:
            for crossing in self.crossings:
                crossing.melt(self.melt)
        snow = [(load.face, load.supply()) for load in self._surface_loads]
        self.outflows.share(self.crossings, snow)
        self._outflow_loads = []
        if law is not None:
            lost = (c.fluxes()[c.face.is_top | c.face.is_bottom].sum() for c in self.crossings)
            gained = domain.comm.allreduce(sum(amounts.sum() for _, amounts in snow) - sum(lost))
            shears = self.outflows.shape(self.crossings, law, gained / self._volume, self._bed)
            upward = np.eye(domain.dimension)[-1]
            self._outflow_loads = [
                (face, face.loads((shear @ face.shapes.T)[..., None] * upward))
                for face, shear in shears
            ]
        if self.is_closed:
            balance(domain, self.crossings, quiet)
        self.constraints: Constraints = self._normals.constraints(self.crossings)

    def _surface_load(self, face: Face, accumulation: Field) -> SurfaceLoad:
        domain = self._domain
        rate = sample(domain.comm, accumulation, face.at_points, "time.accumulation")
        weight = float(overburden(self._ice, np.array(1.0), domain.tilt))
        return SurfaceLoad(face, rate, weight, domain.minimum_thickness)

    def _note_idle_outflows(self) -> None:
        fluxes = {c: c.flux() for c in self.crossings if c.constraint.flux == "share"}
        for crossing, flux in fluxes.items():
            if flux == 0 and (any(fluxes.values()) or not self.is_closed):
                cause = "no snow drains there" if any(fluxes.values()) else "nothing flows in"
                note(
                    f"{crossing.face.key}: {cause}, so the outflow at {crossing.face.name!r} acts "
                    'as a wall. Give it a flux, or use type = "cryostatic".',
                    self._domain.comm,
                )

    def _drag(self, face: Face) -> Drag | None:
        if face.traction.drag is None:
            return None if is_zero(face.traction.friction) else Drag(face)
        if face.name not in self._sliding_laws:
            self._sliding_laws[face.name] = sliding_law(face, self._domain, face.traction.drag)
        return DerivedDrag(face, self._domain, self._sliding_laws[face.name])

    def _shear_slope(self, face: Face) -> Array | float:
        """The surface's fall out through a side that bears shear, at the face's points."""
        is_gripped = any(
            (constraint and constraint.sticks) or traction.drag or not is_zero(traction.friction)
            for _, constraint, traction in self._conditions.values()
        )
        if not (face.traction.shear and is_gripped):
            return 0.0
        places = (face.shapes @ face.coordinates)[..., :-1]
        unique, which = np.unique(places.reshape(-1, places.shape[2]), axis=0, return_inverse=True)
        fall = self.outflows.relief.at(unique)[1][which].reshape(places.shape)
        is_side = ~(face.is_top | face.is_bottom)
        return (fall * face.normals[..., :-1]).sum(axis=2) * is_side[:, None]

    def _outside_load(self, face: Face) -> Array:
        """The forces from outside, less the overburden that the solver leaves out."""
        suction = -face.sample(face.traction.pressure, "pressure")
        if not face.traction.cryostatic:
            suction += overburden(self._ice, face.overburden_depth, self._domain.tilt)
        traction = suction[..., None] * face.normals
        traction[..., -1] += (
            self._ice.weight * face.overburden_depth * self._shear_slopes[face.name]
        )
        return face.loads(traction)

    def solid(self, slippery: bool = False) -> Mask:
        """The facets that no ice crosses, as (owned cells, facets); or only those without drag."""
        domain = self._domain
        solid = np.zeros(domain.side_facets.shape, dtype=bool)
        for crossing in self.crossings:
            face, constraint = crossing.face, crossing.constraint
            scale = 0.0 if crossing.velocity is None else abs(crossing.velocity).max(axis=2)
            chosen = (abs(crossing.speed) <= 1e-12 * scale).all(axis=1)
            if slippery:
                chosen &= not constraint.sticks
                for drag in (drag for drag in self.drags if drag.face is face):
                    chosen &= ~drag.friction.any(axis=1)
            solid[face.cells, face.facets] = chosen
        return solid

    def sliding_heat(self, velocity: Array) -> Array:
        """The work of the bed's drag, in MPa m^3/yr, as (owned cells, nodes). Collective."""
        heat = np.zeros(self._nodes.of_cells.shape)
        for drag in self.drags:
            face, sliding = drag.face, drag.face.shapes @ velocity[drag.face.nodes]
            power = (drag.traction(sliding) * sliding).sum(axis=2) * face.is_bottom[:, None]
            where = face.cells[:, None], face.cell_nodes
            np.add.at(heat, where, face.loads(power[..., None])[..., 0])
        return heat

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

    def bed_outflow(self) -> float:
        """The volume that leaves through the bed in a year. Collective."""
        own = sum(crossing.fluxes()[crossing.face.is_bottom].sum() for crossing in self.crossings)
        return self._domain.comm.allreduce(own)

    @property
    def held_relief(self) -> Relief | None:
        """That of a surface which is held, and so leaves its divide to the outflows."""
        return None if self.open_tops else self.outflows.relief

    @property
    def cryostatic_faces(self) -> tuple[Face, ...]:
        return tuple(face for face in self.faces if face.traction.cryostatic)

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
        for face, load in (*self._loads, *self._outflow_loads):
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
