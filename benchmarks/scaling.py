"""Our runs beside one another: more physics, more ranks, more cells."""

import math
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Row, caffe_fem, measure, megabytes
from benchmarks.runs import DIVIDE, DOME, Job, Run, timed_run

# Ten times the cells. The large runs should take a minute or more on one rank.
SMALL_AND_LARGE = {
    "2-D `divide`": (DIVIDE.on(102, 40), DIVIDE.on(320, 128)),
    "3-D `dome`": (DOME.on(16, 16, 5), DOME.on(36, 36, 10)),
}
ISOTROPIC = ('fabric.model="isotropic"', "fabric.diffusivity=0", "fabric.migration_rate=0")


def converged(*runs: Run) -> bool:
    return all(run.converged for run in runs)


def dome(folder: Path) -> Iterator[Row]:
    coupled, isotropic = timed_run(DOME), timed_run(DOME.using(*ISOTROPIC), repeats=2)
    ratio = coupled.time.seconds / isotropic.time.seconds
    met = converged(coupled, isotropic) and ratio <= 12
    work = "3-D `dome`, coupled against isotropic"
    yield Row(work, coupled.time, isotropic.time, f"{ratio:.1f} times as long", "at most 12", met)


def ranks(folder: Path) -> Iterator[Row]:
    for name, (_, job) in reversed(SMALL_AND_LARGE.items()):
        one = timed_run(job)
        # Runs are cached by their keys, so each repeat has a limit of its own, which none reaches.
        twos = [timed_run(job.using(f"solver.max_iterations={200 + n}"), ranks=2) for n in range(3)]
        two = sorted(twos, key=lambda run: run.time.seconds)[1]
        ratio = one.time.seconds / two.time.seconds
        work = f"{name}, {job.size} cells, two ranks against one"
        met = converged(one, two) and ratio >= 1.8
        note = "The time on two ranks is the median of three, and the memory that of the larger."
        yield Row(work, two.time, one.time, f"{ratio:.2f} times as fast", "1.8 times", met, note)


def cells(folder: Path) -> Iterator[Row]:
    for name, (small_job, large_job) in SMALL_AND_LARGE.items():
        small, large = timed_run(small_job, repeats=2), timed_run(large_job)
        growth = math.prod(large_job.cells) / math.prod(small_job.cells)
        time = large.time.seconds / small.time.seconds
        memory = large.time.peak_bytes / small.time.peak_bytes
        yield Row(
            f"{name}, {large_job.size} against {small_job.size} cells ({growth:.1f} times)",
            large.time,
            small.time,
            f"{time:.1f} times the time, {memory:.1f} times the memory",
            "at most 11 and 11",
            converged(small, large) and time <= 11 and memory <= 11,
        )


def memory(folder: Path) -> Iterator[Row]:
    for name, jobs in SMALL_AND_LARGE.items():
        for job in jobs:
            run = timed_run(job)
            peak, expected = run.time.peak_bytes, run.summary["memory"]["expected_bytes"]
            miss = expected / peak - 1
            work = f"{name}, {job.size} cells, peak memory against `check`"
            sizes = megabytes(peak), megabytes(expected)
            yield Row(work, *sizes, f"{miss:+.0%}", "within 30 %", abs(miss) <= 0.3)
        yield fabric_copies(name, jobs[0])


def fabric_copies(name: str, job: Job) -> Row:
    """Only the fabric's memory grows with the sphere, so refining that isolates it."""
    coarse, fine = timed_run(job), timed_run(job.using("fabric.refinement=4"))
    added = fine.summary["fabric"]["directions"] - coarse.summary["fabric"]["directions"]
    points = math.prod(job.cells) * 2 ** len(job.cells)
    copies = (fine.time.peak_bytes - coarse.time.peak_bytes) / (8 * points * added)
    work = f"{name}, {job.size} cells, 1281 directions against 321"
    note = "Copies of f are the growth of the peak memory over that of f, at 8 bytes a value."
    result = f"{copies:.1f} copies of f"
    return Row(work, fine.time, coarse.time, result, "at most 12", copies <= 12, note)


def picard(folder: Path) -> Iterator[Row]:
    hard = [Job("flow-2d/divide"), Job("flow-2d/divide-migration")]
    jobs = [job.on(*size) for job in hard for size in [(80, 32), (160, 64)]]
    for job in [Job("speed/slab-closed").on(4, 16), *jobs]:
        run = timed_run(job)
        steps, sweeps = run.summary["iterations"], run.summary["counts"]["sweeps"]
        work = f"`{Path(job.case).name}`, {job.size} cells"
        result = f"{steps} Picard steps, {sweeps} sweeps"
        yield Row(work, run.time, "", result, "at most 40 steps", run.converged and steps <= 40)


def start_up(folder: Path) -> Iterator[Row]:
    bare = measure([sys.executable, "-c", "pass"], repeats=20).seconds
    ours = measure(caffe_fem("--help"), repeats=20).seconds
    times = f"{ours * 1e3:.0f} ms", f"{bare * 1e3:.0f} ms"
    work = "`caffe-fem --help` against a bare Python"
    yield Row(work, *times, f"{ours / bare:.1f} times as long", "at most 10", ours <= 10 * bare)
