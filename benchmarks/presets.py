"""Each preset's error in the largest eigenvalue of four deep cores. It needs CAFFE_FEM_DATA."""

import argparse
import logging
import sys
import tempfile
from pathlib import Path

import numpy as np

import caffe_fem
from benchmarks.harness import Skipped, markdown_table
from benchmarks.references import CASES, staged
from caffe_fem.parameters.presets import PRESETS
from caffe_fem.runs.fit import fit

CORES = ("grip", "edc", "edml", "neem")
VARIED = ("iota", "diffusivity", "migration_rate", "migration_rate_warming", "surface_a_zz")


def load_cores(folder: Path) -> list[caffe_fem.Case]:
    first = staged(CASES / "ice-cores" / f"{CORES[0]}.toml", folder)
    return [caffe_fem.load_case(first.with_stem(name)) for name in CORES]


def errors(cases: list[caffe_fem.Case], preset: str | None, folder: Path) -> list[float]:
    overrides = {"fabric.preset": preset}
    runs = (caffe_fem.run(case, folder, overrides=overrides, figures=False) for case in cases)
    return [result.summary["misfits"]["eigenvalue_1"] for result in runs]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.presets", description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("output/presets"))
    output = parser.parse_args().output
    logging.getLogger("caffe_fem").addHandler(logging.NullHandler())
    with tempfile.TemporaryDirectory() as scratch:
        try:
            cases = load_cores(Path(scratch))
        except Skipped as reason:
            parser.error(str(reason))
        rows = {
            f"`{name}`" if name else "the defaults": errors(cases, name, Path(scratch, "run"))
            for name in (None, *PRESETS)
        }
        report = fit(cases, output, VARIED)
    left_out = (entry["left_out"] for entry in report["cases"].values())
    rows["fitted to the other three"] = [entry["misfits"]["eigenvalue_1"] for entry in left_out]
    cells = ([name, *(f"{e:.3f}" for e in (*row, np.mean(row)))] for name, row in rows.items())
    print(markdown_table(("parameters", *map(str.upper, CORES), "mean"), cells))
    print(f"\nThe fit to all four, in {output}:", *report["settings"].items(), sep="\n")
    return 0


if __name__ == "__main__":
    sys.exit(main())
