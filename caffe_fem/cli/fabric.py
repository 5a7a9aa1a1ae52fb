"""The command `fabric`."""

import json
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from caffe_fem.cli.console import Console
from caffe_fem.errors import InputError
from caffe_fem.inputs.fabrics import read_fabric
from caffe_fem.parameters.fabric import FabricSample
from caffe_fem.results.tables import A2_COLUMNS, axis_columns
from caffe_fem.sphere import moments

# Each entry's heading and format, where the samples have it.
_SHOWN = {
    "grains": ("grains", "d"),
    "axis_azimuth": ("azimuth", ".1f"),
    "axis_colatitude": ("colatitude", ".1f"),
}


def execute(options: Namespace, console: Console) -> int:
    samples = read_fabric(options.file, options.columns)
    if options.figure:
        _draw(samples, Path(options.file), Path(options.figure))
    entries = list(map(_entry, samples))
    console.say(json.dumps({"samples": entries}) if options.json else "\n".join(_lines(entries)))
    return 0


def _draw(samples: tuple[FabricSample, ...], source: Path, path: Path) -> None:
    if samples[0].a2 is None:
        raise InputError(
            f"--figure: {source} has only eigenvalues, and a pole figure needs grains or all six "
            "components of a2"
        )
    from caffe_fem.results.figures.grains import grains_figure
    from caffe_fem.runs.stored_runs import write_figure

    write_figure(path, lambda: grains_figure(samples, source.name))
    print(f"The pole figures are in {path}", file=sys.stderr)


def _entry(sample: FabricSample) -> dict[str, Any]:
    entry: dict[str, Any] = {"depth": sample.depth, "eigenvalues": sample.eigenvalues.tolist()}
    if sample.axes is not None:
        entry["grains"] = len(sample.axes)
    if sample.a2 is not None:
        entry["a2"] = (packed := moments.pack(sample.a2)).tolist()
        for name, angle in axis_columns(dict(zip(A2_COLUMNS, packed, strict=True))).items():
            entry[name] = None if np.isnan(angle) else float(angle)
    return entry


def _lines(entries: list[dict[str, Any]]) -> list[str]:
    shown = {name: look for name, look in _SHOWN.items() if name in entries[0]}
    headings = "".join(f"{heading:>{len(heading) + 2}}" for heading, _ in shown.values())
    lines = [f"{len(entries)} sample{'s' * (len(entries) != 1)}"]
    lines.append(f" depth (m)  {'eigenvalues':<22}{headings}".rstrip())
    for entry in entries:
        line = f"{_cell(entry['depth'], '.2f'):>10}"
        line += "".join(f"{value:8.4f}" for value in entry["eigenvalues"])
        for name, (heading, form) in shown.items():
            line += f" {_cell(entry[name], form):>{len(heading) + 1}}"
        lines.append(line)
    return lines


def _cell(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)
