"""How often the error bars cover a much finer run, on seeded random cases."""

import argparse
import logging
import os
import random
import sys
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from benchmarks.harness import markdown_table
from benchmarks.random_cases import random_case

REQUIRED_SHARE, LARGEST_EXCESS = 0.9, 3.0
# A channel's much finer run would take many minutes.
_DRAWN = (*range(3100, 3128), *range(3200, 3230))
SEEDS = [seed for seed in _DRAWN if random_case(seed)[0] != "channel"]
_PLACES = (0.02, 0.31, 0.73)  # shares of the length; the first is beside any half divide
_FINER = {2: 4.0, 3: 2.5}  # times the cells each way, by dimension
# Errors under these are too small to tell a good bar from a bad one. All but one are relative.
_NEGLIGIBLE = {"vx": 1e-4, "age": 1e-3, "eigenvalue_1": 1e-4, "enhancement": 1e-3}


def pair_of_cases(seed: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """A case on few cells with error bars, and the changes that make it much finer."""
    case, draw = random_case(seed)[1], random.Random(-seed)
    geometry, fabric = case["geometry"], case["fabric"]
    if len(geometry["cells"]) == 2:
        geometry["cells"] = [draw.randint(12, 22), draw.randint(6, 10)]
    geometry["layer_ratio"] = draw.choice([1.0, 1.0, 0.4])
    fabric["refinement"] = draw.choice([2, 3]) if len(geometry["cells"]) == 2 else 2
    finer = {
        "geometry.cells": [round(_FINER[len(geometry["cells"])] * n) for n in geometry["cells"]],
        "fabric.refinement": 4 if len(geometry["cells"]) == 2 else 3,
        "output.errors": False,
        "solver": {"tolerance": 1e-3, "max_iterations": 30},
    }
    return case | {"output": {"errors": True}}, finer


def measure(seed: int, folder: Path, reuse: bool) -> dict[str, np.ndarray] | None:
    """For each quantity, rows of the true error, the whole bar and the meshes' part of it."""
    import caffe_fem
    from caffe_fem.results.core import core_columns
    from caffe_fem.results.error_bars import QUANTITIES, ErrorBars
    from caffe_fem.results.fields import StoredFields

    case, finer = pair_of_cases(seed)
    (path := folder / f"{seed}.toml").write_text(tomli_w.dumps(case))
    runs = {folder / str(seed): {}, folder / f"{seed}-fine": finer}
    for output, changes in runs.items():
        if not (reuse and (output / "fields").exists()):
            summary = caffe_fem.run(path, output, overrides=changes, figures=False).summary
            if summary["status"] == "interrupted":
                raise KeyboardInterrupt
        if not StoredFields(output).converged:
            return None
    coarse, fine = map(StoredFields, runs)
    rows: dict[str, list] = {name: [] for name in QUANTITIES}
    for share in _PLACES:
        place = coarse.extent[0, :-1] + share * np.ptp(coarse.extent[:, :-1], axis=0)
        core = core_columns(coarse, place)
        truth = core_columns(fine, place, core["depth"] / core["depth"][-1])
        bars = ErrorBars(coarse, place, core, trace=True)
        whole, meshes = bars.columns(), bars.columns(("mesh", "sphere"))
        for name in QUANTITIES:
            known = np.isfinite(core[name]) & np.isfinite(truth[name])
            size = {"vx": abs(core["vx"]).max(), "eigenvalue_1": 1}.get(name, truth[name])
            error = abs(core[name][known] - truth[name][known])
            found = np.array([error, whole[f"{name}_error"][known], meshes[f"{name}_error"][known]])
            rows[name].append(found / (np.broadcast_to(size, known.shape)[known] + 1e-6))
    return {name: np.hstack(found) for name, found in rows.items()}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.coverage", description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, default=SEEDS)
    parser.add_argument("-o", "--output", type=Path, default=Path("output/coverage"))
    parser.add_argument("--reuse", action="store_true", help="keep the runs that are in the folder")
    options = parser.parse_args()
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    options.output.mkdir(parents=True, exist_ok=True)
    logging.getLogger("caffe_fem").addHandler(logging.NullHandler())
    cases = []
    for seed in options.seeds:
        found = measure(seed, options.output, options.reuse)
        print(seed, "measured" if found else "left out: a run did not converge", flush=True)
        cases += [found] if found else []
    table, passes = [], True
    for name, negligible in _NEGLIGIBLE.items():
        error, whole, meshes = np.hstack([case[name] for case in cases])
        matters = error > negligible
        covered, excess = (
            np.mean(error <= whole + 1e-9),
            np.median(meshes[matters] / error[matters]),
        )
        passes &= covered >= REQUIRED_SHARE and excess < LARGEST_EXCESS
        by_meshes = np.mean(error <= meshes + 1e-9)
        table.append([f"`{name}`", f"{covered:.1%}", f"{by_meshes:.1%}", f"{excess:.1f}"])
    header = "column", "covered", "by the meshes' part alone", "that part over the error, median"
    print(f"\n{len(cases)} cases\n\n{markdown_table(header, table)}")
    return int(not passes)


if __name__ == "__main__":
    sys.exit(main())
