"""How fast ice crosses the boundaries that fix its normal speed."""

from collections.abc import Sequence

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.geometry.domain import Domain
from caffe_fem.messages import note
from caffe_fem.parameters.boundaries import Constraint
from caffe_fem.parameters.fields import Array, Field
from caffe_fem.stokes.quadrature import Face

# A flux worked out from a boundary's length on the map misses its slope by about this much.
_TOLERATED_MISMATCH = 0.01
_NOTED_MISMATCH = 0.001


class Crossing:
    """The outward normal `speed` at one boundary's nodes, and a `velocity` where it gives one."""

    def __init__(self, face: Face, constraint: Constraint) -> None:
        self.face, self.constraint = face, constraint
        self.velocity: Array | None = None
        self._node_areas = (face.loads(face.normals) * face.node_normals).sum(axis=-1)
        if constraint.velocity:
            self.velocity = self._given(constraint.velocity, at_nodes=True)
            self.speed = (self.velocity * face.node_normals).sum(axis=-1)
            between = (self._given(constraint.velocity, at_nodes=False) * face.normals).sum(axis=-1)
        else:
            self.speed = -face.sample(constraint.inflow, "inflow", at_nodes=True)
            between = -face.sample(constraint.inflow, "inflow")
        # How far the flux through the nodes may be from that of the user's field.
        missed = self.fluxes() - (between * face.weights).sum(axis=1)
        self.uncertainty = np.abs(missed).sum() * (constraint.flux is None)
        self.pattern = np.ones_like(self.speed)  # an outflow's mean speeds, but for a factor

    def _given(self, components: Sequence[Field], at_nodes: bool) -> Array:
        return np.stack([self.face.sample(v, "value", at_nodes) for v in components], axis=-1)

    def fluxes(self) -> Array:
        """Out through each facet."""
        return (self.speed * self._node_areas).sum(axis=1)

    def flux(self) -> float:
        """Out through the whole boundary. Collective."""
        return float(self.face.comm.allreduce(self.fluxes().sum()))

    def melt(self, rate: Array) -> None:
        """Add to the bed's outward speed; `rate` is (owned cells, nodes)."""
        face = self.face
        self._add(rate[face.cells[:, None], face.cell_nodes] * face.is_bottom[:, None])

    def spread(self, pattern: Array) -> None:
        """Vary an outflow along the boundary."""
        self.pattern = pattern / self.face.comm.allreduce(pattern.max(initial=0), op=max)
        self.speed *= self.pattern

    def carry(self, flux: float) -> None:
        """Scale an outflow's profile."""
        area = self.face.comm.allreduce(self.face.weights.sum())
        if self.flux() <= 1e-6 * area:
            raise InputError(
                f"{self.face.key}: an outflow needs a side of the ice, as its profile is zero at "
                'the bed; for melting, use type = "slip" with a negative inflow'
            )
        self.speed *= flux / self.flux()

    def scale_outflow(self, factor: float) -> None:
        self._add((factor - 1) * np.maximum(self.speed, 0) * (self.fluxes() > 0)[:, None])

    def _add(self, extra: Array) -> None:
        self.speed += extra
        if self.velocity is not None:
            self.velocity += extra[..., None] * self.face.node_normals


def balance(domain: Domain, crossings: Sequence[Crossing], quiet: bool) -> None:
    """Where no boundary is open, make what leaves equal what enters, or refuse. Collective."""
    sums = np.zeros(3)
    for crossing in crossings:
        fluxes = crossing.fluxes()
        rounding = 0.0
        if crossing.velocity is not None:
            rounding = 1e-9 * np.abs(crossing.velocity).max(initial=0) * crossing.face.weights.sum()
        sums += -fluxes[fluxes < 0].sum(), fluxes[fluxes > 0].sum(), crossing.uncertainty + rounding
    inflow, outflow, uncertainty = domain.comm.allreduce(sums)
    mismatch, larger = abs(inflow - outflow), max(inflow, outflow)
    units = "m^3/yr" if domain.dimension == 3 else "m^2/yr"
    if domain.width is not None:
        units += " times the tube's width"
    both = f"the inflow is {inflow + 0:.6g} and the outflow {outflow:.6g} {units}"
    if mismatch > _TOLERATED_MISMATCH * larger + 2 * uncertainty:
        raise InputError(
            f"boundaries: the fluxes do not balance: {both}, and every boundary fixes the normal "
            'speed. Make them equal, or let a boundary be "free", "cryostatic" or an "outflow" '
            "without flux"
        )
    if outflow > 0:
        for crossing in crossings:
            crossing.scale_outflow(inflow / outflow)
        if not quiet and mismatch > _NOTED_MISMATCH * larger > 0 and larger > 10 * uncertainty:
            note(f"On this mesh {both}, so the outflow was scaled to match.", domain.comm)
