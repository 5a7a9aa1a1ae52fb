"""One Picard step: solve the velocity, carry the heat and the fabric, update E."""

from __future__ import annotations

import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from caffe_fem import physics
from caffe_fem.flow.places import closed_faces, require_finite, streamtubes
from caffe_fem.geometry.domain import Domain
from caffe_fem.parallel import together
from caffe_fem.parameters.fields import Array, Field, Variables
from caffe_fem.parameters.problems import FlowProblem
from caffe_fem.physics import ice_state
from caffe_fem.physics.flow_law import STRAIN_RATE_FLOOR
from caffe_fem.stokes.solver import Stokes
from caffe_fem.transport.advection import Advection, Faces
from caffe_fem.transport.fabric.distributions import CarriedFabric
from caffe_fem.transport.fabric.gradients import Driving, limited, log_enhancement_of, symmetric
from caffe_fem.transport.points import Points

if TYPE_CHECKING:  # both are slow to import, and most runs need neither
    from caffe_fem.transport.heat import HeatBalance
    from caffe_fem.transport.surface.moving import MovingSurface

SMOOTHING_SHARE = 0.05  # of the mean thickness


@dataclass(frozen=True)
class ImplicitStep:
    """Asks for (y - start) / length = dy/dt at `time`, for everything that the ice carries."""

    time: float
    length: float
    start: dict[str, Array]


