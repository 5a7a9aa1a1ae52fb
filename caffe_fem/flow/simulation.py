"""A coupled flow on its way to the steady state, or through time."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from caffe_fem import physics
from caffe_fem.errors import InputError
from caffe_fem.flow import picard
from caffe_fem.flow.coarse_start import start_from_coarser
from caffe_fem.flow.coupling import Coupling
from caffe_fem.flow.events import event_times
from caffe_fem.flow.open_sides import note_long_step
from caffe_fem.flow.steady_start import settle
from caffe_fem.flow.stepping import Clock, History, copied, step_error, watched
from caffe_fem.messages import note
from caffe_fem.parameters.problems import Time
from caffe_fem.progress import Step
from caffe_fem.transport.carried import ImplicitStep, State

_BEFORE = "before_"
_PICARD_PATIENCE = 25  # steps, after which a shorter time step is the better bet


class Observer:
    """Whoever watches a simulation. All ranks make each call."""

    def progress(self, step: Step) -> None:
        pass

    def poll(self) -> None:
        """The simulation could be stored or stopped here."""

    def frame(self) -> None:
        """The flow is at an output time."""

    def keep(self) -> None:
        """The state is worth a checkpoint."""


class Simulation:
    """`span` is that of the latest run, and None if that was steady. Collective."""

    def __init__(self, flow: Coupling) -> None:
        self.flow = flow
        self.span: Time | None = None
        self.restart()
        self._observer = Observer()

    def restart(self) -> None:
        """Forget how the present state came about."""
        self.history: History | None = None
        self.convergence: dict[str, list] = {}
        self._first_surface = np.zeros(0)
        self._oldest_at_zero = 0.0  # the age that the oldest ice had, or would have had, at t = 0
        self._forecast = picard.Forecast()

    @property
    def iterations(self) -> int:
        return len(self.convergence.get("iteration", ()))

    @property
    def oldest(self) -> float | None:
        """That any ice can be, in a run in time."""
        return self._oldest_at_zero + self.flow.time if self.span else None

    def run(self, span: Time | None, observer: Observer) -> bool:
        """Return whether it converged."""
        self.span, self._observer = span, observer
        try:
            converged = self._evolve(span) if span else self._find_steady()
            observer.keep()
        finally:
            self._observer = Observer()
        return converged

    def checkpoint(self) -> tuple[State, dict[str, Any]]:
        attributes = {"convergence": self.convergence, "fabric": self.flow.fabric.layout}
        if not (history := self.history):
            return self.flow.state(), attributes
        arrays = history.now | {_BEFORE + name: values for name, values in history.before.items()}
        if "surface" in arrays:
            arrays["first_surface"] = self._first_surface
        more = {"oldest_at_start": self._oldest_at_zero, **asdict(self._forecast)}
        return arrays, attributes | {"clock": asdict(history.clock) | more}

    def resume(self, arrays: State, attributes: dict[str, Any]) -> None:
        if ("time" in attributes["convergence"]) == bool(self.flow.problem.time):
            self.convergence = attributes["convergence"]
        if not attributes["fabric"]["mirrored"]:
            self.flow.fabric.unmirror()
        if clock := attributes.get("clock"):
            self._oldest_at_zero = clock.pop("oldest_at_start")
            self._forecast = picard.Forecast(
                clock.pop("first_change"), clock.pop("contraction", 1.0)
            )
            self._first_surface = arrays.pop("first_surface", self._first_surface)
            before = {n.removeprefix(_BEFORE): arrays.pop(n) for n in list(arrays) if _BEFORE in n}
            newer = copied(self.flow.state())  # what an earlier release did not carry
            self.history = History(Clock(**clock), newer | arrays, before and newer | before)
            self.flow.time = self.history.clock.time
        self.flow.restore(arrays)

    def start_from(self, arrays: State, layout: dict[str, Any]) -> None:
        """Begin with another run's state, though its parameters may differ."""
        flow, fabric = self.flow, self.flow.fabric
        fits = fabric.model.evolves and "fabric" in arrays and layout == fabric.layout
        if fabric.model.evolves and not fits:
            if flow.problem.time and "fabric" in arrays:
                raise InputError(
                    f"--start-from: that run's fabric is stored as {described(layout)}, but this "
                    f"case needs {described(fabric.layout)}. Give both the same fabric.model and "
                    "fabric.refinement"
                )
            note(
                "The run to start from has another kind of fabric, so this one starts from "
                "fabric.a2."
            )
        flow.restore(
            {name: values for name, values in arrays.items() if fits or "fabric" not in name}
        )
        if not fits:  # it may depend on the depth below a surface that has moved
            fabric.fill(fabric.model.a2, flow.time)

    def _find_steady(self) -> bool:
        expected = start_from_coarser(self.flow, self._observer.poll)
        expected = min([expected, *self.convergence.get("change", [])[-1:]])
        converged = self._iterate(expected_change=expected)
        self.flow.advance_passive()
        return converged

    def _evolve(self, span: Time) -> bool:
        flow, interval = self.flow, span.output_interval

        def outputs_passed() -> float:
            return (flow.time - span.start) / interval

        def is_at_output() -> bool:
            return flow.time >= span.end or abs((outputs_passed() + 0.5) % 1 - 0.5) < 1e-9

        is_new = not self.history and flow.time == span.start
        if is_new and span.initial == "steady" and not self._start_steady():
            return False
        # A checkpoint may have come just before this frame.
        if not self.history or is_at_output():
            converged = self._iterate(held=True)
            self.history = self.history or self._first_history()
            if not converged:
                return False
            self._observer.frame()
        history, slack, is_told = self.history, 1e-9 * span.length, False
        events = np.append(event_times(flow.problem, flow.domain, span), math.inf)
        while history.clock.time < span.end:
            history.clock.next_step = history.clock.next_step or self._first_step(span)
            due = span.start + (math.floor(outputs_passed() + 1e-9) + 1) * interval
            target = due if due < span.end - slack else span.end
            if (event := float(events[events.searchsorted(flow.time + slack)])) < target - slack:
                target = event
            if not history.advance(self, target, span.step or span.length / 20, bool(span.step)):
                failure, flow.time = flow.unsettled, history.clock.time
                flow.restore(history.now)
                most = flow.problem.solver.max_iterations
                picard.iterate(flow, lambda change: None, self._observer.poll, most, held=True)
                flow.unsettled = failure
                return False
            if is_at_output():
                # A step's velocity belongs to the mesh before it moved.
                stepped = flow.stokes.velocity.x.array.copy()
                if flow.surface and not self._iterate(held=True):
                    return False
                if flow.surface and not is_told:
                    is_told = note_long_step(
                        flow, stepped, history.clock.last_step, self._wave_time
                    )
                self._observer.frame()
            self._observer.poll()
        return True

    def _start_steady(self) -> bool:
        flow = self.flow
        if not flow.surface:
            return self._find_steady()
        if not (self._iterate(held=True) and settle(flow, 10 * self._wave_time(), self._iterate)):
            return False
        flow.advance(flow.motion(), passive=True)
        return True

    def _first_history(self) -> History:
        flow, now = self.flow, copied(self.flow.state())
        self._oldest_at_zero = flow.age.greatest() - flow.time
        self._first_surface = now.get("surface", self._first_surface)
        return History(Clock(time=flow.time), now)

    def _first_step(self, span: Time) -> float:
        flow, motion = self.flow, self.flow.motion()
        rate = flow.points.mean(physics.effective_strain_rate(motion.strain_rate) ** 2) ** 0.5
        limits = [(span.end - flow.time) / 200, 0.02 / max(rate, 1e-30)]
        return min(*limits, self._wave_time() if flow.surface else math.inf)

    def _wave_time(self) -> float:
        """A tenth of the time in which the fastest wave on the surface decays."""
        flow = self.flow
        viscosity = math.exp(flow.points.mean(np.log(flow.motion().viscosity)))
        return viscosity / (flow.problem.ice.weight * flow.domain.mean_thickness)

    def _iterate(self, most_steps: int | None = None, **options: Any) -> bool:
        most_steps = most_steps or self.flow.problem.solver.max_iterations
        return picard.iterate(self.flow, self._report, self._observer.poll, most_steps, **options)

    def _report(self, change: float) -> None:
        now = self.flow.time if self.span else None
        row = {"iteration": self.iterations + 1, "change": change, "time": now}
        for name, value in row.items():
            if value is not None:
                self.convergence.setdefault(name, []).append(value)
        self._observer.progress(Step(self.iterations, change, now))

    # What `History` asks of the system that it steps.

    def state(self) -> State:
        return self.flow.state()

    def expect(self, guess: State, time: float) -> None:
        assert self.span
        self._expected_surface = guess.pop("surface", self._first_surface)  # the step moves it
        self.flow.time = time
        self.flow.restore(guess)
        self._expected = watched(self.flow.carried, self.span.length)

    def admits(self, start: State) -> bool:
        """A surface that has just met the bed must not be extrapolated through it."""
        assert self.history
        surface, now = self.flow.surface, self.history.now
        return not (surface and surface.halves_thickness(now["surface"], start["surface"]))

    def attempt(self, step: ImplicitStep) -> float:
        assert self.span
        flow, first = self.flow, self.iterations
        most = None if self.span.step else min(flow.problem.solver.max_iterations, _PICARD_PATIENCE)
        forecast = self._forecast
        hints = {
            "expected_change": forecast.first_change,
            "forecast": None if self.span.step else forecast,
        }
        if not self._iterate(most, step=step, **hints):
            forecast.contraction = 1.0
            return math.inf
        forecast.learn(self.convergence["change"][first:])
        flow.advance_passive(step)
        error = step_error(self._expected, self.span.length)
        if flow.surface:
            return max(error, flow.surface.step_error(self._expected_surface, self._first_surface))
        return error


def described(layout: dict[str, Any]) -> str:
    text = f'model "{layout["model"]}"'
    if layout["refinement"] is not None:
        text += f" with refinement {layout['refinement']}"
    return text + (", symmetric in y" if layout["mirrored"] else "")
