"""The long runs beside those of another checkout, which CAFFE_FEM_BASELINE names."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from benchmarks.harness import Row, Skipped
from benchmarks.runs import DIVIDE, DOME, Job, timed_run

JOBS = Job("workloads/glacial-cycles").on(60, 16), DOME.on(36, 36, 10), DIVIDE.on(320, 128)


def baseline(folder: Path) -> Iterator[Row]:
    if not (checkout := os.environ.get("CAFFE_FEM_BASELINE")):
        raise Skipped("another version: set CAFFE_FEM_BASELINE to a checkout of it")
    for job in JOBS:
        ours, theirs = timed_run(job).time, timed_run(replace(job, checkout=checkout)).time
        speed, memory = theirs.seconds / ours.seconds, ours.peak_bytes / theirs.peak_bytes
        result = f"{speed:.2f} times as fast, in {memory:.2f} of the memory"
        yield Row(
            f"`{Path(job.case).name}`, {job.size} cells, against the baseline", ours, theirs, result
        )
