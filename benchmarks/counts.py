"""What grows with the number of ranks. Counts do not depend on how many cores share the work."""

from collections.abc import Iterator

from benchmarks.harness import markdown_table, megabytes
from benchmarks.runs import DIVIDE, DOME, timed_run

RANKS = (1, 2, 4, 8, 16)
JOBS = {"2-D `divide`": DIVIDE.on(80, 32), "3-D `dome`": DOME.on(12, 12, 4)}
HEADER = ("run", "ranks", "Picard", "Newton", "Krylov", "sweeps", "fabric sent", "peak of a rank")


def _rows() -> Iterator[list[object]]:
    for name, job in JOBS.items():
        for ranks in RANKS:
            run = timed_run(job, ranks)
            counts = run.summary["counts"]
            yield [
                f"{name}, {job.size} cells",
                ranks,
                f"{run.summary['iterations']}{'' if run.converged else ', not converged'}",
                *(counts[key] for key in ("newton", "krylov", "sweeps")),
                megabytes(counts["bytes_sent"]),
                megabytes(run.time.peak_bytes),
            ]


def counts_table() -> str:
    return markdown_table(HEADER, _rows())
