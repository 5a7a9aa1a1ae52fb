"""The demo `raymond`: one flow case, with and without the fabric's feedback."""

import time
from dataclasses import replace

from caffe_fem.parallel import together
from caffe_fem.parameters.problems import FlowProblem
from caffe_fem.results.flow import draw_isochrone_comparison
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.summary import Outcome
from caffe_fem.runs import flow
from caffe_fem.runs.context import RunContext

_TWIN = "no-feedback"


def solve(problem: FlowProblem, context: RunContext) -> Outcome:
    """The case itself fills the folder, and its twin a folder inside. Collective."""
    outcome, comm, started = flow.solve(problem, context), context.folder.comm, time.perf_counter()
    assert comm is not None
    if outcome.status:
        return outcome
    passive = replace(problem, fabric=replace(problem.fabric, feedback=False))
    with OutputFolder(context.folder.path / _TWIN, comm) as folder:
        folder.start_run("flow", None, resume=context.resume)
        twin = flow.solve(passive, replace(context, folder=folder, figures=False))
        with together(comm):
            if not twin.status:
                folder.write_json("summary.json", twin.summary("flow", comm.size, started, []))
    with together(comm):
        if context.figures and context.folder.is_writer and not twin.status:
            _compare(context.folder)
    converged, advice = outcome.converged and twin.converged, outcome.advice or twin.advice
    return replace(outcome, converged=converged, advice=advice, status=twin.status)


def redraw(folder: OutputFolder) -> None:
    flow.redraw(folder)
    _compare(folder)


def _compare(folder: OutputFolder) -> None:
    runs = {"with the fabric's feedback": folder.path, "without it (E = 1)": folder.path / _TWIN}
    draw_isochrone_comparison(folder, runs)
