"""A flow run, from its problem to its folder of results."""

from typing import Any

from mpi4py import MPI

from caffe_fem.errors import InputError
from caffe_fem.flow import diagnosis, memory
from caffe_fem.flow.coupling import CoupledFlow
from caffe_fem.flow.simulation import Simulation, Stopped
from caffe_fem.flow.snapshot import snapshot_of
from caffe_fem.flow.state import State, start_from
from caffe_fem.geometry.build import build_domain
from caffe_fem.messages import note
from caffe_fem.parallel import Comm, together
from caffe_fem.parameters.problems import FlowProblem
from caffe_fem.progress import Step
from caffe_fem.results.checkpoint import read_checkpoint, write_checkpoint
from caffe_fem.results.flow import TimeSeries, draw_flow, write_flow_results
from caffe_fem.runs.context import Outcome, RunContext


def run_flow(problem: FlowProblem, context: RunContext) -> Outcome:
    """Collective."""
    comm = context.comm or MPI.COMM_SELF
    flow = _built(problem, comm)
    recorder = _Recorder(flow, context)
    simulation = Simulation(flow, recorder)
    recorder.prepare(simulation)
    try:
        converged = simulation.run()
    except Stopped:
        advice = "Run it again with --resume to go on."
        return Outcome(False, simulation.iterations, dict(flow.seconds), {}, advice, True)
    with flow.timed("writing"):
        snapshot = snapshot_of(flow, converged)
        write_flow_results(context.folder, comm, snapshot, simulation.convergence)
        del snapshot
    details = diagnosis.details(simulation)
    if context.figures:
        with flow.timed("figures"), together(comm):
            if comm.rank == 0:
                draw_flow(context.folder, context.measured, context.cores, context.reference)
    details["memory"] = memory.report(flow, context.figures)
    advice = "" if converged else diagnosis.advice(simulation)
    return Outcome(converged, simulation.iterations, dict(flow.seconds), details, advice)


def check_flow(problem: FlowProblem, comm: Comm | None) -> dict[str, Any]:
    """Build the problem and evaluate its fields, without solving. Collective."""
    flow = _built(problem, comm or MPI.COMM_SELF)
    flow.check_fields()
    sphere = flow.fabric.representation.sphere
    return {
        "cells": flow.comm.allreduce(flow.points.owned),
        "unknowns": flow.stokes.unknowns,
        "directions": sphere.size if sphere else 0,
        "memory_bytes": memory.expected_bytes_of(flow, ranks=1, figures=True),
    }


def _built(problem: FlowProblem, comm: Comm) -> CoupledFlow:
    memory.require_room(problem, comm)
    domain = build_domain(problem.geometry, comm)
    cells = comm.allreduce(domain.owned_cells)
    memory.require_room_for(problem, domain.cell.name, cells, domain.layer_count, comm)
    return CoupledFlow(problem, domain)


class _Recorder:
    """Keeps a simulation's checkpoints and time series in the output folder."""

    def __init__(self, flow: CoupledFlow, context: RunContext) -> None:
        self._flow = flow
        self._context = context
        self._cells = (flow.domain.fingerprint, flow.domain.cell_ids[: flow.points.owned])
        self._series: TimeSeries | None = None

    def prepare(self, simulation: Simulation) -> None:
        """Resume, or start from another run, if that was asked for."""
        flow, context = self._flow, self._context
        resumed = context.resume and self._resume(simulation)
        if not resumed and context.start_from:
            stored = read_checkpoint(context.start_from, flow.comm, *self._cells)
            if stored is None:
                raise InputError(
                    f"--start-from: {context.start_from} holds no checkpoint. Name the output "
                    "folder of a flow run"
                )
            start_from(flow, stored[0], stored[1]["fabric"])
        if evolution := simulation.evolution:
            resume_time = evolution.clock.time if evolution.now else None
            self._series = TimeSeries(context.folder, flow.comm, resume_time)

    def _resume(self, simulation: Simulation) -> bool:
        folder, span = self._context.folder.path, self._flow.problem.time
        stored = read_checkpoint(folder, self._flow.comm, *self._cells)
        if stored is None:
            note("There is no checkpoint to resume yet, so the run starts from the beginning.")
            return False
        arrays, attributes = stored
        if attributes["case"] != self._context.case_digest:
            raise InputError(
                f"--resume: the checkpoint in {folder} is from a case with other parameters. To "
                f"go on from it with these, use --start-from {folder} and another output folder"
            )
        reached = attributes.get("clock", {}).get("time", 0.0)
        if span and reached > span.end:
            raise InputError(
                f"time.end: the checkpoint is already at {reached:g} years. Give a later end, or "
                "leave out --resume"
            )
        simulation.resume(arrays, attributes)
        place = f"{reached:g} years" if span else f"Picard step {simulation.iterations}"
        note(f"Resumed from the checkpoint at {place}.")
        return True

    def progress(self, step: Step) -> None:
        self._context.progress(step)

    def stop_requested(self) -> bool:
        return self._context.stop_requested()

    def frame(self) -> None:
        if self._series:
            with self._flow.timed("writing"):
                self._series.append(snapshot_of(self._flow, True, whole_fabric=False))

    def checkpoint(self, arrays: State, attributes: dict[str, Any]) -> None:
        attributes = attributes | {"case": self._context.case_digest}
        write_checkpoint(self._context.folder, self._flow.comm, *self._cells, arrays, attributes)
