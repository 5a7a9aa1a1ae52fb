"""Fit a column case to a measured fabric, and run the fitted case into a folder."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from caffe_fem.case.loading import Case
from caffe_fem.cores.fit import Fit, Unknown, eigenvalues_at, fit_column, misfit
from caffe_fem.errors import InputError
from caffe_fem.messages import about, listed, nearest, note, quoted
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.problems import ColumnProblem
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.tables import write_csv
from caffe_fem.runs.runner import run

FORMAT = 1
# The rates are multiples of d, unless the case gives them another form.
_UNKNOWNS = {
    unknown.name: unknown
    for unknown in (
        Unknown(name="iota", guesses=(0.6, 1.2), low=0, high=5, scale=1),
        Unknown(name="diffusivity", guesses=(0.02, 0.2), low=0, high=10, scale=0.1),
        Unknown(name="migration_rate", guesses=(0.1, 2.0), low=0, high=100, scale=1),
        Unknown(name="diffusivity_warming", guesses=(0.0,), low=-0.2, high=0.2, scale=0.05),
        Unknown(name="migration_rate_warming", guesses=(0.0,), low=-0.2, high=0.2, scale=0.05),
    )
}
_KEYS = ("iota", "diffusivity", "migration_rate")


def fit(
    case: Case,
    output: Path,
    vary: Sequence[str] = (),
    depths: tuple[float, float] = (0.0, np.inf),
    figures: bool = True,
    improved: Callable[[int, float], None] = lambda evaluations, misfit: None,
    figure_format: str = "png",
) -> dict[str, Any]:
    """Fit to the case's `output.measured`. Returns the contents of `fit.json`.

    Each of `vary` is NAME, NAME=START or NAME=START:LOW:HIGH.
    """
    with about(case.path):
        problem = _column(case)
        unknowns = _unknowns(case, vary)
        depth, measured = _samples(case, problem, depths, len(unknowns))
    with OutputFolder(output):  # refuse a bad folder before the work
        pass

    def settings(values: Array) -> dict[str, float | str]:
        return _settings(case, {u.name: float(v) for u, v in zip(unknowns, values, strict=True)})

    with about(case.path):
        before = eigenvalues_at(problem, depth)
        found = fit_column(
            lambda values: _column(case.with_overrides(settings(values))),
            unknowns,
            depth,
            measured,
            improved,
        )
    run(
        case.with_overrides(settings(found.values)),
        output,
        figures=figures,
        figure_format=figure_format,
    )
    table = {"depth": depth}
    for name, values in (("measured", measured), ("before", before), ("after", found.eigenvalues)):
        table |= {f"{name}_{index + 1}": values[:, index] for index in range(3)}
    report = {
        "format": FORMAT,
        "converged": found.converged,
        "evaluations": found.evaluations,
        "samples": len(depth),
        "independent_samples": found.independent_samples,
        "misfit_before": misfit(before, measured),
        "misfit_after": misfit(found.eigenvalues, measured),
        "parameters": _parameters(unknowns, found),
        "correlation": found.correlation.tolist(),
        "settings": settings(found.values),
    }
    with OutputFolder(output, figure_format=figure_format) as folder:
        write_csv(folder, "fit.csv", table)
        folder.write_json("fit.json", report)
        if figures:
            from caffe_fem.results.figures.fit import draw_fit

            draw_fit(folder, table)
    return report


def _column(case: Case) -> ColumnProblem:
    if not isinstance(case.problem, ColumnProblem):
        raise InputError(f'kind: is "{case.kind}", and only a "column" can be fitted')
    if not case.problem.fabric.evolves:
        raise InputError(
            f'fabric.model: "{case.problem.fabric.model}" has no parameters to fit; use "sphere" '
            'or "exact", and give the measurements with --measured'
        )
    return case.problem


def _samples(
    case: Case, problem: ColumnProblem, depths: tuple[float, float], unknowns: int
) -> tuple[Array, Array]:
    if case.output.measured is None:
        raise InputError("there is nothing to fit to; give --measured FILE, or output.measured")
    samples = case.output.measured.samples
    depth = np.array([sample.depth for sample in samples], dtype=float)
    chosen = (depth >= depths[0]) & (depth <= depths[1])
    if below := int((chosen & (depth >= problem.thickness)).sum()):
        note(f"{below} samples lie at or below the bed, and are left out; check column.thickness")
    chosen &= depth < problem.thickness
    if (chosen & (depth > 0)).sum() <= unknowns:
        raise InputError(
            f"only {chosen.sum()} samples lie within the column and --depths, too few for "
            f"{unknowns} parameters; widen the depths, or vary fewer"
        )
    return depth[chosen], np.array([sample.eigenvalues for sample in samples])[chosen]


def _form(case: Case, key: str) -> tuple[float, str]:
    """The case's value of a key, as a coefficient and the formula that it multiplies."""
    value = case.settings["fabric"][key]
    if isinstance(value, dict):
        raise InputError(f"fabric.{key}: a table cannot be fitted; give a number or a formula")
    if not isinstance(value, str):
        return float(value), "" if value or key == "iota" else "d"
    if multiple := re.fullmatch(r"\s*(\d*\.?\d+(?:[eE][-+]?\d+)?)\s*\*\s*d\s*", value):
        return float(multiple[1]), "d"
    return 1.0, f"({value})"


