"""A `Flow` that keeps its checkpoints and its time series in a run's folder."""

import math
import time

from mpi4py import MPI

from caffe_fem.errors import CaffeError, InputError
from caffe_fem.flow.flow import Flow, meshed
from caffe_fem.flow.simulation import Observer
from caffe_fem.flow.snapshot import snapshot_of, with_whole_fabric
from caffe_fem.messages import note
from caffe_fem.parameters.problems import FlowProblem
from caffe_fem.progress import Step
from caffe_fem.results.checkpoint import read_checkpoint
from caffe_fem.results.fields import write_fields
from caffe_fem.results.paraview import TimeSeries
from caffe_fem.results.summary import Outcome
from caffe_fem.runs.context import RunContext


class _Stopped(Exception):
    """Raised on all ranks, after a checkpoint, when one was asked to stop."""


class RecordedFlow(Flow, Observer):
    """Collective."""

    _solves_once = True

    def __init__(self, problem: FlowProblem, context: RunContext) -> None:
        self._context, self._span, self._begun = context, problem.time, time.monotonic()
        self._set_up(problem, meshed(problem, context.folder.comm), context.case)

    def _make_functions(self) -> None:
        """No script is there to read them, and a4 alone takes 81 numbers at each point."""

    def run(self) -> Outcome:
        context, simulation = self._context, self._simulation
        if not (context.resume and self._resume()) and context.start_from:
            stored = read_checkpoint(
                context.start_from, self._comm, *self._coupling.domain.identity
            )
            if stored is None:
                raise InputError(
                    f"--start-from: {context.start_from} holds no checkpoint. Name the output "
                    "folder of a flow run"
                )
            simulation.start_from(stored[0], stored[1]["fabric"])
            self._was_started = True
        if self._span:
            resume_time = self.time if simulation.history else None
            self._series = TimeSeries(context.folder, self._comm, resume_time)
        self._last_checkpoint = self._last_poll = time.monotonic()
        self._longest_wait = 0.0
        try:
            self._solve(self._span, self)
        except _Stopped:
            try:
                self._write_reached_state()
            except CaffeError as error:  # the checkpoint is safe, and matters more
                note(f"The interrupted run can be resumed, but not drilled. {error}")
            advice, seconds = "Run it again with --resume to go on.", dict(self._coupling.seconds)
            return Outcome(False, simulation.iterations, seconds, {}, advice, "interrupted")
        return self._write_results(context.folder, context.figures)

    def _write_reached_state(self) -> None:
        """So that an interrupted run can be drilled."""
        flow, history = self._coupling, self._simulation.history
        if (snapshot := self._snapshot) is None:  # else only the error bars were still to come
            if history:  # the step that was under way is void
                flow.time = history.clock.time
                flow.restore(history.now)
                # The state lacks what follows from it, such as the stress and the deformability.
                accuracy = flow.problem.solver.tolerance
                flow.picard_step(accuracy, step=None, held=True, poll=lambda: None)
            snapshot = snapshot_of(self._simulation, converged=history is not None)
        snapshot.attributes.update(interrupted=True, firn_air=self._output.firn_air)
        write_fields(self._context.folder, self._comm, with_whole_fabric(snapshot, flow))

    def _resume(self) -> bool:
        folder, span = self._context.folder.path, self._span
        stored = read_checkpoint(folder, self._comm, *self._coupling.domain.identity)
        if stored is None:
            note("There is no checkpoint to resume yet, so the run starts from the beginning.")
            return False
        arrays, attributes = stored
        # A script may have advanced the flow of a steady case.
        if attributes["case"] != self._digest or ("clock" in attributes and not span):
            raise InputError(
                f"--resume: the checkpoint in {folder} is from a case with other parameters. To "
                f"go on from it with these, use --start-from {folder} and another output folder"
            )
        reached = attributes.get("clock", {}).get("time", self.time)
        if span and reached > span.end:
            raise InputError(
                f"time.end: the checkpoint is already at {reached:g} years. Give a later end, or "
                "leave out --resume"
            )
        self._simulation.resume(arrays, attributes)
        self._was_started = attributes.get("was_started", False)
        place = f"{reached:g} years" if span else f"Picard step {self._simulation.iterations}"
        note(f"Resumed from the checkpoint at {place}.")
        return True

    def progress(self, step: Step) -> None:
        self._context.progress(step)

    def poll(self) -> None:
        solver, now = self._coupling.problem.solver, time.monotonic()
        self._longest_wait, self._last_poll = max(self._longest_wait, now - self._last_poll), now
        # There may be no further chance to stop in time. A wait includes any checkpoint in it.
        is_late = now - self._begun + 2 * self._longest_wait > (solver.wall_time or math.inf)
        must_stop = self._context.stop_requested() or is_late
        is_due = now - self._last_checkpoint >= solver.checkpoint_every
        urgency = self._comm.allreduce(2 if must_stop else is_due, MPI.MAX)
        if urgency:
            self.keep()
        if urgency == 2:
            raise _Stopped

    def frame(self) -> None:
        with self._coupling.timed("writing"):
            self._series.append(snapshot_of(self._simulation, converged=True))

    def keep(self) -> None:
        self._write_checkpoint(self._context.folder)
        self._last_checkpoint = time.monotonic()
