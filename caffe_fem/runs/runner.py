"""Run a case into a folder, and sum up how it went."""

import json
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from caffe_fem.case.document import Overrides
from caffe_fem.case.loading import Case, as_case, averaged_as
from caffe_fem.errors import CaffeError, InputError
from caffe_fem.messages import about, collected_notes, gather_notes, note
from caffe_fem.parallel import Comm, together
from caffe_fem.progress import Step
from caffe_fem.results.checkpoint import stored_digest
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.summary import STUDIES, Outcome
from caffe_fem.runs.context import RunContext
from caffe_fem.runs.demos import demo_path
from caffe_fem.runs.kinds import module_for
from caffe_fem.runs.launcher import solver_communicator
from caffe_fem.runs.result import Result
from caffe_fem.runs.signals import StopRequest, handled_by


def run(
    case: Case | Path | str,
    output: Path | str | None = None,
    *,
    overrides: Overrides = (),
    resume: bool = False,
    start_from: Path | str | None = None,
    figures: bool = True,
    progress: Callable[[Step], None] | None = None,
    comm: Comm | None = None,
    figure_format: str = "png",
) -> Result:
    """Solve a case and write its results to `output`, by default `output/NAME`.

    A flow run is collective over `comm`, by default all ranks. A parcel or a column runs in the
    calling process alone. A run that does not converge returns, with `converged` false.
    """
    case = as_case(case, overrides, comm)
    return run_study(case, None, output, resume, start_from, figures, progress, comm, figure_format)


def demo(
    name: str,
    output: Path | str | None = None,
    *,
    overrides: Overrides = (),
    resume: bool = False,
    figures: bool = True,
    progress: Callable[[Step], None] | None = None,
    comm: Comm | None = None,
    figure_format: str = "png",
) -> Result:
    """Run a bundled demo, as `run` does a case."""
    case = as_case(demo_path(name), overrides, comm)
    return run_study(case, name, output, resume, None, figures, progress, comm, figure_format)


def run_study(
    case: Case,
    demo_name: str | None,
    output: Path | str | None,
    resume: bool,
    start_from: Path | str | None,
    figures: bool,
    progress: Callable[[Step], None] | None,
    comm: Comm | None,
    figure_format: str,
) -> Result:
    """As `run`, but some demos solve several variants of their case."""
    study = demo_name if demo_name in STUDIES else None
    started, is_flow = time.perf_counter(), case.kind == "flow"
    path = Path("output", case.path.stem) if output is None else Path(output)
    start = None if start_from is None else Path(start_from)
    with about(case.path):
        comm = solver_communicator(comm) if is_flow else None
    _check_start(case, start, comm)
    notes, stop = list(case.notes), StopRequest()
    with (
        handled_by(stop.hear) if is_flow else nullcontext(),
        collected_notes(notes, shown=comm is None or comm.rank == 0),
        OutputFolder(path, comm, figure_format) as folder,
    ):
        if resume and not is_flow:
            note(f"a {case.kind} keeps no checkpoint, so it starts from the beginning")
        if is_flow:
            case = _as_stored(case, path if resume else None, start, comm)
        folder.start_run(
            case.kind, case.to_toml(path), inputs=case.files(), resume=resume, start_from=start
        )
        summary = _Summary(folder, case, study, notes, started, progress)
        context = RunContext(case, folder, summary.progress, stop.has_come, resume, start, figures)
        try:
            with about(case.path):
                outcome = module_for(study or case.kind).solve(case.problem, context)
        except BaseException as error:
            summary.fail(error)
            raise
        return Result(path, summary.finish(outcome, stop.signal))


def _as_stored(case: Case, resumed: Path | None, start: Path | None, comm: Comm | None) -> Case:
    """A checkpoint from before grids were averaged belongs to the mesh of the plain grids."""
    with together(comm), about(case.path):
        for folder, keys in ((resumed, ""), (start, "geometry.")):
            if folder and (digest := stored_digest(folder)):
                return averaged_as(case, digest, keys)
    return case


def _check_start(case: Case, start: Path | None, comm: Comm | None) -> None:
    with together(comm):
        if start is not None and case.kind != "flow":
            raise InputError(
                f"--start-from: {case.path} is a {case.kind}, not a flow; leave it out"
            )
        if start is not None and not start.is_dir():
            raise InputError(f"--start-from: {start} is not a folder; name that of a flow run")


@dataclass
class _Summary:
    """Keeps `summary.json` true at every moment, however the run ends."""

    folder: OutputFolder
    case: Case
    study: str | None
    notes: list[str]
    started: float
    report: Callable[[Step], None] | None
    steps: int = 0

    def progress(self, step: Step) -> None:
        if not self.steps:  # the input has proved good, so this run now replaces any earlier one
            self._try_to_write("running")
        self.steps += 1
        if self.report and self.folder.is_writer:
            self.report(step)

    def fail(self, error: BaseException) -> None:
        if self.steps or not isinstance(error, InputError):
            stopped = isinstance(error, KeyboardInterrupt)
            self._try_to_write("interrupted" if stopped else "failed", error=str(error))

    def finish(self, outcome: Outcome, signal: int) -> dict[str, Any]:
        comm = self.folder.comm
        if comm is not None:
            signal = comm.allreduce(signal, op=max)
            gather_notes(self.notes, comm)
        content = self._content(outcome)
        if outcome.status == "interrupted":
            content["signal"] = int(signal)
        with together(comm):
            if self.folder.is_writer:
                self.folder.write_json("summary.json", content)
                content = json.loads((self.folder.path / "summary.json").read_text("utf-8"))
        return content if comm is None else comm.bcast(content)

    def _try_to_write(self, status: str, **more: str) -> None:
        with suppress(CaffeError):  # a full disk is reported by the run's own next write
            outcome = Outcome(False, self.steps, details=more, status=status)
            self.folder.write_json("summary.json", self._content(outcome))

    def _content(self, outcome: Outcome) -> dict[str, Any]:
        ranks = 1 if self.folder.comm is None else self.folder.comm.size
        content = outcome.summary(self.case.kind, ranks, self.started, self.notes)
        more = {"study": self.study, "crs": self.case.crs}
        return content | {name: value for name, value in more.items() if value}
