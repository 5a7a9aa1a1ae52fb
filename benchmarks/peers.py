"""Flow runs beside Elmer/Ice's, with both sides measured against the same references."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from benchmarks import elmer, references
from benchmarks.harness import Failed, Measurement, Row, Skipped
from benchmarks.references import Check, Deviation, describe_worst
from benchmarks.runs import DIVIDE, Job, Run, timed_run

ISMIP = Job("experiments/ismip-a010").on(8, 8, 2)
ISMIP_NOTE = (
    "Elmer/Ice on ISMIP-HOM A: stabilised linear hexahedra, GCR with ILU0 to 1e-5, Newton to 1e-3 "
    "from a first guess. Of the settings tried, MUMPS, ILU1 and BiCGStab were slower, and the "
    "vectorised bubble element no faster. The reference is model oga1 of Pattyn et al. (2008)."
)
DIVIDE_NOTE = (
    "Elmer/Ice on the divide: stabilised linear quadrilaterals, and its CAFFE solver with the IBOF "
    "closure, marched for 45 000 years in steps of 500 with a banded Stokes solve at every fifth. "
    "Its steady iteration fails. That solver has no recrystallisation, so one run serves both "
    "rows, and its error in the first includes that lack. Errors are the largest at the points "
    "of the case's checks: against a separate implementation with recrystallisation, and against "
    "our `exact` model on twice the cells each way without it."
)
LENGTH, THICKNESS = 20000.0, 2000.0
ELMER_COLUMNS = {"a_xx": "fabric.1", "a_zz": "fabric.2", "a_xz": "fabric.3"}


def faster(ours: Measurement, theirs: Measurement) -> tuple[float, str]:
    ratio = theirs.seconds / ours.seconds
    return ratio, f"{ratio:.2f} times as fast"


def top_speed_error(speeds: np.ndarray) -> float:
    checks = references.load("experiments")["ismip-a010"].checks
    (top,) = (check["value"] for check in checks if check["reduce"] == "max")
    return abs(speeds.max() / top - 1)


def elmer_ismip(folder: Path, cells: tuple[int, int, int], repeats: int) -> Measurement:
    def place(u: float, v: float, w: float) -> tuple[float, float, float]:
        thickness = 1000 - 500 * np.sin(2 * np.pi * u) * np.sin(2 * np.pi * v)
        return 1e4 * u, 1e4 * v, -1e4 * u * np.tan(np.radians(0.5)) - (1 - w) * thickness

    elmer.write_mesh(folder / "mesh", cells, place)
    time = elmer.run("ismip-hom-a", folder, repeats)
    surface = elmer.read_fields(folder)["velocity"][cells[2] :: cells[2] + 1, 0]
    size = " x ".join(map(str, cells))
    return time.with_error(f"top speed off by {top_speed_error(surface):.2%}, {size} cells")


def ismip_hom(folder: Path) -> Iterator[Row]:
    run = timed_run(ISMIP, repeats=3)
    error = top_speed_error(references.read_table(run.results / "surface.csv")["vx"])
    ours = run.time.with_error(f"top speed off by {error:.2%}, {ISMIP.size} cells")
    work, target = "ISMIP-HOM A at 10 km", "5 times as fast, error under 0.25 %"
    try:
        rough = elmer_ismip(folder / "rough", (16, 16, 10), repeats=3)
    except Skipped:
        yield Row(work, ours, target=target)
        raise
    ratio, result = faster(ours, rough)
    met = run.converged and ratio >= 5 and error < 0.0025
    yield Row(f"{work}, Elmer/Ice within 1 %", ours, rough, result, target, met, ISMIP_NOTE)
    fine = elmer_ismip(folder / "fine", (32, 32, 20), repeats=1)
    yield Row("the same, Elmer/Ice on a finer mesh", ours, fine, faster(ours, fine)[1])


def elmer_divide(folder: Path, cells: tuple[int, int]) -> Measurement:
    elmer.write_mesh(folder / "mesh", cells, lambda u, v: (LENGTH * u, THICKNESS * v))
    profile = 1 - np.linspace(0, 1, cells[1] + 1) ** 4
    mean_speed = 0.1 * LENGTH / THICKNESS
    outflow = mean_speed / np.mean((profile[1:] + profile[:-1]) / 2)
    return elmer.run("divide", folder, repeats=2, outflow=outflow)


def elmer_core(fields: dict[str, np.ndarray], x: float) -> dict[str, np.ndarray]:
    """The columns of a virtual core, from nodal values on the block mesh."""
    along, up = (np.unique(fields["coordinates"][:, axis]) for axis in (0, 1))
    nodal = {"vx": fields["velocity"][:, 0], **{a: fields[b] for a, b in ELMER_COLUMNS.items()}}
    core = {
        name: np.array([np.interp(x, along, level) for level in values.reshape(-1, len(up)).T])
        for name, values in nodal.items()
    }
    return {"depth": THICKNESS - up, **core}


def in_words(deviations: Sequence[Deviation]) -> str:
    """The largest errors: of vx as a share of the top speed, and of a2."""
    speeds = [one for one in deviations if one.quantity == "vx"]
    speed = max(abs(one.found - one.expected) for one in speeds) / max(s.expected for s in speeds)
    fabric = [one for one in deviations if one.quantity == "a2"]
    return f"vx {speed:.2%} of the top speed, {describe_worst(fabric, with_tolerance=False)}"


def our_deviations(run: Run, checks: Sequence[Check]) -> list[Deviation]:
    tables = ((check, references.table_for(check, run.results)) for check in checks)
    return [one for check, table in tables for one in references.compare(check, table)]


def divide(folder: Path) -> Iterator[Row]:
    checks = references.load("flow-2d")["divide"].checks
    checks = [check for check in checks if check["column"] in ("vx", *ELMER_COLUMNS)]
    rotation = DIVIDE.using('fabric.model="exact"', "fabric.diffusivity=0")
    finer = timed_run(rotation.on(80, 32))
    if not finer.converged:
        raise Failed("the reference run without recrystallisation did not converge")
    rotation_checks = [
        {**check, "values": [one.found for one in our_deviations(finer, [check])]}
        for check in checks
    ]
    comparisons = [
        ("steady `divide`, 321 directions", DIVIDE, checks, 1, "faster"),
        ("`divide` without recrystallisation, `exact`", rotation, rotation_checks, 4, "4 times"),
    ]
    meshes = {"as many nodes": (80, 32), "as many cells": (40, 16)}
    missing = None
    try:
        peers = {name: elmer_divide(folder / name, cells) for name, cells in meshes.items()}
    except Skipped as reason:
        peers, missing = {}, reason

    for work, job, expected, factor, target in comparisons:
        run = timed_run(job, repeats=2)
        ours = run.time.with_error(in_words(our_deviations(run, expected)))
        if missing:
            yield Row(work, ours, target=target)
        for name, time in peers.items():
            fields = elmer.read_fields(folder / name)
            tables = ((check, elmer_core(fields, *check["core"])) for check in expected)
            deviations = [one for pair in tables for one in references.compare(*pair)]
            theirs = time.with_error(in_words(deviations))
            ratio, result = faster(ours, theirs)
            if name == "as many nodes":
                met = run.converged and ratio >= factor
                label = f"{work}, Elmer/Ice on {name}"
                yield Row(label, ours, theirs, result, target, met, DIVIDE_NOTE)
            else:
                yield Row(f"the same, Elmer/Ice on {name}", ours, theirs, result)
    if missing:
        raise missing
