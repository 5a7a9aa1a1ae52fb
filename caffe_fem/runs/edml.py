"""The EDML study of Greve, Placidi and Seddik (2009): one column, with five kinds of fabric."""

import time
from dataclasses import replace

import numpy as np

from caffe_fem.cores.column import solve_column
from caffe_fem.errors import InputError
from caffe_fem.messages import note, notes_about
from caffe_fem.parameters.fabric import FabricModel, MeasuredFabric
from caffe_fem.parameters.problems import ColumnProblem
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.summary import Outcome, read_summary
from caffe_fem.results.tables import stored_table, write_csv
from caffe_fem.runs.column import column_summary, profile_table
from caffe_fem.runs.context import RunContext
from caffe_fem.runs.demos import demo_folder

VARIANTS = ("isotropic", "r13", "r23", "transverse", "full")


def solve(problem: ColumnProblem, context: RunContext) -> Outcome:
    measured = problem.fabric.a2
    if not isinstance(measured, MeasuredFabric):
        raise InputError(
            'fabric.file: the study needs one, and a fabric.model that is not "isotropic"'
        )
    if is_idealised := _is_idealised(measured):
        note(
            "the fabric is idealised from the paper's words, not measured; "
            "--set fabric.file=FILE puts measurements in its place"
        )
    started = time.perf_counter()
    problems = variants(problem, measured)
    columns = {}
    for name, variant in problems.items():
        with notes_about(name):
            columns[name] = solve_column(variant)
    seconds = {"fabric": time.perf_counter() - started}
    tables = {name: profile_table(column) for name, column in columns.items()}
    # The paper takes R23 to be the nearest to reality.
    write_csv(context.folder, "profile.csv", tables["r23"])
    for name, table in tables.items():
        write_csv(context.folder, f"profile-{name}.csv", table)
    summaries = {name: column_summary(problems[name], columns[name]) for name in VARIANTS}
    details = {
        "idealised": is_idealised,
        "variants": summaries,
        "fabric": summaries["full"]["fabric"],
    }
    if context.figures:
        from caffe_fem.results.figures.edml import draw_edml

        draw_edml(context.folder, tables, details)
    return Outcome(True, 1, seconds, details)


def variants(problem: ColumnProblem, measured: MeasuredFabric) -> dict[str, ColumnProblem]:
    fabric = problem.fabric
    prescribed = FabricModel(model="prescribed", feedback=fabric.feedback)
    evolving = replace(fabric, model=fabric.model if fabric.evolves else "exact", a2=None)
    return {
        "isotropic": replace(problem, fabric=FabricModel(model="isotropic")),
        "r13": replace(problem, fabric=replace(prescribed, a2=replace(measured, girdle="x"))),
        "r23": replace(problem, fabric=replace(prescribed, a2=replace(measured, girdle="y"))),
        "transverse": replace(problem, fabric=evolving, symmetry="vertical"),
        "full": replace(problem, fabric=evolving, symmetry="none"),
    }


def _is_idealised(measured: MeasuredFabric) -> bool:
    bundled = np.loadtxt(
        demo_folder() / "edml-idealised.csv", delimiter=",", comments=("#", "depth")
    )
    given = np.array([[sample.depth or 0, *sample.eigenvalues] for sample in measured.samples])
    return given.shape == bundled.shape and np.allclose(given, bundled, atol=1e-3)


def redraw(folder: OutputFolder) -> None:
    from caffe_fem.results.figures.edml import DRAWN, draw_edml

    tables = {name: stored_table(folder.path / f"profile-{name}.csv", *DRAWN) for name in VARIANTS}
    draw_edml(folder, tables, read_summary(folder.path))
