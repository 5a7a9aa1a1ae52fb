"""The demo `raymond`: one flow case, with and without the fabric's feedback."""

from caffe_fem.parameters.problems import FlowProblem
from caffe_fem.results.flow import draw_isochrone_comparison
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.summary import Outcome
from caffe_fem.runs import flow
from caffe_fem.runs.context import RunContext
from caffe_fem.runs.twins import solve_with_twins, without_feedback

_TWIN = "no-feedback"


def solve(problem: FlowProblem, context: RunContext) -> Outcome:
    return solve_with_twins(problem, {_TWIN: without_feedback(problem)}, context, _compare)


def redraw(folder: OutputFolder) -> None:
    flow.redraw(folder)
    _compare(folder)


def _compare(folder: OutputFolder) -> None:
    runs = {"with the fabric's feedback": folder.path, "without it (E = 1)": folder.path / _TWIN}
    draw_isochrone_comparison(folder, runs)
