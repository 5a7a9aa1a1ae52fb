"""What every kind of run is given, and what it hands back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from caffe_fem.parallel import Comm
from caffe_fem.progress import Step

if TYPE_CHECKING:
    from caffe_fem.parameters.fabric import MeasuredFabric
    from caffe_fem.results.folder import OutputFolder


@dataclass(frozen=True)
class RunContext:
    folder: OutputFolder
    comm: Comm | None = None
    progress: Callable[[Step], None] = lambda step: None  # any rank may call it
    stop_requested: Callable[[], bool] = lambda: False  # has this rank seen SIGTERM or SIGINT?
    resume: bool = False
    start_from: Path | None = None  # the folder of a finished run
    figures: bool = True
    measured: MeasuredFabric | None = None  # to draw over the model
    case_digest: str = ""  # of the physical problem, with the contents of its tables
    cores: tuple[tuple[float, ...], ...] = ()  # where to drill and draw
    reference: tuple[tuple[str, float], ...] = ()  # published surface speeds: (label, m/yr)


@dataclass(frozen=True)
class Outcome:
    converged: bool
    iterations: int
    seconds: dict[str, float] = field(default_factory=dict)  # flow, fabric, ...
    details: dict[str, Any] = field(default_factory=dict)  # merged into summary.json
    advice: str = ""  # what to try, if it did not converge
    interrupted: bool = False
