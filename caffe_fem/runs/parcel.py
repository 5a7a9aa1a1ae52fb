"""Run a parcel into a folder."""

import time

from caffe_fem.cores.parcels import solve_parcel
from caffe_fem.parameters.problems import ParcelProblem
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.pole_densities import Pictures, read_pictures, write_pictures
from caffe_fem.results.summary import Outcome, fabric_summary
from caffe_fem.results.tables import axis_columns, fabric_columns, stored_table, write_csv
from caffe_fem.runs.context import RunContext


def solve(problem: ParcelProblem, context: RunContext) -> Outcome:
    started = time.perf_counter()
    parcel = solve_parcel(problem)
    history = parcel.history
    table = {
        "time": history.time,
        "strain": history.strain,
        **fabric_columns(history.a2, history.deformability, history.enhancement),
        "negative_mass": history.negative_mass,
    }
    table |= axis_columns(table)
    seconds = {"fabric": time.perf_counter() - started}
    write_csv(context.folder, "history.csv", table)
    write_pictures(context.folder, Pictures(parcel.pictured, parcel.pictures, parcel.sphere))
    if context.figures:
        redraw(context.folder)
    details = fabric_summary(problem.fabric, history.negative_mass, history.time)
    if parcel.a2_error is not None:
        details["fabric"]["a2_error"] = parcel.a2_error
    return Outcome(True, 1, seconds, details)


def redraw(folder: OutputFolder) -> None:
    from caffe_fem.results.figures.parcel import draw_parcel

    table = stored_table(folder.path / "history.csv", "time", "strain")
    draw_parcel(folder, table, read_pictures(folder.path, len(table["time"])))
