"""Run random, plausible flow cases with the default solver settings: `make sweep`."""

import argparse
import logging
import os
import statistics
import sys
import time
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import tomli_w

from benchmarks.random_cases import random_case

REQUIRED_SHARE = 0.98
SEEDS = range(6000, 6200)


@dataclass(frozen=True)
class Verdict:
    family: str
    converged: bool
    steps: int
    advice: str


def run_one(seed: int, folder: Path) -> Verdict:
    """Any failure but that to converge is a fault, and is left to end the sweep."""
    import caffe_fem
    from caffe_fem.errors import SolverError

    family, case = random_case(seed)
    path = folder / f"{seed}.toml"
    path.write_text(tomli_w.dumps(case))
    try:
        summary = caffe_fem.run(path, folder / "latest", figures=False).summary
    except SolverError as error:
        return Verdict(family, False, 0, str(error))
    if summary["status"] == "interrupted":
        raise KeyboardInterrupt
    return Verdict(family, summary["converged"], summary["iterations"], summary.get("advice", ""))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, default=SEEDS, help="default: 6000 to 6199")
    parser.add_argument("-o", "--output", type=Path, default=Path("output/sweep"))
    arguments = parser.parse_args()
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    arguments.output.mkdir(parents=True, exist_ok=True)
    logging.getLogger("caffe_fem").addHandler(logging.NullHandler())  # notes stay in the results
    families = defaultdict(list)
    for seed in arguments.seeds:
        start = time.process_time()
        verdict = run_one(seed, arguments.output)
        families[verdict.family].append(verdict)
        outcome = "converged" if verdict.converged else f"NOT CONVERGED: {verdict.advice}"
        cost = f"{verdict.steps:4} steps {time.process_time() - start:6.1f} s"
        print(f"{seed:4} {verdict.family:14} {cost}  {outcome}", flush=True)

    everything = [verdict for verdicts in families.values() for verdict in verdicts]
    print("\n| family | cases | converged | median steps | most steps |\n|---|---|---|---|---|")
    for family, verdicts in [*sorted(families.items()), ("all", everything)]:
        steps = [verdict.steps for verdict in verdicts if verdict.converged]
        figures = f"{statistics.median(steps):g} | {max(steps)}" if steps else " | "
        print(f"| {family.replace('_', ' ')} | {len(verdicts)} | {len(steps)} | {figures} |")
    return sum(verdict.converged for verdict in everything) < REQUIRED_SHARE * len(everything)


if __name__ == "__main__":
    sys.exit(main())
