"""Many parcels against specfab, and the times of one parcel, one column and one fit."""

import os
import re
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.harness import ROOT, Measurement, Row, Skipped, caffe_fem, measure, run_once

PROGRAMS = ROOT / "benchmarks" / "pathlines"
CASES = ROOT / "benchmarks" / "cases"
PARCELS, ACCURACY, FACTOR = 1000, 0.005, 6
_TARGET = f"{FACTOR} times faster, a2 within {ACCURACY}"
_GRAIN_PARCELS = 20

DOME = """
kind = "column"
column = { thickness = 3027, slope = 0, accumulation = 0.24, spreading = 0.5 }
"""
# A core that the model makes with known rates, at 40 depths and with noise.
MAKE_CORE = """
import numpy as np, caffe_fem
truth = ["fabric.iota=1.1", "fabric.diffusivity=0.1*d", "fabric.migration_rate=2*d"]
depths = np.linspace(100, 3000, 40)
noise = np.random.default_rng(0).normal(0, 0.02, (40, 3))
profile = caffe_fem.run("dome.toml", "truth", overrides=truth, figures=False).table("profile.csv")
found = np.array([np.interp(depths, profile["depth"], profile[f"eigenvalue_{n}"]) for n in "123"]).T
table = np.column_stack([depths, found + noise - noise.mean(axis=1, keepdims=True)])
np.savetxt("core.csv", table, "%.4f", ",", header="depth,lam1,lam2,lam3", comments="")
"""


def _error(run: Measurement) -> float:
    return float(re.findall(r"^error (\S+)$", run.output, re.MULTILINE)[-1])


def _labelled(run: Measurement) -> Measurement:
    return run.with_error(f"a2 off by {_error(run):.2g}")


def _specfab_python() -> str | None:
    python = os.environ.get("SPECFAB_PYTHON", sys.executable)
    try:
        subprocess.run([python, "-c", "import specfabpy"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    return python


def _repeated(folder: Path, times: int) -> Path:
    (many := folder / "many").mkdir()
    paths = np.load(folder / "paths.npz")
    np.savez(many / "paths.npz", **{name: np.concatenate([paths[name]] * times) for name in paths})
    np.save(many / "smooth.npy", np.concatenate([np.load(folder / "smooth.npy")] * times))
    return many


def parcels(folder: Path) -> Iterator[Row]:
    run_once([sys.executable, "-m", "benchmarks.pathlines.workload", folder], cwd=ROOT)

    def ours(kind: str, method: str, repeats: int = 3, inputs: Path = folder) -> Measurement:
        command = [sys.executable, PROGRAMS / "with_caffe.py", inputs, kind, method]
        return _labelled(measure(command, repeats=repeats))

    smooth, sharp = ours("smooth", "3"), ours("sharp", "exact")
    works = [f"{PARCELS} parcels to strain 10, {kind}" for kind in ("smooth", "sharp")]
    yield Row(f"{works[0]}, at the default refinement", ours("smooth", "4", 1))
    if (python := _specfab_python()) is None:
        yield Row(works[0], smooth)
        yield Row(works[1], sharp)
        raise Skipped(
            "specfab: pip install specfabpy, or set SPECFAB_PYTHON to a Python that has it"
        )

    def theirs(*settings: object, inputs: Path = folder) -> Measurement:
        return _labelled(
            run_once([python, PROGRAMS / "with_specfab.py", inputs, *map(str, settings)])
        )

    def compared(work: str, mine: Measurement, peer: Measurement, note: str) -> Row:
        ratio = peer.seconds / mine.seconds
        met = ratio >= FACTOR and _error(mine) <= ACCURACY
        return Row(work, mine, peer, f"{ratio:.3g} times faster", _TARGET, met, note)

    def lowest(error: float) -> tuple[int, Measurement]:
        """The lowest degree that is accurate enough; the tables find it quickly."""
        runs = ((n, theirs("smooth", "tabulated", n, 1, PARCELS)) for n in range(6, 22, 2))
        return next((degree, run) for degree, run in runs if _error(run) <= error)

    degree, tabulated = lowest(1.05 * _error(smooth))
    yield compared(
        works[0],
        smooth,
        theirs("smooth", "spectral", degree, 1, PARCELS),
        "Each parcel has 100 intervals, each with its own velocity gradient and temperature. "
        "Smooth parcels have iota = 1, lambda = 0.1 d and Gamma up to 5 d; the reference is a "
        "separate solution in spherical harmonics of degree 14. We use refinement 3. specfab "
        f"uses degree {degree}, its lowest with our error, with no regularisation, "
        "`M_LROT_new`, one assembly and one third-order step for each interval.",
    )
    yield Row(
        f"{works[0]}, with specfab's operators tabulated",
        smooth,
        tabulated,
        f"{tabulated.seconds / smooth.seconds:.2g} times faster",
        note="specfab's time goes into assembling its operators. In the tabulated row our own "
        "NumPy code combines them from stored ones in single precision; specfab does not.",
    )
    many = _repeated(folder, 10)
    mine = ours("smooth", "3", 3, many)
    for each, limit in ((degree, "our error"), (lowest(ACCURACY)[0], f"an error of {ACCURACY}")):
        yield compared(
            f"{10 * PARCELS} smooth parcels, with specfab's operators tabulated, to {limit}",
            mine,
            theirs("smooth", "tabulated", each, 1, 10 * PARCELS, inputs=many),
            "The larger number of parcels repeats the same histories.",
        )
    grains, steps = 500, 24
    few = theirs("sharp", "grains", grains, steps, _GRAIN_PARCELS)
    start_up = theirs("sharp", "grains", 1, 1, 1).seconds
    scaled = start_up + (few.seconds - start_up) * PARCELS / _GRAIN_PARCELS
    quick = theirs("sharp", "grains", 50, 1, PARCELS)
    yield compared(
        works[1],
        sharp,
        replace(few, seconds=scaled),
        "Sharp parcels have the same histories and no recrystallisation; the reference is an "
        "elliptic integral. We use the `exact` model. specfab's harmonics cannot hold them, "
        f"so it turns {grains} grains with `ri_LROT`, {steps} steps to an interval; its time is "
        f"scaled up from {_GRAIN_PARCELS} parcels, and its error is theirs. With 50 grains and one "
        f"step it takes, for all {PARCELS}: {quick}.",
    )


def _within(work: str, run: Measurement, limit: float) -> Row:
    return Row(work, run, target=f"under {limit:g} s", met=run.seconds < limit)


def columns(folder: Path) -> Iterator[Row]:
    def timed(case: str, *options: str) -> Measurement:
        return measure(caffe_fem("run", CASES / case, "-o", folder / "run", *options))

    bare = timed("parcel/migration-shear.toml", "--no-figures")
    note = f"Without its figure, and so without matplotlib, the parcel takes {bare.seconds:.2g} s."
    yield Row("one parcel, with its figure", timed("parcel/migration-shear.toml"), note=note)
    full = timed("column/edml-full-equation.toml")
    yield _within("the EDML column with the full equation, with its figure", full, 5)
    (folder / "dome.toml").write_text(DOME)
    run_once([sys.executable, "-c", MAKE_CORE], cwd=folder)
    fit = run_once(caffe_fem("fit", "dome.toml", "--measured", "core.csv"), cwd=folder)
    yield _within("a fit of three parameters to a dome's core of 40 samples", fit, 120)
