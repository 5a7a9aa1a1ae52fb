"""The command `fit`."""

from argparse import Namespace
from itertools import combinations
from pathlib import Path
from typing import Any

from caffe_fem.case.loading import load_case
from caffe_fem.cli.console import Console
from caffe_fem.errors import InputError, SolverError
from caffe_fem.messages import notes_about
from caffe_fem.runs.fit import fit


def execute(options: Namespace, console: Console) -> int:
    cases = []
    for path in map(Path, options.cases):
        with notes_about(path if len(options.cases) > 1 else ""):
            cases.append(load_case(path, options.overrides))
    measured = {"output.measured": options.measured, "output.measured_columns": options.columns}
    if given := {key: value for key, value in measured.items() if value}:
        if len(cases) > 1:
            raise InputError("--measured is for one case; give each its own output.measured")
        cases = [cases[0].with_overrides(given)]
    name = f"{cases[0].path.stem}-fit" if len(cases) == 1 else "fit"
    folder = Path(options.output or Path("output", name))

    def improved(evaluations: int, misfit: float) -> None:
        console.say(f"trial {evaluations:5d}  misfit {misfit:.4f}")

    report = fit(
        cases,
        folder,
        options.vary,
        options.depths,
        options.figures,
        improved,
        options.figure_format,
    )
    filled = folder / "case.filled.toml"  # its name where case.toml is the user's
    fitted = filled if filled.exists() else folder / "case.toml"
    where = f"The fitted case is {fitted}, beside its results."
    if len(cases) > 1:
        where = f"Each fitted case has a folder in {folder}."
    console.say("\n".join([*_lines(report), "", where]))
    if not report["converged"]:
        raise SolverError(
            f"the fit had not settled after {report['evaluations']} trials; its best values are "
            "written. Fit that case again, vary fewer parameters, or narrow --depths"
        )
    return 0


def _lines(report: dict[str, Any]) -> list[str]:
    lines = [
        "",
        f"RMS misfit {report['misfit_before']:.4f} before, {report['misfit_after']:.4f} after "
        f"({report['samples']} samples, about {report['independent_samples']:.0f} independent)",
        "",
        f"{'parameter':<24}{'value':>10}{'standard error':>16}",
    ]
    for name, found in report["parameters"].items():
        flag = "" if found["determined"] else "poorly determined"
        flag = "at a bound" if found["at_bound"] else flag
        lines.append(
            f"{name:<24}{found['value']:10.4g}{found['standard_error']:16.2g}  {flag}".rstrip()
        )
    lines += [""] * (len(report["parameters"]) > 1)
    for (i, first), (j, second) in combinations(enumerate(report["parameters"]), 2):
        value = report["correlation"][i][j]
        warning = "; the measurements hardly tell them apart" * (abs(value) > 0.95)
        lines.append(f"correlation of {first} and {second}: {value:.2f}{warning}")
    return [
        *lines,
        *_by_case(report),
        "",
        *(f"{key} = {value!r}" for key, value in report["settings"].items()),
    ]


def _by_case(report: dict[str, Any]) -> list[str]:
    if "misfit_left_out" not in report:
        return []
    stages = ("before", "after", "left_out")
    width = max(map(len, report["cases"])) + 2
    headings = "".join(f"{stage.replace('_', ' '):>10}" for stage in stages)
    lines = [
        "",
        f"{'':{width}}{'misfit':>30}{'in the largest eigenvalue':>30}",
        f"{'':{width}}{headings * 2}",
    ]
    for name, entry in report["cases"].items():
        sizes = [entry[stage]["misfit"] for stage in stages]
        sizes += [entry[stage]["misfits"].get("eigenvalue_1") for stage in stages]
        lines.append(
            f"{name:{width}}" + "".join(f"{size:10.4f}" for size in sizes if size is not None)
        )
    return lines
