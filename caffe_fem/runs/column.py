"""Run a column into a folder."""

import time
from typing import Any

from caffe_fem.case.loading import stored_output
from caffe_fem.cores.column import Column, solve_column
from caffe_fem.messages import note
from caffe_fem.parameters.fabric import MeasuredFabric
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.problems import ColumnProblem
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.misfit import misfit
from caffe_fem.results.pole_densities import Pictures, read_pictures, write_pictures
from caffe_fem.results.summary import Outcome, fabric_summary, read_summary
from caffe_fem.results.tables import (
    depth_columns,
    derived_columns,
    fabric_columns,
    stored_table,
    write_csv,
)
from caffe_fem.runs.context import RunContext
from caffe_fem.sphere.moments import a4_zz_of
from caffe_fem.sphere.rates import sphere_of

_PROFILES = ("depth", "vx", "vz", "stress", "fluidity", "temperature", "age")
_EXTRAS = ("shear_rate", "vertical_strain_rate", "homologous_temperature", "negative_mass")


def solve(problem: ColumnProblem, context: RunContext) -> Outcome:
    _note_unused_samples(problem)
    started = time.perf_counter()
    column = solve_column(problem)
    seconds = {"fabric" if problem.fabric.evolves else "flow": time.perf_counter() - started}
    table = profile_table(column)
    measured = context.case.output.measured
    pictures = Pictures(column.pictured, column.pictures, sphere_of(problem.fabric))
    write_csv(context.folder, "profile.csv", table)
    write_pictures(context.folder, pictures)
    details = column_summary(problem, column)
    if context.figures:
        from caffe_fem.results.figures.column import draw_column

        draw_column(context.folder, table, pictures, details, measured)
    if measured:
        details |= misfit(table, measured)
    return Outcome(True, 1, seconds, details)


def _note_unused_samples(problem: ColumnProblem) -> None:
    if not isinstance(measured := problem.fabric.a2, MeasuredFabric):
        return
    depths = [sample.depth or 0.0 for sample in measured.samples]
    if problem.fabric.evolves and depths[0] < depths[-1]:
        note(
            "the fabric evolves, so fabric.file gives only that at the surface; fabric.model = "
            '"prescribed" uses every sample, and output.measured draws them over the model'
        )
    elif below := sum(depth > problem.thickness for depth in depths):
        note(f"fabric.file has {below} of its samples below the bed; check column.thickness")


def profile_table(column: Column) -> dict[str, Array]:
    table = {
        **{name: getattr(column, name) for name in _PROFILES},
        **fabric_columns(column.a2, column.deformability, column.enhancement),
        **{name: getattr(column, name) for name in _EXTRAS},
    }
    table |= derived_columns(table, a4_zz_of(column.moments))
    return table | depth_columns(table, column.ice_equivalent_depth)


def column_summary(problem: ColumnProblem, column: Column) -> dict[str, Any]:
    return {
        "surface_speed": float(column.vx[0]),
        "branch": problem.branch,
        "several_roots": column.several_roots,
        "turning_below": column.turning_below,
        "averaged_below": column.averaged_below,
        **fabric_summary(problem.fabric, column.negative_mass, column.depth),
    }


def redraw(folder: OutputFolder) -> None:
    from caffe_fem.results.figures.column import draw_column
    from caffe_fem.results.figures.fit import redraw_fit

    table = stored_table(folder.path / "profile.csv", "depth", "vx", "fluidity")
    pictures = read_pictures(folder.path, len(table["depth"]))
    summary = read_summary(folder.path)
    draw_column(folder, table, pictures, summary, stored_output(folder.path).measured)
    redraw_fit(folder)
