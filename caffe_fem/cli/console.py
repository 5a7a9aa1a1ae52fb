"""What the user sees: notes, and progress that is live on a terminal and plain in a log."""

import logging
import os
import re
import sys
import time
from typing import Any, Self

from caffe_fem.messages import LOG
from caffe_fem.progress import Step
from caffe_fem.runs.launcher import launched


def printable(text: str) -> str:
    """Users' text must not steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s"
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes} min {seconds} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"


class Console(logging.Handler):
    """Speaks only if `speaks`, which is true on one rank. Notes go to standard error, once each."""

    def __init__(self, speaks: bool) -> None:
        super().__init__(logging.WARNING)
        self.speaks = speaks
        self._started = time.perf_counter()
        self._noted: set[str] = set()
        self._live: Any = None
        self._latest = ""

    def __enter__(self) -> Self:
        LOG.addHandler(self)
        return self

    def __exit__(self, *failure: object) -> None:
        LOG.removeHandler(self)
        self._stop_live()

    @property
    def elapsed(self) -> str:
        return duration(time.perf_counter() - self._started)

    def say(self, text: str) -> None:
        self._stop_live()
        if self.speaks:
            print(printable(text), flush=True)

    def emit(self, record: logging.LogRecord) -> None:
        if self.speaks and (text := record.getMessage()) not in self._noted:
            self._noted.add(text)
            self._stop_live()
            print(f"note: {printable(text)}", file=sys.stderr, flush=True)

    def progress(self, step: Step) -> None:
        if not self.speaks:
            return
        when = "" if step.time is None else f"  t = {step.time:.6g} yr"
        self._latest = f"{step.label} {step.iteration:3d}{when}  change {step.change:.2e}"
        # Open MPI gives its ranks a terminal even when its own output goes to a file.
        if launched() or not sys.stdout.isatty() or os.environ.get("TERM") == "dumb":
            print(f"{self._latest}  {self.elapsed}", flush=True)
        elif self._live is None:
            self._start_live()

    def _start_live(self) -> None:
        from rich.live import Live
        from rich.spinner import Spinner
        from rich.text import Text

        spinner = Spinner("dots")

        def line() -> Spinner:
            spinner.update(text=Text(f"{self._latest}  {self.elapsed}"))
            return spinner

        self._live = Live(get_renderable=line, transient=True)
        self._live.start(refresh=True)

    def _stop_live(self) -> None:
        if self._live is not None:
            self._live.stop()
            self._live = None