def _unknowns(case: Case, vary: Sequence[str]) -> list[Unknown]:
    is_exact = case.settings["fabric"]["model"] == "exact"
    unknowns: dict[str, Unknown] = {}
    for text in vary or (_KEYS[:1] if is_exact else _KEYS):
        name, _, numbers = (part.strip() for part in text.removeprefix("fabric.").partition("="))
        if name not in _UNKNOWNS:
            close = nearest(name, _UNKNOWNS)
            guess = f"did you mean {close}? Choose" if close else "choose"
            raise InputError(f"--vary: {quoted(name)} is unknown; {guess} from {listed(_UNKNOWNS)}")
        if is_exact and name != "iota":
            raise InputError(f'--vary {name}: the model "exact" has only iota; use "sphere"')
        unknown = _for_case(case, _UNKNOWNS[name])
        unknowns[name] = _with_numbers(unknown, numbers) if numbers else unknown
    for key in _KEYS[1:]:
        if f"{key}_warming" in unknowns and key not in unknowns and not _form(case, key)[0]:
            raise InputError(f"--vary {key}_warming: fabric.{key} is 0; vary that too, or set it")
    return list(unknowns.values())


def _for_case(case: Case, unknown: Unknown) -> Unknown:
    if unknown.name not in _KEYS:
        return unknown
    value, form = _form(case, unknown.name)
    if form != ("" if unknown.name == "iota" else "d"):
        most = 2.5 if unknown.name == "iota" else 100
        return replace(unknown, guesses=(value, value / 3), high=most * value, scale=value)
    # The case's own value stands in for the guess that is nearest to it.
    other = max(unknown.guesses, key=lambda guess: abs(guess - value))
    return (
        replace(unknown, guesses=(value, other), high=max(unknown.high, value))
        if value
        else unknown
    )


def _with_numbers(unknown: Unknown, text: str) -> Unknown:
    try:
        start, *bounds = map(float, text.split(":"))
        low, high = bounds or (unknown.low, unknown.high)
    except ValueError:
        start = low = high = np.nan
    least = 0 if unknown.name in _KEYS else -np.inf
    if not (least <= low <= start <= high and 0 < high - low < np.inf):
        raise InputError(
            f"--vary {unknown.name}: expected START or START:LOW:HIGH, with the start between "
            f"the bounds ({unknown.low:g} and {unknown.high:g} by default), not {quoted(text)}"
        )
    return replace(
        unknown, guesses=(start,), low=low, high=high, scale=min(unknown.scale, high - low)
    )


def _settings(case: Case, values: dict[str, float]) -> dict[str, float | str]:
    """The keys of the case that these values of the unknowns stand for."""
    settings: dict[str, float | str] = {}
    for key in _KEYS:
        warming = values.get(f"{key}_warming")
        if key in values or warming is not None:
            given, form = _form(case, key)
            value = float(f"{values.get(key, given):.7g}")
            factors = [form, "" if warming is None else f"exp({warming:.7g} * (T + 20))"]
            formula = " * ".join([repr(value), *filter(None, factors)])
            settings[f"fabric.{key}"] = formula if value and any(factors) else value
    return settings


def _parameters(unknowns: Sequence[Unknown], found: Fit) -> dict[str, dict[str, Any]]:
    rows = zip(unknowns, found.values, found.standard_errors, found.at_bound, strict=True)
    return {
        unknown.name: {
            "value": float(value),
            "standard_error": float(error),
            "bounds": [unknown.low, unknown.high],
            "at_bound": bool(at_bound),
            "determined": bool(not at_bound and error < abs(value) / 2),
        }
        for unknown, value, error, at_bound in rows
    }