class CoupledFlow:
    """The parts of a flow run, and the fields that couple them. Every method is collective."""

    def __init__(self, problem: FlowProblem, domain: Domain) -> None:
        self.problem, self.domain, self.comm, self.time = problem, domain, domain.comm, 0.0
        self.seconds: dict[str, float] = defaultdict(float, flow=0.0, fabric=0.0)
        self.counts: Counter[str] = Counter(newton=0, krylov=0)
        self.poll: Callable[[], None] = lambda: None  # called wherever the run could stop
        ice = problem.ice
        self._accumulation = accumulation = problem.time.accumulation if problem.time else None

        self.stokes = Stokes(domain, ice, problem.boundaries, problem.solver, accumulation)
        self.points = points = Points(domain.mesh)
        self.faces = Faces(points)
        self.smoothing_length = ice.stress_smoothing
        if self.smoothing_length is None:
            self.smoothing_length = SMOOTHING_SHARE * domain.mean_thickness
        self.driving = Driving(points, self.smoothing_length, domain.width)
        at = domain.variables(points.reference)
        self.priority = np.mean(at["depth"] / at["thickness"], axis=1)
        self.fabric = CarriedFabric(points, problem.fabric, at, self.priority, streamtubes(domain))
        self.surface = None
        if accumulation is not None:
            self.surface = self._moving_surface(accumulation)
        self._inherited_surface: Array | None = None
        self._mesh_velocity = self.surface.mesh_velocity if self.surface else None

        # The temperature is kept at the fabric's points, then at those of the Stokes forms.
        self.places = np.vstack([points.reference, self.stokes.softness_points])
        self.temperature = self.given_temperature(self.places)
        self.heat = None
        if problem.heat:
            from caffe_fem.transport.heat import HeatBalance

            self.heat = HeatBalance(
                domain, problem.heat, ice, self.stokes.velocity, self._mesh_velocity, problem.solver
            )
            self.heat.set_initial(self._initial_temperature)
        self.log_enhancement = np.zeros((points.cells, points.count))
        self.log_enhancement_range = log_enhancement_of(
            np.array([0.0, 2.5]), ice.enhancement_max, ice.enhancement_min
        )
        self.deformability = np.ones_like(self.log_enhancement)
        self.age = np.zeros((points.owned, points.count))
        self.oldest_at_start = 0.0
        self.unsettled = ""  # the inner solve that fell short in the last step, if any

    @property
    def is_coupled(self) -> bool:
        return self.problem.fabric.model != "isotropic" or self.heat is not None

    @property
    def surface_state(self) -> Array | None:
        """None if the mesh is as it was built."""
        return self.surface.state() if self.surface else self._inherited_surface

    @property
    def applied_log_enhancement(self) -> Array:
        return self.log_enhancement * self.problem.fabric.feedback

    def picard_step(self, accuracy: float, step: ImplicitStep | None, held: bool) -> None:
        """Replace `log_enhancement` and `temperature` by what they lead to.

        That is in the steady state, or after `step`, or with the fabric and the heat `held`.
        """
        self.unsettled = ""
        if step and self.surface:
            self.move_surface(step.start["surface"], step.length)
        self.solve_velocity(accuracy)
        if step and self.surface:
            with self.timed("surface"):
                # It takes the snowfall half a step after the time that it is given.
                self.surface.advance(step.length, step.time - step.length / 2)
                self._follow_mesh()
        if not self.is_coupled:
            return
        self.poll()
        gradient = self.driving.gradient(self.stokes.velocity)
        viscosity = self.viscosity(gradient)
        if self.heat and not held:
            with self.timed("heat"):
                self._solve_heat(self.heat, gradient, viscosity, step)
        if self.problem.fabric.model != "isotropic":
            with self.timed("fabric"):
                if not held:
                    self._carry_fabric(gradient, viscosity, accuracy, step)
                self.update_enhancement(gradient, viscosity)

    def solve_velocity(self, accuracy: float) -> None:
        with self.timed("flow"):
            if not self.heat:
                self.temperature = self.given_temperature(self.places)
            self.stokes.set_softness(self._softness()[:, self.points.count :])
            reports = [self.stokes.solve(min(5 * accuracy, 0.03), poll=self.poll)]
            if self.domain.periodic and self.problem.fabric.evolves and not self.problem.time:
                # Ice that goes round for ever answers to the faintest strain, and so to the
                # solver's error too. Round-off may keep this from its goal, which is no failure.
                reports.append(self.stokes.solve(max(1e-4 * accuracy, 1e-10), max_steps=6))
        for report in reports:
            self.counts.update(newton=report.newton_steps, krylov=report.krylov_iterations)
        if not reports[0].converged:
            self.unsettled = "velocity"

    def update_enhancement(self, gradient: Array, viscosity: Array) -> None:
        ice = self.problem.ice
        stress = self.driving.stress(gradient, viscosity)
        self.deformability = self.fabric.deformability(stress * self._is_strained(gradient))
        require_finite(self.points, self.deformability, "deformability")
        self.log_enhancement = log_enhancement_of(
            self.deformability, ice.enhancement_max, ice.enhancement_min
        )
        if self.problem.fabric.evolves:
            self.log_enhancement = limited(self.log_enhancement)

    def viscosity(self, gradient: Array) -> Array:
        softness = self._softness()[:, : self.points.count]
        return physics.viscosity(symmetric(gradient), softness, exponent=self.problem.ice.exponent)

    def advection(self) -> Advection:
        boundaries = self.stokes.boundaries
        closed = closed_faces(self.domain, self.faces, boundaries, self._accumulation, self.time)
        return self.faces.advection(self.stokes.velocity, closed, self._mesh_velocity)

    def set_time(self, now: float) -> None:
        self.time = now
        self.stokes.update(now)

    def move_surface(self, state: Array, step: float = 0.0) -> None:
        """Put the surface back to a state. The velocity then anticipates its motion over `step`."""
        with self.timed("surface"):
            # A run whose surface stays may yet start from one whose surface moved.
            surface = self.surface or self._moving_surface(0.0)
            surface.restore(state)
            self._inherited_surface = state
            if self.surface:
                self.stokes.set_surface_step(step)
            self.stokes.update(self.time)
            if not step:
                self._follow_mesh()

    def check_fields(self) -> None:
        """Evaluate the fields that only a solve would, at a typical strain rate."""
        self._softness()
        at = self.domain.variables(self.points.reference)
        at["T"] = self.temperature[:, : self.points.count]
        if self.problem.fabric.evolves:
            shear = np.broadcast_to(1e-4 * np.eye(3, k=2), (*at["T"].shape, 3, 3))
            self.fabric.coefficients(shear, at)
        if self.heat:
            self.heat.solve(np.zeros((self.points.cells, len(self.heat.heating_points))))

    def overburden(self, depth: Array) -> Array:
        return ice_state.overburden(self.problem.ice, depth, self.domain.tilt)

    def given_temperature(self, reference: Array) -> Array:
        at = self.domain.variables(reference, self.time)
        with together(self.comm):
            return ice_state.given_temperature(self.problem.ice, at, self.overburden(at["depth"]))

    def read_temperature(self, heat: HeatBalance) -> None:
        pressure = self.overburden(self.domain.variables(self.places)["depth"])
        self.temperature = physics.homologous_temperature(heat.at(self.places), pressure)

    @contextmanager
    def timed(self, part: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[part] += time.perf_counter() - start

    def _initial_temperature(self, at: Variables) -> Array:
        pressure = self.overburden(at["depth"])
        homologous = ice_state.given_temperature(self.problem.ice, at, pressure)
        return ice_state.in_situ_temperature(homologous, pressure)

    def _is_strained(self, gradient: Array) -> bool:
        """False at rest and in rigid motion, where the stress's direction is only round-off."""
        points = self.points
        rate = points.mean(physics.effective_strain_rate(symmetric(gradient)) ** 2) ** 0.5
        speed = points.mean(np.sum(points.values(self.stokes.velocity) ** 2, axis=-1)) ** 0.5
        return not rate < STRAIN_RATE_FLOOR + 1e-8 * speed / self.domain.mean_thickness

    def _moving_surface(self, accumulation: Field) -> MovingSurface:
        from caffe_fem.transport.surface.moving import MovingSurface

        return MovingSurface(self.domain, self.stokes.velocity, accumulation)

    def _follow_mesh(self) -> None:
        self.points.update()
        self.driving.update()

    def _softness(self) -> Array:
        """E times Glen's factor times A, at `places`."""
        ice, at = self.problem.ice, self.domain.variables(self.places, self.time)
        with together(self.comm):
            isotropic = ice_state.isotropic_softness(ice, at, self.temperature)
        log_enhancement = self.points.interpolate(self.applied_log_enhancement, self.places)
        return isotropic * np.exp(np.clip(log_enhancement, *self.log_enhancement_range))

    def _solve_heat(
        self, heat: HeatBalance, gradient: Array, viscosity: Array, step: ImplicitStep | None
    ) -> None:
        heating = 4 * viscosity * physics.effective_strain_rate(symmetric(gradient)) ** 2
        heating = self.points.interpolate(heating, heat.heating_points)
        heat.solve(heating, step.length if step else None, self.time)
        self.read_temperature(heat)
        require_finite(self.points, self.temperature, "temperature")

    def _carry_fabric(
        self, gradient: Array, viscosity: Array, accuracy: float, step: ImplicitStep | None
    ) -> None:
        at = self.domain.variables(self.points.reference, self.time)
        if not self.problem.fabric.evolves:
            if step:  # a prescribed fabric may depend on time, and on depth
                self.fabric.reset(at)
            return
        at["T"] = self.temperature[:, : self.points.count]
        error = self.fabric.advance(
            self.advection(),
            self.driving.seen_by_fabric(gradient, viscosity),
            at,
            accuracy,
            (step.length, step.start["fabric"]) if step else None,
        )
        require_finite(self.points, self.fabric.values, "fabric")
        if not error <= 5 * accuracy:
            self.unsettled = self.unsettled or "fabric"
