"""One function for each command, which returns the exit status.

What needs NumPy is imported on use, so that `doctor` runs on a broken installation.
"""

import sys
from argparse import Namespace
from pathlib import Path

import caffe_fem
from caffe_fem.cli.console import Console
from caffe_fem.errors import InputError, SolverError
from caffe_fem.messages import note
from caffe_fem.parallel import Comm
from caffe_fem.runs.demos import demo_folder, demo_path, demos
from caffe_fem.runs.doctor import examine

COLLECTIVE = ("run", "demo", "check")  # under mpiexec, the others are left to rank 0
_OUT_OF_TIME = 124  # as from the command `timeout`


def run(options: Namespace, console: Console, comm: Comm | None) -> int:
    return _solve(Path(options.case), None, options, console, comm)


def demo(options: Namespace, console: Console, comm: Comm | None) -> int:
    if options.name is not None:
        return _solve(demo_path(options.name), options.name, options, console, comm)
    for name, description in demos().items():
        console.say(f"{name:<12}{description}")
    console.say(f"\nRun one with `caffe-fem demo NAME`. Their case files are in {demo_folder()}")
    return 0


def _load(path: Path, options: Namespace, comm: Comm | None) -> "caffe_fem.Case | None":
    """The case, or None if this rank has no part in it."""
    from caffe_fem.case.loading import as_case

    case = as_case(path, options.overrides, comm)
    rank, size = (0, 1) if comm is None else (comm.rank, comm.size)
    if case.kind != "flow" and size > 1:
        note(f"a {case.kind} runs on the first of the {size} processes alone")
    return case if case.kind == "flow" or rank == 0 else None


def _solve(
    path: Path, demo_name: str | None, options: Namespace, console: Console, comm: Comm | None
) -> int:
    from caffe_fem.runs.runner import run_study

    if (case := _load(path, options, comm)) is None:
        return 0
    how = options.output, options.resume, options.start_from, options.figures
    result = run_study(case, demo_name, *how, console.progress, comm, options.figure_format)
    summary, count = result.summary, result.summary["iterations"]
    steps = f"{count} step{'s' * (count != 1)} and " if case.kind == "flow" else ""
    after = f"after {steps}{console.elapsed}"
    if summary["status"] == "interrupted":
        why = "" if summary["signal"] else ", at solver.wall_time"
        console.say(f"Stopped {after}{why}. Add --resume to go on from {result.folder}")
        return 128 + summary["signal"] if summary["signal"] else _OUT_OF_TIME
    if not result.converged:
        advice = f" {summary['advice']}" if "advice" in summary else ""
        raise SolverError(
            f"{path}: not converged {after}; the results in {result.folder} are marked so.{advice}"
        )
    console.say(f"Done {after}. Results are in {result.folder}")
    return 0


def check(options: Namespace, console: Console, comm: Comm | None) -> int:
    if (case := _load(Path(options.case), options, comm)) is None:
        return 0
    from caffe_fem.cli.check import execute

    return execute(case, options, console, comm)


def core(options: Namespace, console: Console, comm: Comm | None) -> int:
    from caffe_fem.inputs.measurements import read_measurements
    from caffe_fem.results.tables import csv_text
    from caffe_fem.runs import stored_runs

    if options.columns and not options.measured:
        raise InputError("--columns describes the file of --measured; give that too")
    folder = Path(options.folder)
    at = stored_runs.core_place(folder, options.at, options.longitude, options.latitude)
    text = csv_text(stored_runs.core(folder, at, firn_air=options.firn_air))
    if options.figure or options.measured:
        measured = (
            read_measurements(options.measured, options.columns) if options.measured else None
        )
        named = Path(options.figure) if options.figure else None
        figure = stored_runs.draw_core(
            folder, at, named, measured, options.figure_format, options.firn_air
        )
        print(f"The core is drawn in {figure}", file=sys.stderr)
    if options.output is None:
        sys.stdout.write(text)
        sys.stdout.flush()
        return 0
    stored_runs.write_named(Path(options.output), text.encode())
    console.say(f"The core is in {options.output}")
    return 0


def radar(options: Namespace, console: Console, comm: Comm | None) -> int:
    from caffe_fem.cli.radar import execute

    return execute(options, console)


def export(options: Namespace, console: Console, comm: Comm | None) -> int:
    def progress(share: float) -> None:
        if share:
            console.say(f"{share:4.0%} after {console.elapsed}")

    grid = {name: getattr(options, name) for name in ("spacing", "levels", "vertical")}
    caffe_fem.export(options.folder, options.output, **grid, progress=progress)
    console.say(f"The fields are in {options.output}")
    return 0


def plot(options: Namespace, console: Console, comm: Comm | None) -> int:
    caffe_fem.plot(options.folder, figure_format=options.figure_format)
    console.say(f"The figures are in {options.folder}")
    return 0


def fabric(options: Namespace, console: Console, comm: Comm | None) -> int:
    from caffe_fem.cli.fabric import execute

    return execute(options, console)


def fit(options: Namespace, console: Console, comm: Comm | None) -> int:
    from caffe_fem.cli.fit import execute

    return execute(options, console)


def doctor(options: Namespace, console: Console, comm: Comm | None) -> int:
    healthy = True
    for finding in examine():
        console.say(f"{finding.verdict:<8}{finding.subject}: {finding.detail}")
        if finding.cure:
            console.say(f"{'':<8}{finding.cure}")
        healthy &= finding.verdict != "broken"
    return 0 if healthy else 1
