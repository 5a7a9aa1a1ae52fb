"""A flow run from its start, or from a checkpoint, to its end."""

import time
from dataclasses import asdict
from typing import Any, Protocol

from mpi4py import MPI

from caffe_fem.flow import picard
from caffe_fem.flow.coupling import CoupledFlow
from caffe_fem.flow.state import State, fabric_layout, restore, state_of
from caffe_fem.flow.stepping import Clock, Evolution
from caffe_fem.progress import Step
from caffe_fem.transport.age import steady_age

_BEFORE = "before_"


class Observer(Protocol):
    """Whoever watches a simulation. All ranks make each call."""

    def progress(self, step: Step) -> None: ...

    def stop_requested(self) -> bool: ...

    def frame(self) -> None:
        """The flow is at an output time."""

    def checkpoint(self, arrays: State, attributes: dict[str, Any]) -> None: ...


class Stopped(Exception):
    """Raised on all ranks, after a checkpoint, when one was asked to stop."""


class Simulation:
    def __init__(self, flow: CoupledFlow, observer: Observer) -> None:
        self.flow = flow
        self.observer = observer
        self.evolution = Evolution(flow, flow.problem.time) if flow.problem.time else None
        self.convergence: dict[str, list] = {"iteration": [], "change": []}
        if self.evolution:
            self.convergence["time"] = []
        self._last_checkpoint = time.monotonic()
        flow.poll = self._poll

    @property
    def iterations(self) -> int:
        return len(self.convergence["iteration"])

    def resume(self, arrays: State, attributes: dict[str, Any]) -> None:
        self.convergence = attributes["convergence"]
        before = {n.removeprefix(_BEFORE): arrays.pop(n) for n in list(arrays) if _BEFORE in n}
        first_surface = arrays.pop("first_surface", None)
        if self.evolution and "clock" in attributes:
            self.evolution.clock = Clock(**attributes["clock"])
            self.evolution.now, self.evolution.before = arrays, before
            self.evolution.first_surface = first_surface
            self.evolution.rewind()
        else:
            restore(self.flow, arrays)

    def run(self) -> bool:
        """Return whether it converged."""
        try:
            converged = self._evolve(self.evolution) if self.evolution else self._find_steady()
        finally:
            self.flow.poll = lambda: None
        self._checkpoint()
        return converged

    def _find_steady(self) -> bool:
        flow, most = self.flow, self.flow.problem.solver.max_iterations
        converged = picard.iterate(flow, self._report, most, expected_change=self._last_change())
        with flow.timed("age"):
            flow.age = steady_age(flow.points, flow.advection(), flow.priority)
        return converged

    def _evolve(self, evolution: Evolution) -> bool:
        if not evolution.now:
            if not evolution.begin(self._report):
                return False
            self.observer.frame()
        elif evolution.is_at_output:  # the checkpoint may have come just before this frame
            if not evolution.settle(self._report):
                return False
            self.observer.frame()
        while evolution.clock.time < evolution.span.end:
            if not evolution.advance(self._report):
                failure = self.flow.unsettled
                evolution.settle(lambda change: None)
                self.flow.unsettled = failure
                return False
            if evolution.is_at_output:
                # A step's velocity belongs to the mesh before it moved.
                if self.flow.surface and not evolution.settle(self._report):
                    return False
                self.observer.frame()
            self._poll()
        return True

    def _last_change(self) -> float:
        return min([1.0, *self.convergence["change"][-1:]])

    def _report(self, change: float) -> None:
        now = self.flow.time if self.evolution else None
        row = {"iteration": self.iterations + 1, "change": change, "time": now}
        for name, column in self.convergence.items():
            column.append(row[name])
        self.observer.progress(Step(self.iterations, change, now))

    def _poll(self) -> None:
        due = time.monotonic() - self._last_checkpoint >= self.flow.problem.solver.checkpoint_every
        urgency = self.flow.comm.allreduce(2 if self.observer.stop_requested() else due, MPI.MAX)
        if urgency:
            self._checkpoint()
        if urgency == 2:
            raise Stopped

    def _checkpoint(self) -> None:
        evolution = self.evolution
        attributes = {"convergence": self.convergence, "fabric": fabric_layout(self.flow)}
        if evolution and evolution.now:
            arrays = evolution.now | {_BEFORE + n: values for n, values in evolution.before.items()}
            if evolution.first_surface is not None:
                arrays["first_surface"] = evolution.first_surface
            attributes["clock"] = asdict(evolution.clock)
        else:
            arrays = state_of(self.flow, copy=False)
        with self.flow.timed("writing"):
            self.observer.checkpoint(arrays, attributes)
        self._last_checkpoint = time.monotonic()
