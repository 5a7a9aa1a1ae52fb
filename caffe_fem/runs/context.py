"""What every kind of run is given."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from caffe_fem.case.loading import Case
from caffe_fem.progress import Step
from caffe_fem.results.folder import OutputFolder


@dataclass(frozen=True)
class RunContext:
    case: Case
    folder: OutputFolder
    progress: Callable[[Step], None]  # any rank may call it
    stop_requested: Callable[[], bool]  # has this rank seen a signal to stop?
    resume: bool
    start_from: Path | None  # the folder of a finished run
    figures: bool
