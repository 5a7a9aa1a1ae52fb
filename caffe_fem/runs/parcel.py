"""Run a parcel into a folder."""

import time

from caffe_fem.case.loading import stored_output
from caffe_fem.cores.parcels import solve_parcel
from caffe_fem.cores.parcels.history import ParcelHistory
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.problems import ParcelProblem
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.misfit import misfit
from caffe_fem.results.pole_densities import Pictures, read_pictures, write_pictures
from caffe_fem.results.summary import Outcome, fabric_summary
from caffe_fem.results.tables import derived_columns, fabric_columns, stored_table, write_csv
from caffe_fem.runs.context import RunContext
from caffe_fem.sphere.moments import a4_zz_of


def solve(problem: ParcelProblem, context: RunContext) -> Outcome:
    started = time.perf_counter()
    parcel = solve_parcel(problem)
    history = parcel.history
    table = history_table(history)
    seconds = {"fabric": time.perf_counter() - started}
    write_csv(context.folder, "history.csv", table)
    pictures = Pictures(parcel.pictured, parcel.pictures, parcel.sphere)
    write_pictures(context.folder, pictures)
    measured = context.case.output.measured
    if context.figures:
        from caffe_fem.results.figures.parcel import draw_parcel

        draw_parcel(context.folder, table, pictures, measured)
    details = fabric_summary(problem.fabric, history.negative_mass, history.time)
    if parcel.a2_error is not None:
        details["fabric"]["a2_error"] = parcel.a2_error
    return Outcome(True, 1, seconds, details | (misfit(table, measured) if measured else {}))


def history_table(history: ParcelHistory) -> dict[str, Array]:
    table = {
        "time": history.time,
        "strain": history.strain,
        **fabric_columns(history.a2, history.deformability, history.enhancement),
        "negative_mass": history.negative_mass,
    }
    return table | derived_columns(table, a4_zz_of(history.moments))


def redraw(folder: OutputFolder) -> None:
    from caffe_fem.results.figures.fit import redraw_fit
    from caffe_fem.results.figures.parcel import draw_parcel

    table = stored_table(folder.path / "history.csv", "time", "strain")
    pictures = read_pictures(folder.path, len(table["time"]))
    draw_parcel(folder, table, pictures, stored_output(folder.path).measured)
    redraw_fit(folder)
