"""The cases in `cases/`, their expected values, and how far a run is from them."""

import csv
import json
import os
import shutil
import tomllib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import caffe_fem
from benchmarks.harness import Failed, Skipped

CASES = Path(__file__).with_name("cases")
Check = dict[str, Any]


@dataclass(frozen=True)
class Deviation:
    """One value of a run beside the expected one."""

    column: str
    found: float
    expected: float
    relative: float = 0.0
    absolute: float = 0.0

    @property
    def tolerance(self) -> float:
        return self.absolute + self.relative * abs(self.expected)

    @property
    def share(self) -> float:
        """The error over the tolerance. A NaN is infinitely wrong."""
        error = abs(self.found - self.expected)
        return np.inf if np.isnan(error) else error / self.tolerance

    @property
    def quantity(self) -> str:
        return "a2" if self.column.startswith("a_") else self.column.replace("enhancement", "E")

    def describe(self, with_tolerance: bool) -> str:
        scale, unit = (100 / abs(self.expected), " %") if self.relative else (1.0, "")
        error, allowed = (
            f"{float(f'{size * scale:.2g}'):g}{unit}"
            for size in (abs(self.found - self.expected), self.tolerance)
        )
        return f"{self.quantity} {error}" + (f" ({allowed})" if with_tolerance else "")


def describe_worst(deviations: Iterable[Deviation], with_tolerance: bool = True) -> str:
    """For each quantity, the error that comes nearest to its tolerance."""
    by_quantity: dict[str, list[Deviation]] = {}
    for deviation in deviations:
        by_quantity.setdefault(deviation.quantity, []).append(deviation)
    worst = (max(group, key=lambda one: one.share) for group in by_quantity.values())
    return ", ".join(deviation.describe(with_tolerance) for deviation in worst)


@dataclass(frozen=True)
class Reference:
    """A case file with the answers that it must give."""

    path: Path
    source: str
    ranks: list[int]
    checks: list[Check]

    @property
    def description(self) -> str:
        return self.path.read_text().splitlines()[0].lstrip("# ").rstrip(".")

    def deviations(self, results: Path) -> list[Deviation]:
        if not read_summary(results)["converged"]:
            raise Failed(f"{self.path.stem} did not converge")
        return [one for check in self.checks for one in compare(check, table_for(check, results))]


def staged(path: Path, folder: Path) -> Path:
    """A case's path, in a copy within `folder` beside the measurements if it reads any."""
    if "../../data/" not in path.read_text():
        return path
    data = os.environ.get("CAFFE_FEM_DATA")
    if not data or not Path(data).is_dir():
        raise Skipped("set CAFFE_FEM_DATA to the folder of measurements")
    (folder / "data").symlink_to(Path(data).resolve())
    return shutil.copytree(path.parent, folder / "cases" / "group") / path.name


def groups() -> list[str]:
    return sorted(path.name.removesuffix(".expected.toml") for path in CASES.glob("*.toml"))


def load(group: str) -> dict[str, Reference]:
    expected = tomllib.loads((CASES / f"{group}.expected.toml").read_text())
    return {
        name: Reference(CASES / group / f"{name}.toml", **keys) for name, keys in expected.items()
    }


def read_summary(results: Path) -> dict[str, Any]:
    return json.loads((results / "summary.json").read_text())


def read_table(path: Path) -> dict[str, np.ndarray]:
    with path.open(newline="") as file:
        header, *rows = csv.reader(file)
    return dict(zip(header, np.array(rows, dtype=float).T, strict=True))


def table_for(check: Check, results: Path) -> dict[str, np.ndarray]:
    if "table" in check:
        return read_table(results / check["table"])
    return caffe_fem.core(results, check["core"])


def compare(check: Check, table: dict[str, np.ndarray]) -> Iterator[Deviation]:
    values = table[check["column"]]
    if "reduce" in check:
        found, expected = [getattr(np, check["reduce"])(values)], [check["value"]]
    else:
        order = np.argsort(table[check["along"]], kind="stable")
        along = table[check["along"]][order]
        # Rounding may leave a table's end just short of a check. Anything farther is a miss.
        along[[0, -1]] += np.array([-1e-9, 1e-9]) * np.ptp(along)
        found = list(np.interp(check["at"], along, values[order], left=np.nan, right=np.nan))
        expected = check["values"]
    tolerances = check.get("relative", 0.0), check.get("absolute", 0.0)
    for ours, theirs in zip(found, expected, strict=True):
        yield Deviation(check["column"], float(ours), theirs, *tolerances)
