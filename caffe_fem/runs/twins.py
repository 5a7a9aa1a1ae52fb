"""For demos that solve one flow case in several variants."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace

from caffe_fem.parallel import together
from caffe_fem.parameters.problems import FlowProblem
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.summary import Outcome
from caffe_fem.runs import flow
from caffe_fem.runs.context import RunContext


def solve_with_twins(
    problem: FlowProblem,
    twins: Mapping[str, FlowProblem],
    context: RunContext,
    compare: Callable[[OutputFolder], None],
) -> Outcome:
    """The case itself fills the folder, and each twin a folder inside. Collective."""
    outcome, comm = flow.solve(problem, context), context.folder.comm
    assert comm is not None
    for name, variant in twins.items():
        if outcome.status:
            break
        started = time.perf_counter()
        with OutputFolder(context.folder.path / name, comm) as folder:
            folder.start_run("flow", None, resume=context.resume)
            twin = flow.solve(variant, replace(context, folder=folder, figures=False))
            with together(comm):
                if not twin.status:
                    folder.write_json("summary.json", twin.summary("flow", comm.size, started, []))
        converged, advice = outcome.converged and twin.converged, outcome.advice or twin.advice
        outcome = replace(outcome, converged=converged, advice=advice, status=twin.status)
    with together(comm):
        if context.figures and context.folder.is_writer and not outcome.status:
            compare(context.folder)
    return outcome


def without_feedback(problem: FlowProblem) -> FlowProblem:
    return replace(problem, fabric=replace(problem.fabric, feedback=False))
