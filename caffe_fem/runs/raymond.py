"""The demo `raymond`: one flow case, with and without the fabric's feedback."""

from dataclasses import replace
from pathlib import Path

from caffe_fem import __version__
from caffe_fem.case.loading import stored_output
from caffe_fem.parallel import together
from caffe_fem.parameters.problems import FlowProblem
from caffe_fem.results.flow import draw_flow, draw_isochrone_comparison
from caffe_fem.results.folder import OutputFolder
from caffe_fem.runs.context import Outcome, RunContext
from caffe_fem.runs.stored_runs import SUMMARY_FORMAT

_TWIN = "no-feedback"


def run_raymond(problem: FlowProblem, context: RunContext) -> Outcome:
    """The case itself fills the folder, and its twin a folder inside. Collective."""
    from caffe_fem.runs.flow import run_flow

    outcome = run_flow(problem, context)
    if outcome.interrupted:
        return outcome
    passive = replace(problem, fabric=replace(problem.fabric, feedback=False))
    with OutputFolder(context.folder.path / _TWIN, context.comm) as folder:
        folder.start_run("flow", None, resume=context.resume)
        twin = run_flow(passive, replace(context, folder=folder, figures=False))
        status = "converged" if twin.converged else "not converged"
        summary = {"format": SUMMARY_FORMAT, "version": __version__, "kind": "flow"}
        summary |= {"status": status, "converged": twin.converged, "iterations": twin.iterations}
        with together(context.comm):
            if not twin.interrupted:
                folder.write_json("summary.json", summary | twin.details)
    with together(context.comm):
        if context.figures and context.folder.is_writer and not twin.interrupted:
            _compare(context.folder)
    return replace(
        outcome,
        converged=outcome.converged and twin.converged,
        advice=outcome.advice or twin.advice,
        interrupted=twin.interrupted,
    )


def redraw(path: Path) -> None:
    output = stored_output(path)
    with OutputFolder(path) as folder:
        draw_flow(folder, output.measured, output.cores, output.reference)
        _compare(folder)


def _compare(folder: OutputFolder) -> None:
    runs = {"with the fabric's feedback": folder.path, "without it (E = 1)": folder.path / _TWIN}
    draw_isochrone_comparison(folder, runs)
