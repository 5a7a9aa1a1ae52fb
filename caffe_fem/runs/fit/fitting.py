"""The fit itself, and what it writes."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from caffe_fem.case.loading import Case
from caffe_fem.cores.fit.search import Fit, Search, Unknown
from caffe_fem.errors import InputError
from caffe_fem.messages import about, notes_about
from caffe_fem.parameters.fields import Array
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.misfit import at_places, misfit
from caffe_fem.results.tables import write_csv
from caffe_fem.runs.fit.site import FittedCase, Table, require_fit
from caffe_fem.runs.fit.unknowns import unknowns_of
from caffe_fem.runs.runner import run

FORMAT = 1


def fit(
    cases: Sequence[Case],
    output: Path,
    vary: Sequence[str] = (),
    depths: tuple[float, float] = (0.0, np.inf),
    figures: bool = True,
    improved: Callable[[int, float], None] = lambda evaluations, misfit: None,
    figure_format: str = "png",
) -> dict[str, Any]:
    """Fit to each case's `output.measured`. Returns the contents of `fit.json`.

    Each of `vary` is NAME, NAME=START or NAME=START:LOW:HIGH.
    """
    unknowns, sites = _prepared(cases, vary, depths)
    with OutputFolder(output):  # refuse a bad folder before the work
        pass
    measured = {name: site for name, site in sites.items() if site.measured}
    found = Search(list(measured.values()), unknowns, improved).run()
    left_out = dict(zip(measured, found.left_out, strict=False))
    entries, bands = (
        {},
        {name: site.band(found.values, found.draws) for name, site in sites.items()},
    )
    for name, site in sites.items():
        tables = {"before": site.before, "after": site.table(found.values)}
        if name in left_out:
            tables["left_out"] = site.table(left_out[name])
        folder = output / name if len(sites) > 1 else output
        with notes_about(site.case.path if len(sites) > 1 else ""):
            fitted = site.case.with_overrides(site.parameters.settings(found.values))
            run(fitted, folder, figures=figures, figure_format=figure_format)
        _write_site(
            OutputFolder(folder, figure_format=figure_format), site, tables, bands[name], figures
        )
        if site.measured:
            entries[name] = {stage: misfit(table, site.measured) for stage, table in tables.items()}
    for name, values in left_out.items():
        entries[name]["left_out"]["settings"] = sites[name].parameters.settings(values)
    report = _report(found, unknowns, entries)
    report["settings"] = {
        key: value
        for site in sites.values()
        for key, value in site.parameters.settings(found.values).items()
    }
    with OutputFolder(output, figure_format=figure_format) as opened:
        opened.write_json("fit.json", report)
        if figures and len(sites) > 1:
            from caffe_fem.results.figures.fit import draw_fits

            draw_fits(opened, {name: (bands[name], site.measured) for name, site in sites.items()})
    return report


def _prepared(
    cases: Sequence[Case], vary: Sequence[str], depths: tuple[float, float]
) -> tuple[list[Unknown], dict[str, FittedCase]]:
    for case in cases:
        with about(case.path):
            require_fit(case)
    if not any(case.output.measured for case in cases):
        raise InputError(
            f"{cases[0].path}: there is nothing to fit to; give --measured FILE, or output.measured"
        )
    if len({case.path.resolve() for case in cases}) < len(cases):
        raise InputError("a case is given twice, and would predict itself; give each once")
    unknowns, sites = unknowns_of(cases, vary), {}
    stems = [case.path.stem.lower() for case in cases]
    for number, case in enumerate(cases, 1):
        with about(case.path):
            name = f"{number}-" * (len(set(stems)) < len(stems)) + case.path.stem
            sites[name] = FittedCase(case, unknowns, depths)
    samples = [site.measured for site in sites.values() if site.measured]
    count = sum(int(((own.places > 0) | (own.along == "time")).sum()) for own in samples)
    if count <= len(unknowns):
        raise InputError(
            f"only {count} samples lie within the cases and --depths, too few for "
            f"{len(unknowns)} parameters; widen the depths, or vary fewer"
        )
    return unknowns, sites


def _write_site(
    folder: OutputFolder, site: FittedCase, tables: dict[str, Table], band: Table, figures: bool
) -> None:
    with folder:
        write_csv(folder, "band.csv", band)
        if measured := site.measured:
            along, places = (
                measured.along,
                measured.places.clip(max=site.before[measured.along][-1]),
            )
            columns: dict[str, Array] = {along: places}
            for stage, table in {"measured": None, **tables}.items():
                for name, values in measured.columns.items():
                    own = values if table is None else at_places(table[along], table[name], places)
                    columns[f"{stage}_{name.removeprefix('eigenvalue_')}"] = own
            write_csv(folder, "fit.csv", columns)
        if figures:
            from caffe_fem.results.figures.fit import redraw_fit

            redraw_fit(folder)


def _report(found: Fit, unknowns: list[Unknown], entries: dict[str, Any]) -> dict[str, Any]:
    first = next(iter(entries.values()))
    overall = {
        f"misfit_{stage}": float(
            np.sqrt(np.mean([own[stage]["misfit"] ** 2 for own in entries.values()]))
        )
        for stage in first
    }
    rows = zip(unknowns, found.values, found.standard_errors, found.at_bound, strict=True)
    parameters = {
        unknown.name: {
            "value": float(value),
            "standard_error": float(error),
            "bounds": [unknown.low, unknown.high],
            "at_bound": bool(at_bound),
            "determined": bool(not at_bound and error < abs(value) / 2),
        }
        for unknown, value, error, at_bound in rows
    }
    return {
        "format": FORMAT,
        "converged": found.converged,
        "evaluations": found.evaluations,
        "samples": sum(own["after"]["samples"] for own in entries.values()),
        "independent_samples": sum(found.independent_samples),
        **overall,
        "parameters": parameters,
        "correlation": found.correlation.tolist(),
        "cases": entries,
    }
