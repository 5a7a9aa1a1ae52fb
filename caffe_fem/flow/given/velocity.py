"""The velocity of all the ice, from that at its surface.

With U the latter, s the share of the thickness H above the bed, and z(s) that layer's height:

    u = U shape(s)
    w = u . grad z(s) - melt - thinning x (the share of the flux that passes below s)

In incompressible ice the thinning is the divergence of the flux, div(H U mean(shape)). A given
accumulation, less the melt, takes its place.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem

from caffe_fem.errors import InputError
from caffe_fem.flow.given.balance import Balance
from caffe_fem.flow.given.edges import Edges
from caffe_fem.flow.given.maps import Maps
from caffe_fem.flow.given.smoothing import Plate
from caffe_fem.geometry.domain import Domain
from caffe_fem.geometry.field_values import sample
from caffe_fem.messages import note
from caffe_fem.parameters.fields import Array, Field, is_zero
from caffe_fem.parameters.problems import FlowProblem
from caffe_fem.stokes.laws import caffe_law
from caffe_fem.stokes.quadrature import CELL_DEGREE
from caffe_fem.stokes.solver import StokesReport
from caffe_fem.stokes.unknowns import Unknowns

_SEAM_TOLERANCE = 1e-3  # of the greatest speed


class GivenFlow(Unknowns):
    """What `Coupling` asks of `Stokes`, with no forces. The pressure is the overburden."""

    unknowns = 0

    def __init__(self, domain: Domain, problem: FlowProblem, time: float) -> None:
        super().__init__(domain)
        assert problem.velocity
        self._given, ice = problem.velocity, problem.ice
        self._snow_that_moves = problem.time.accumulation if problem.time else None
        self.law = problem.law or caffe_law(fem.Constant(domain.mesh, float(ice.exponent)))
        self.points = domain.cell.quadrature(CELL_DEGREE)[0]
        self.terms = Edges(domain, self._nodes, ice, problem.boundaries)
        # Plug flow is the limit of an infinite exponent.
        self._power = ice.exponent + 1 if self._given.profile == "shallow-ice" else np.inf
        self.flux_share = 1 - 1 / (self._power + 1)
        self._maps = maps = Maps(domain, self.velocity.function_space.dofmap)
        length = self._given.smoothing
        self._plate = Plate(maps, length, domain.comm) if length else None
        if domain.dimension == 3 and self._given.vy is None:
            note("velocity.vy is not given, so it is taken as 0.", domain.comm)
        elif domain.dimension == 2 and not is_zero(self._given.vy or 0.0):
            note("velocity.vy has no effect in a 2-D run, where vx is along the line.", domain.comm)
        self.update(time)
        self.solve()

    def update(self, time: float) -> None:
        """Evaluate the fields at this time, on the mesh as it stands."""
        domain, maps, given = self._domain, self._maps, self._given
        self._at = domain.facet_variables(domain.top, maps.facet.nodes, time)
        self.terms.update(time)
        names = ("vx", "vy")[: domain.dimension - 1]
        self._measured = np.stack([self._component(name) for name in names], axis=-1)
        self._speed = self._plate.smoothed(self._measured) if self._plate else self._measured
        if given.accumulation is None:
            self._snow = maps.joined(maps.on_top(self.terms.snow()))
        else:
            self._snow = self._sampled(given.accumulation, "velocity.accumulation")

        top, bed = (maps.on_top(domain.at_nodes(each)) for each in (domain.surface, domain.bed))
        speed = maps.shapes @ self._speed
        over_top, over_bed = ((speed * maps.slope(z)).sum(axis=2) for z in (top, bed))
        # Taken at the nodes, the flux stays smooth where the speed makes up for a rough bed.
        flux = self.flux_share * (top - bed)[..., None] * self._speed
        self._divergence = maps.projected(maps.divergence(flux))
        self._rises = [maps.below(maps.projected(each)) for each in (over_top, over_bed)]

    def solve(
        self, tolerance: float = 0.0, max_steps: int = 0, poll: Callable[[], None] | None = None
    ) -> StokesReport:
        domain, maps, melting = self._domain, self._maps, self.terms.melting()
        self._melt = melt = maps.from_bed(melting)
        snow = np.where(np.isnan(self._snow), self._divergence + melt, self._snow)
        at = domain.variables(domain.cell.nodes)
        depth = at["depth"] / at["thickness"]
        shear = depth**self._power if self._power < np.inf else np.zeros_like(depth)
        shape = 1 - shear
        flux_below = 1 - depth * (1 - shear / (self._power + 1)) / self.flux_share
        vertical = shape * ((1 - depth) * self._rises[0] + depth * self._rises[1])
        vertical -= maps.below(melt) + maps.below(snow - melt) * flux_below
        horizontal = [shape * maps.below(each) for each in np.moveaxis(self._speed, -1, 0)]
        velocity = np.stack([*horizontal, vertical], axis=-1)
        self._by_node[:] = self._nodes.mean(self._nodes.of_cells, velocity)
        if self._snow_that_moves is not None:
            snow = self._sampled(self._snow_that_moves, "time.accumulation")
        self.terms.follow(self._by_node, maps.below(snow), melting)
        return StokesReport(True, 0, 0, 0.0)

    def details(self) -> dict[str, Any]:
        """For `summary.json`; also gives the notes."""
        moves = self._snow_that_moves
        snow = self._snow if moves is None else self._sampled(moves, "time.accumulation")
        balance = Balance(
            self._maps, self._measured, self._speed, self._divergence, self._melt, snow
        )
        found = balance.details(self._domain.mean_thickness)
        balance.note(found, self._given.smoothing, is_held=moves is None)
        return {"balance": found}

    def set_softness(self, *softness: Array | None) -> None:
        """The velocity does not answer to it."""

    def sliding_heat(self) -> Array:
        """The drag is not known."""
        return np.zeros(self._nodes.of_cells.shape)

    def restore(self, state: Array) -> None:
        """The next solve needs no first guess."""

    def _sampled(self, field: Field, key: str) -> Array:
        return self._maps.joined(sample(self._domain.comm, field, self._at, key))

    def _component(self, name: str) -> Array:
        comm, key = self._domain.comm, f"velocity.{name}"
        given = sample(comm, getattr(self._given, name) or 0.0, self._at, key)
        joined = self._maps.joined(given)
        jump, most = (
            comm.allreduce(abs(v).max(initial=0), op=max) for v in (given - joined, given)
        )
        if self._domain.periodic and jump > _SEAM_TOLERANCE * most + 1e-12:
            raise InputError(
                f"{key}: it differs by {2 * jump:.3g} m/yr between the periodic ends; make it "
                "repeat, or remove geometry.periodic"
            )
        return joined
