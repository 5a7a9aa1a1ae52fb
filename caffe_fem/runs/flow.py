"""Run a flow into a folder. Only solving and checking need DOLFINx."""

from typing import Any

from caffe_fem.case.loading import stored_output
from caffe_fem.parallel import Comm
from caffe_fem.parameters.problems import FlowProblem
from caffe_fem.results.flow import draw_flow
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.summary import Outcome
from caffe_fem.runs.context import RunContext


def solve(problem: FlowProblem, context: RunContext) -> Outcome:
    """Collective."""
    from caffe_fem.runs.recording import RecordedFlow

    return RecordedFlow(problem, context).run()


def check(problem: FlowProblem, comm: Comm) -> dict[str, Any]:
    """Build the problem and evaluate its fields, without solving. Collective."""
    from caffe_fem.flow import memory
    from caffe_fem.flow.coupling import Coupling
    from caffe_fem.flow.flow import meshed

    memory.require_room_on(problem, domain := meshed(problem, comm))
    flow = Coupling(problem, domain)
    flow.check_fields()
    sphere = flow.fabric.representation.sphere
    return {
        "cells": comm.allreduce(flow.points.owned),
        "unknowns": flow.stokes.unknowns,
        "directions": sphere.size if sphere else 0,
        "memory_bytes": memory.expected_bytes_of(flow, ranks=1, figures=True),
    }


def redraw(folder: OutputFolder) -> None:
    output = stored_output(folder.path)
    draw_flow(folder, output.measured, output.cores, output.reference)
