"""Timed runs of our flow cases. Rows that need the same run share it."""

import functools
import json
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from benchmarks.harness import Measurement, caffe_fem, measure, run_once
from benchmarks.references import CASES, read_summary, staged

NOT_CONVERGED = 3
_scratch = tempfile.TemporaryDirectory(prefix="caffe-fem-runs-")


@dataclass(frozen=True)
class Job:
    """A case of `cases/`, as GROUP/NAME, and the keys to change in it."""

    case: str
    overrides: tuple[str, ...] = ()
    cells: tuple[int, ...] = ()
    checkout: str | None = None  # of another version, to run in place of this one

    def using(self, *overrides: str) -> "Job":
        return replace(self, overrides=self.overrides + overrides)

    def on(self, *cells: int) -> "Job":
        return replace(self, cells=cells)

    @property
    def size(self) -> str:
        return " x ".join(map(str, self.cells))

    @property
    def environment(self) -> dict[str, str]:
        return {"PYTHONPATH": self.checkout} if self.checkout else {}

    def arguments(self, results: Path) -> list[str | Path]:
        start = ["run", staged(CASES / f"{self.case}.toml", _new_folder())]
        cells = [f"geometry.cells={json.dumps(self.cells)}"] if self.cells else []
        changes = [word for key in (*self.overrides, *cells) for word in ("--set", key)]
        return [*start, "-o", results, "--no-figures", *changes]


@dataclass(frozen=True)
class Run:
    time: Measurement
    results: Path

    @property
    def summary(self) -> dict[str, Any]:
        return read_summary(self.results)

    @property
    def converged(self) -> bool:
        return self.summary["converged"]


DIVIDE = Job("flow-2d/divide").on(40, 16)
DOME = Job("workloads/dome").on(14, 14, 8)


def _new_folder() -> Path:
    return Path(tempfile.mkdtemp(dir=_scratch.name))


def timed_run(job: Job, ranks: int = 1, repeats: int = 1) -> Run:
    """Run the job with warm caches. One that does not converge is returned, marked so."""
    return _timed_run(job, ranks, repeats)


@functools.cache
def _warm_up(job: Job) -> None:
    brief = job.using("solver.max_iterations=2", *["time.end=10"] * ("glacial" in job.case))
    command = caffe_fem(*brief.arguments(_new_folder()))
    run_once(command, env=job.environment, allowed=(0, NOT_CONVERGED))


@functools.cache
def _timed_run(job: Job, ranks: int, repeats: int) -> Run:
    if repeats == 1:
        _warm_up(job.on())  # the mesh size compiles nothing
    results = _new_folder()
    command = caffe_fem(*job.arguments(results), ranks=ranks)
    time = measure(command, repeats=repeats, env=job.environment, allowed=(0, NOT_CONVERGED))
    run = Run(time, results)
    return run if run.converged else replace(run, time=time.with_error("not converged"))
