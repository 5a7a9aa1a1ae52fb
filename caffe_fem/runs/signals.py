"""SIGTERM, SIGUSR1 and Ctrl-C: first a request to stop at a checkpoint, then an order."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Open MPI kills its ranks a moment after passing on the first two, but only passes on the last.
_NAMES = ("SIGINT", "SIGTERM", "SIGUSR1")
SIGNALS = tuple(getattr(signal, name) for name in _NAMES if hasattr(signal, name))
_ECHO = 1.0  # s; a scheduler signals both the launcher and its ranks, so one request comes twice


@contextmanager
def handled_by(handler: Callable[[int, object], None]) -> Iterator[None]:
    """Give the signals to `handler` within the block, if this is the main thread."""
    numbers = SIGNALS if threading.current_thread() is threading.main_thread() else ()
    earlier = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, before in earlier.items():
            signal.signal(number, signal.SIG_DFL if before is None else before)


class StopRequest:
    """Remembers the first signal that it hears."""

    signal = 0
    _since = 0.0

    def has_come(self) -> bool:
        return self.signal != 0

    def hear(self, number: int, frame: object) -> None:
        if not self.signal:
            self.signal, self._since = number, time.monotonic()
        elif number == signal.SIGINT and time.monotonic() - self._since > _ECHO:
            os._exit(128 + number)  # as safe as kill -9: the last checkpoint stays whole
