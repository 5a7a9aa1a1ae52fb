"""One Picard step: solve the velocity, advance what the ice carries, update E."""

import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from dolfinx import fem

from caffe_fem.flow.given.velocity import GivenFlow
from caffe_fem.geometry.domain import Domain
from caffe_fem.parallel import together
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.problems import FlowProblem
from caffe_fem.physics.ice_state import isotropic_softness
from caffe_fem.physics.tensor_laws import has_tensor_law
from caffe_fem.stokes.laws import BoundLaw, tensor_law
from caffe_fem.stokes.solver import Stokes
from caffe_fem.transport.advection import Faces
from caffe_fem.transport.age import Age
from caffe_fem.transport.carried import Carried, ImplicitStep, Motion, State
from caffe_fem.transport.fabric.carried_fabric import CarriedFabric
from caffe_fem.transport.fabric.tensor_fabric import TensorFabric
from caffe_fem.transport.heat import HeatBalance, temperature_at
from caffe_fem.transport.melt import BasalMelt
from caffe_fem.transport.points import Points
from caffe_fem.transport.sides import FromSide
from caffe_fem.transport.surface.moving import MovingSurface

_AT_REST = 1e-11  # thicknesses a year; a tenth of the least strain rate that the law sees


class Coupling:
    """A Stokes solver or a given flow, and the things that its ice carries. All is collective."""

    def __init__(self, problem: FlowProblem, domain: Domain) -> None:
        self.problem, self.domain = problem, domain
        self.time = start = problem.time.start if problem.time else 0.0
        self.seconds: dict[str, float] = defaultdict(float, flow=0.0, fabric=0.0)
        self.counts: Counter[str] = Counter(newton=0, krylov=0)
        self.unsettled = ""  # the inner solve that fell short in the last step, if any
        self._last_motion: Motion | None = None  # of a Picard step that advanced the ice
        self.surface_lookahead = 0.0  # outside time steps, the years of rise that the flow bears
        ice, snow = problem.ice, problem.time.accumulation if problem.time else None
        if ice.stress_smoothing is None and (problem.velocity or ice.flow_law != "caffe"):
            ice = replace(ice, stress_smoothing=0.0)  # only Stokes flow under a scalar E needs it
        acts = problem.fabric.feedback and problem.fabric.model != "isotropic"
        is_tensor = has_tensor_law(ice, acts)
        law = (
            tensor_law(fem.Constant(domain.mesh, float(ice.exponent))) if is_tensor else problem.law
        )
        self.stokes = (
            GivenFlow(domain, replace(problem, law=law), start)
            if problem.velocity
            else Stokes(domain, ice, problem.boundaries, problem.solver, snow, law, start)
        )
        self._stokes_is_for: tuple[float, int] | None = (start, domain.moves)
        self.points = points = Points(domain)
        self._law = BoundLaw(domain, (points.reference, points.weights), self.stokes.law)

        velocity = self.stokes.velocity
        self.surface = None
        if snow is not None:
            self.surface = MovingSurface(points, velocity, snow, self.stokes.flux_share)
        self._mesh_velocity = self.surface.mesh_velocity if self.surface else None
        self._inherited_surface: State = {}
        self.heat = problem.heat and HeatBalance(
            points, problem.heat, ice, velocity, self._mesh_velocity, problem.solver, start
        )
        kind = TensorFabric if is_tensor else CarriedFabric
        self.fabric = kind(Faces(points), problem.fabric, ice, start)
        self.fabric.feeds_moments = self._law.reads_tensors
        self.age = Age(points, from_columns=problem.fabric.inflow == "column")
        self.melt = None
        if self.heat and problem.heat:
            self.melt = BasalMelt(self.heat, ice.density, problem.heat.basal_melt)
            if problem.heat.basal_melt:
                self.stokes.terms.require_room_for_melt()
        # In the order of a step: each sees what those before it have become.
        things = self.surface, self.heat, self.melt, self.fabric, self.age, FromSide(points)
        self.carried: list[Carried] = [thing for thing in things if thing]
        # The temperature is needed at the fabric's points, then at those of the Stokes forms.
        self._places = np.vstack([points.reference, self.stokes.points])
        self._given_temperature = temperature_at(domain, ice, self._places, start)

    def picard_step(
        self, accuracy: float, step: ImplicitStep | None, held: bool, poll: Callable[[], None]
    ) -> None:
        """Replace each thing's feedback by what it leads to.

        That is in the steady state, or after `step`, or with all but the velocity and E `held`.
        """
        self._last_motion = None
        if step and self.surface:
            with self.timed("surface"):
                self.surface.restore(step.start)
        with self.timed("flow"):
            self._solve_velocity(accuracy, step, held, poll)
            self._drop_round_off()
        poll()
        motion = self.motion(step, accuracy)
        if not held:
            self.advance(motion, passive=False)
            self._last_motion = motion
        if not self.fabric.is_passive:
            with self.timed("fabric"):
                self.fabric.respond(motion)

    def _drop_round_off(self) -> None:
        """Ice at rest is left with eddies of round-off, in which nothing carried would settle."""
        velocity = self.stokes.velocity.x.array
        fastest = self.domain.comm.allreduce(float(abs(velocity).max(initial=0)), op=max)
        if fastest < _AT_REST * self.domain.mean_thickness:
            velocity[:] = 0

    def advance(self, motion: Motion, passive: bool) -> None:
        for thing in self.carried:
            if thing.is_passive == passive:
                with self.timed(thing.name):
                    thing.advance(motion)
                self.unsettled = self.unsettled or thing.name * (not thing.is_settled)

    def advance_passive(self, step: ImplicitStep | None = None) -> None:
        """Right after the last Picard step, whose velocity and mesh still stand."""
        motion = self.motion(step)
        if self._last_motion:
            motion.advection, self._last_motion = self._last_motion.advection, None
        self.advance(motion, passive=True)

    def motion(self, step: ImplicitStep | None = None, accuracy: float = 1e-6) -> Motion:
        return Motion(
            faces=self.fabric.faces,
            velocity=self.stokes.velocity,
            law=self._response,
            temperature=lambda: self._temperature[:, : self.points.count],
            sealed=lambda: self.stokes.terms.sealed(self.time),
            mirrors=lambda: self.stokes.terms.solid(slippery=True),
            sliding_heat=self.stokes.sliding_heat,
            time=self.time,
            step=step,
            accuracy=accuracy,
            mesh_velocity=self._mesh_velocity,
        )

    def state(self) -> State:
        state = {"stokes": self.stokes.state(), **self._inherited_surface}
        for thing in self.carried:
            state |= thing.state()
        return state

    def restore(self, state: State) -> None:
        """Take over what the state holds and the flow has a use for."""
        if "surface" in state and not self.surface and not self._inherited_surface:
            # A run whose surface stays may yet start from one whose surface moved.
            self._inherited_surface = {"surface": state["surface"]}
            MovingSurface(self.points, self.stokes.velocity, 0.0).restore(state)
        for thing in self.carried:
            thing.restore(state)
        self.stokes.restore(state["stokes"])

    def reread_boundaries(self) -> None:
        self._stokes_is_for = None

    def check_fields(self) -> None:
        """Evaluate the fields that only a solve would, at a typical strain rate."""
        self._rate_factor(self._places, self._temperature)
        if self.problem.fabric.evolves:
            at = self.motion().variables()
            shear = np.broadcast_to(1e-4 * np.eye(3, k=2), (*at["T"].shape, 3, 3))
            self.fabric.coefficients(shear, at)
        if self.heat:
            heating = np.zeros((self.points.owned, len(self.heat.heating_points)))
            self.heat.solve(heating, time=self.time)

    @contextmanager
    def timed(self, part: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[part] += time.perf_counter() - start

    @property
    def _temperature(self) -> Array:
        return self.heat.values if self.heat else self._given_temperature

    def _solve_velocity(
        self, accuracy: float, step: ImplicitStep | None, held: bool, poll: Callable[[], None]
    ) -> None:
        domain, stokes, problem = self.domain, self.stokes, self.problem
        if self._stokes_is_for != (self.time, domain.moves):
            stokes.update(self.time)
            self._stokes_is_for = self.time, domain.moves
        stokes.terms.surface_step = step.length if step else self.surface_lookahead
        if self.melt and not self.melt.is_passive:
            stokes.terms.melt = self.melt.at_nodes()
        if not self.heat:
            self._given_temperature = temperature_at(domain, problem.ice, self._places, self.time)
        points = stokes.points
        rate_factor = self._rate_factor(points, self._temperature[:, self.points.count :])
        stokes.set_softness(rate_factor, *self.fabric.for_law(points))
        reports = [stokes.solve(min(5 * accuracy, 0.03), poll=poll)]
        if domain.periodic and problem.fabric.evolves and not (step or held):
            # Ice that goes round for ever answers to the faintest strain, and so to the
            # solver's error too. Round-off may keep this from its goal, which is no failure.
            reports.append(stokes.solve(max(1e-4 * accuracy, 1e-10), max_steps=6))
        for report in reports:
            self.counts.update(newton=report.newton_steps, krylov=report.krylov_iterations)
        self.unsettled = "" if reports[0].converged else "velocity"

    def _response(self, strain_rate: Array) -> tuple[Array, Array]:
        points = self.points
        rate_factor = self._rate_factor(points.reference, self._temperature[:, : points.count])
        self._law.set(rate_factor, *self.fabric.for_law(points.reference))
        return self._law.response(strain_rate)

    def _rate_factor(self, reference: Array, temperature: Array) -> Array:
        """A, times Glen's enhancement factor."""
        at = self.domain.variables(reference, self.time)
        with together(self.domain.comm):
            return isotropic_softness(self.problem.ice, at, temperature)
