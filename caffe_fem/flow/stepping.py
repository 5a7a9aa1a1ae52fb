"""Flow in time: the two-step backward difference formula, with a step chosen from its error.

Each step is one implicit solve from a blend of the last two states, for the fabric, the age, the
heat and the surface alike, and within it the Picard loop converges.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from caffe_fem import physics
from caffe_fem.flow import picard
from caffe_fem.flow.coupling import CoupledFlow, ImplicitStep
from caffe_fem.flow.state import State, restore, state_of
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.problems import Time
from caffe_fem.sphere import moments
from caffe_fem.transport.age import stepped_age
from caffe_fem.transport.fabric.gradients import symmetric

_CARRIED = ("fabric", "age", "heat", "surface")
_MOST_GROWTH = 2.0  # the formula is stable up to 1 + sqrt(2)
_MOST_RETRIES = 8
_PICARD_PATIENCE = 25  # steps, after which a shorter time step is the better bet
# How far a step may land from the straight line through the last two, as root mean squares.
_A2_BEND = 1e-3
_TEMPERATURE_BEND = 0.03  # K
_AGE_BEND = 1e-3  # of the run's length
_SURFACE_BEND = 2e-2  # of the surface's travel since the start


@dataclass
class Clock:
    time: float = 0.0
    last_step: float = 0.0
    next_step: float = 0.0
    steps: int = 0
    rejected: int = 0
    oldest_at_start: float = 0.0
    first_change: float = 1.0  # of the last step's Picard loop


class Evolution:
    """`now` and `before` are accepted states, whatever the flow is in the middle of."""

    def __init__(self, flow: CoupledFlow, span: Time) -> None:
        self.flow = flow
        self.span = span
        self.interval = span.output_every or span.end / 10
        self.clock = Clock()
        self.now: State = {}
        self.before: State = {}
        self.first_surface: Array | None = None

    def begin(self, report: Callable[[float], None]) -> bool:
        """Find the velocity that goes with the initial state."""
        flow = self.flow
        converged = self.settle(report)
        self.now = state_of(flow)
        oldest = flow.comm.allreduce(float(self.now["age"].max(initial=0)), op=max)
        self.clock.oldest_at_start = flow.oldest_at_start = oldest
        self.first_surface = self.now.get("surface")
        gradient = flow.driving.gradient(flow.stokes.velocity)
        rate = flow.points.mean(physics.effective_strain_rate(symmetric(gradient)) ** 2) ** 0.5
        limits = [self.span.end / 200, 0.02 / max(rate, 1e-30)]
        if flow.surface:  # a tenth of the time in which the fastest surface wave decays
            viscosity = math.exp(flow.points.mean(np.log(flow.viscosity(gradient))))
            limits.append(viscosity / (flow.problem.ice.weight * flow.domain.mean_thickness))
        self.clock.next_step = min(limits)
        return converged

    def settle(self, report: Callable[[float], None]) -> bool:
        """Solve for the velocity and E of the present instant, with all else held."""
        if self.flow.surface:
            self.flow.move_surface(self.flow.surface.state())
        return picard.iterate(self.flow, report, self.flow.problem.solver.max_iterations, held=True)

    @property
    def is_at_output(self) -> bool:
        outputs = self.clock.time / self.interval
        return self.clock.time >= self.span.end or abs(outputs - round(outputs)) < 1e-9

    def next_output(self) -> float:
        due = (math.floor(self.clock.time / self.interval + 1e-9) + 1) * self.interval
        return due if due < self.span.end * (1 - 1e-9) else self.span.end

    def advance(self, report: Callable[[float], None]) -> bool:
        """Take one step towards the next output. If none converges, stay and return False."""
        clock, automatic = self.clock, self.span.step is None
        for _ in range(_MOST_RETRIES if automatic else 1):
            target = self.next_output()
            wanted = self.span.step or min(clock.next_step, self.span.end / 20)
            if clock.last_step:
                wanted = min(wanted, _MOST_GROWTH * clock.last_step)
            elif not automatic:  # the first step is only of first order
                wanted /= 4
            count = math.ceil((target - clock.time) / wanted - 1e-9)
            length = (target - clock.time) / count
            time = target if count == 1 else clock.time + length
            converged, error = self._attempt(time, length, report)
            if converged and (error < 4 or not automatic):
                self.before, self.now = self.now, state_of(self.flow)
                clock.time, clock.last_step, clock.steps = time, length, clock.steps + 1
                clock.next_step = length * min(_MOST_GROWTH, 0.9 / max(error, 1e-6) ** 0.5)
                return True
            clock.next_step = length * (max(0.2, 0.8 / error**0.5) if converged else 0.25)
            clock.rejected += 1
        self.rewind()
        return False

    def rewind(self) -> None:
        """Put the flow in the last accepted state."""
        self.flow.oldest_at_start = self.clock.oldest_at_start
        self.flow.set_time(self.clock.time)
        restore(self.flow, self.now)

    def _attempt(
        self, time: float, length: float, report: Callable[[float], None]
    ) -> tuple[bool, float]:
        flow, clock = self.flow, self.clock
        ratio = length / clock.last_step if clock.last_step else 0.0
        flow.set_time(time)
        guess = self._extrapolated(ratio, [name for name in self.now if name != "surface"])
        restore(flow, guess)
        del guess
        expected = self._watched()
        step = self._implicit_step(time, length, ratio)
        if flow.surface and self._halves_thickness(step.start):
            step = self._implicit_step(time, length, 0.0)
        start = step.start
        if flow.heat:
            flow.heat.restore(start["heat"])
        changes: list[float] = []

        def record(change: float) -> None:
            changes.append(change)
            report(change)

        most = flow.problem.solver.max_iterations
        most = most if self.span.step else min(most, _PICARD_PATIENCE)
        if not picard.iterate(flow, record, most, step, clock.first_change):
            return False, math.inf
        clock.first_change = changes[0]
        with flow.timed("age"):
            advection = flow.advection()
            flow.age = stepped_age(flow.points, advection, flow.priority, step.length, start["age"])
        return True, self._error(expected, ratio) if ratio else 0.0

    def _implicit_step(self, time: float, length: float, ratio: float) -> ImplicitStep:
        """With a ratio of 0 to the last step, this is backward Euler."""
        start = self._extrapolated(ratio**2 / (1 + 2 * ratio), _CARRIED)
        return ImplicitStep(time, length * (1 + ratio) / (1 + 2 * ratio), start)

    def _halves_thickness(self, start: State) -> bool:
        """A surface that has just met the bed must not be extrapolated through it."""
        domain = self.flow.domain
        bed = domain.at_nodes(domain.bed)[: domain.owned_cells]
        blended, now = (_heights(state["surface"]) - bed for state in (start, self.now))
        return bool(self.flow.comm.allreduce(int(np.any(blended < now / 2 - 1e-9))))

    def _extrapolated(self, share: float, names: tuple[str, ...] | list[str]) -> State:
        before = self.before or self.now
        return {
            name: self.now[name] + share * (self.now[name] - before[name])
            for name in names
            if name in self.now
        }

    def _watched(self) -> list[Array]:
        """The fields whose error sets the step, each in units of its tolerance."""
        flow = self.flow
        watched = [np.minimum(flow.age, self.span.end)[..., None] / (_AGE_BEND * self.span.end)]
        if flow.problem.fabric.evolves:
            watched.append(moments.pack(moments.a2_of(flow.fabric.moments())) / _A2_BEND)
        if flow.heat:
            watched.append(flow.temperature[:, : flow.points.count, None] / _TEMPERATURE_BEND)
        return watched

    def _error(self, expected: list[Array], ratio: float) -> float:
        flow = self.flow
        squares = [
            flow.points.mean(np.max((found - guess) ** 2, axis=-1))
            for found, guess in zip(self._watched(), expected, strict=True)
        ]
        if flow.surface and self.first_surface is not None:
            surface = flow.surface.state()
            bend, travel = (
                flow.points.mean(np.mean(_heights(surface - other) ** 2, axis=1, keepdims=True))
                for other in (self._extrapolated(ratio, ["surface"])["surface"], self.first_surface)
            )
            floor = 1e-6 * flow.domain.mean_thickness
            squares.append(bend / (_SURFACE_BEND * travel**0.5 + floor) ** 2)
        return max(squares) ** 0.5


def _heights(surface_state: Array) -> Array:
    return np.hsplit(surface_state, 2)[0]
