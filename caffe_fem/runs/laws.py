"""The demo `laws`: one flow case under the three flow laws, and under Glen's."""

from dataclasses import replace
from functools import partial

from caffe_fem.errors import InputError
from caffe_fem.parameters.output import Output
from caffe_fem.parameters.problems import FlowProblem
from caffe_fem.results.flow import draw_isochrone_comparison
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.summary import Outcome
from caffe_fem.runs import flow
from caffe_fem.runs.context import RunContext
from caffe_fem.runs.twins import solve_with_twins, without_feedback

_TENSOR_LAWS = ("caffe-tensor", "orthotropic")


def solve(problem: FlowProblem, context: RunContext) -> Outcome:
    if problem.ice.flow_law != "caffe":
        raise InputError("ice.flow_law: this demo solves every law; leave the key out")
    twins = {law: replace(problem, ice=replace(problem.ice, flow_law=law)) for law in _TENSOR_LAWS}  # type: ignore[arg-type]
    twins["isotropic"] = without_feedback(twins["caffe-tensor"])  # which needs no smoothing
    return solve_with_twins(problem, twins, context, partial(_compare, context.case.output))


def redraw(folder: OutputFolder) -> None:
    flow.redraw(folder)
    _compare(flow.placed_output(folder), folder)


def _compare(output: Output, folder: OutputFolder) -> None:
    from caffe_fem.results.figures.laws import draw_laws

    runs = {"caffe": folder.path} | {n: folder.path / n for n in (*_TENSOR_LAWS, "isotropic")}
    draw_isochrone_comparison(folder, runs)
    draw_laws(folder, runs, output.cores)
