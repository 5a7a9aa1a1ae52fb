"""Run a parcel into a folder."""

import time
from collections.abc import Mapping
from pathlib import Path

from caffe_fem.cores.parcels import solve_parcel
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.problems import ParcelProblem
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.pole_densities import Pictures, read_pictures, write_pictures
from caffe_fem.results.summary import Outcome, fabric_summary
from caffe_fem.results.tables import fabric_columns, stored_table, write_csv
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
    seconds = {"flow": 0.0, "fabric": time.perf_counter() - started}
    pictures = Pictures(parcel.pictured, parcel.pictures, parcel.sphere)
    write_csv(context.folder, "history.csv", table)
    write_pictures(context.folder, pictures)
    if context.figures:
        _draw(context.folder, table, pictures)
    details = fabric_summary(problem.fabric, history.negative_mass, history.time)
    if parcel.a2_error is not None:
        details["fabric"]["a2_error"] = parcel.a2_error
    return Outcome(True, 1, seconds, details)


def redraw(folder_path: Path) -> None:
    table = stored_table(folder_path / "history.csv", "time", "strain")
    with OutputFolder(folder_path) as folder:
        _draw(folder, table, read_pictures(folder_path, len(table["time"])))


def _draw(folder: OutputFolder, table: Mapping[str, Array], pictures: Pictures) -> None:
    from caffe_fem.results.figures.parcel import draw_parcel

    draw_parcel(folder, table, pictures)
