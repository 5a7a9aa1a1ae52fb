"""Time whole processes, and lay the results out as a table.

A benchmark is a function `(folder: Path) -> Iterator[Row]` named in `__main__.BENCHMARKS`.
It works in the empty `folder`, times commands with `measure`, and yields rows. It raises
`Skipped`, after any rows that it could still make, when a peer is not installed.
"""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")

Command = Sequence[str | Path]


class Skipped(Exception):
    """Something that the benchmark needs is absent. The message says how to supply it."""


class Failed(Exception):
    """A command ended with an error."""


@dataclass(frozen=True)
class Measurement:
    """One process from start to exit. `peak_bytes` is that of its largest process.

    Linux starts a child's peak at this process's own, so a small run's may be overstated.
    """

    seconds: float
    cpu_seconds: float
    peak_bytes: int
    output: str
    error: str = ""

    def with_error(self, error: str) -> "Measurement":
        """The same, with the distance of its answer from the reference added in words."""
        return replace(self, error=", ".join(filter(None, [self.error, error])))

    def __str__(self) -> str:
        parts = [f"{self.seconds:.3g} s", megabytes(self.peak_bytes), self.error]
        return ", ".join(filter(None, parts))


@dataclass(frozen=True)
class Row:
    """One line of the table. `met` is None where there is no target or nothing to compare."""

    work: str
    ours: Measurement | str
    against: Measurement | str = ""
    result: str = ""
    target: str = ""
    met: bool | None = None
    note: str = ""

    def cells(self) -> list[str]:
        verdict = {True: "yes", False: "**no**", None: ""}[self.met]
        return [self.work, str(self.ours), str(self.against), self.result, self.target, verdict]


def megabytes(count: float) -> str:
    return f"{count / 1e6:.0f} MB"


def run_once(
    command: Command,
    cwd: Path | None = None,
    env: Mapping[str, str] | None = None,
    allowed: Sequence[int] = (0,),
) -> Measurement:
    """Run a command with one thread to a process; raise Failed unless its status is allowed."""
    arguments = [str(argument) for argument in command]
    environment = {**os.environ, **ONE_THREAD, **(env or {})}
    stopwatch = [sys.executable, "-S", Path(__file__).with_name("stopwatch.py")]
    with (
        tempfile.TemporaryFile("w+", errors="replace") as log,
        tempfile.NamedTemporaryFile("r") as report,
    ):
        status = subprocess.call(
            [*stopwatch, report.name, *arguments],
            cwd=cwd,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
        )
        log.seek(0)
        output, figures = log.read(), report.read().split()
    if status not in allowed or not figures:
        raise Failed(f"{shlex.join(arguments)} exited {status}:\n{output[-2000:]}")
    return Measurement(float(figures[0]), float(figures[1]), int(figures[2]), output)


def measure(
    command: Command,
    *,
    warm_up: Command | None = None,
    repeats: int = 3,
    cwd: Path | None = None,
    env: Mapping[str, str] | None = None,
    allowed: Sequence[int] = (0,),
) -> Measurement:
    """The fastest of `repeats` runs, after `warm_up` has filled the caches.

    With several repeats no warm-up is needed, since the cold run is not the fastest.
    """
    if warm_up is not None:
        run_once(warm_up, cwd, env, allowed)
    runs = [run_once(command, cwd, env, allowed) for _ in range(repeats)]
    return min(runs, key=lambda run: run.seconds)


def caffe_fem(*arguments: str | Path, ranks: int = 1) -> Command:
    """The command line of the caffe-fem that is installed beside this Python."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    program = shutil.which("caffe-fem", path=search)
    start = [program] if program else [sys.executable, "-m", "caffe_fem"]
    if ranks > 1:
        start = [shutil.which("mpiexec", path=search) or "mpiexec", "-n", str(ranks), *start]
    return [*start, *arguments]


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [[str(cell).replace("|", r"\|") for cell in row] for row in (header, *rows)]
    lines.insert(1, ["---"] * len(header))
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
