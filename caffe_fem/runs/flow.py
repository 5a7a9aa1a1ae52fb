"""Run a flow into a folder. Only solving needs DOLFINx."""

from dataclasses import replace

from caffe_fem.case.loading import stored_output
from caffe_fem.case.output import LongitudeLatitude
from caffe_fem.messages import about
from caffe_fem.parameters.output import Output
from caffe_fem.parameters.problems import FlowProblem
from caffe_fem.results.fields import StoredFields
from caffe_fem.results.flow import draw_flow
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.summary import Outcome, read_summary
from caffe_fem.runs.context import RunContext


def solve(problem: FlowProblem, context: RunContext) -> Outcome:
    """Collective."""
    from caffe_fem.runs.recording import RecordedFlow

    return RecordedFlow(problem, context).run()


def redraw(folder: OutputFolder) -> None:
    draw_flow(folder, placed_output(folder))


def placed_output(folder: OutputFolder) -> Output:
    """That of the stored case, with its cores in metres."""
    output = stored_output(folder.path)
    crs, dimension = read_summary(folder.path).get("crs"), StoredFields(folder.path).dimension
    with about("output.cores"):
        cores = [
            at.on_map(crs, dimension) if isinstance(at, LongitudeLatitude) else at
            for at in output.cores
        ]
    return replace(output, cores=tuple(cores))
