"""SIGTERM and Ctrl-C: first a request to stop at a checkpoint, then an order."""

import os
import signal
import threading
import time
from typing import Any, Self

SIGNALS = (signal.SIGINT, signal.SIGTERM)
_ECHO = 1.0  # s; a scheduler signals both the launcher and its ranks, so one request comes twice


class StopRequest:
    """Within its `with` block, remembers a signal. Calling it tells whether one has come."""

    def __init__(self) -> None:
        self.signal = 0
        self._since = 0.0
        self._earlier: dict[int, Any] = {}

    def __call__(self) -> bool:
        return self.signal != 0

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._earlier = {number: signal.signal(number, self._heard) for number in SIGNALS}
        return self

    def __exit__(self, *failure: object) -> None:
        for number, handler in self._earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _heard(self, number: int, frame: object) -> None:
        if not self.signal:
            self.signal, self._since = number, time.monotonic()
        elif number == signal.SIGINT and time.monotonic() - self._since > _ECHO:
            os._exit(128 + number)  # as safe as kill -9: the last checkpoint stays whole
