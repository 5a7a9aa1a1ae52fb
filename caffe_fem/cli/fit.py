"""The command `fit`."""

from argparse import Namespace
from itertools import combinations
from pathlib import Path
from typing import Any

from caffe_fem.case.loading import load_case
from caffe_fem.cli.console import Console
from caffe_fem.errors import SolverError
from caffe_fem.runs.fit import fit


def execute(options: Namespace, console: Console) -> int:
    case = load_case(options.case, options.overrides)
    measured = {"output.measured": options.measured, "output.measured_columns": options.columns}
    if given := {key: value for key, value in measured.items() if value}:
        case = case.with_overrides(given)
    folder = Path(options.output or Path("output", f"{case.path.stem}-fit"))

    def improved(evaluations: int, misfit: float) -> None:
        console.say(f"column {evaluations:3d}  misfit {misfit:.4f}")

    report = fit(
        case, folder, options.vary, options.depths, options.figures, improved, options.figure_format
    )
    filled = folder / "case.filled.toml"  # its name where case.toml is the user's
    fitted = filled if filled.exists() else folder / "case.toml"
    console.say("\n".join([*_lines(report), f"The fitted case is {fitted}, beside its results."]))
    if not report["converged"]:
        raise SolverError(
            f"the fit had not settled after {report['evaluations']} columns; its best values are "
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
    return [*lines, "", *(f"{key} = {value!r}" for key, value in report["settings"].items())]
