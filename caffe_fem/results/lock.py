"""One writer to a folder at a time, in a way that `kill -9` cannot leave blocked."""

import os
import platform
import threading
import time
from contextlib import suppress
from pathlib import Path

from caffe_fem.errors import InputError
from caffe_fem.locks import lock_file

HEARTBEAT = 20.0  # seconds
ABANDONED_AFTER = 900.0  # a long solve may hold the interpreter, and so the heartbeat, for minutes


class FolderLock:
    """`flock`, which the kernel releases; or, on file systems without it, a claim file."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._file = folder / ".caffe-fem.lock"
        self._claim = folder / ".caffe-fem.claim"
        self._descriptor: int | None = None
        self._released: threading.Event | None = None

    def acquire(self) -> None:
        while self._descriptor is None:
            descriptor = os.open(
                self._file, os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0), 0o666
            )
            try:
                lock_file(descriptor, wait=False)
            except BlockingIOError:
                os.close(descriptor)
                raise self._busy(self._file) from None
            except OSError:
                os.close(descriptor)
                self._file.unlink(missing_ok=True)
                self._stake_claim()
                return
            # The last holder removes the file, perhaps after we opened it.
            if _is_same_file(descriptor, self._file):
                self._descriptor = descriptor
            else:
                os.close(descriptor)
        with suppress(OSError):  # only the other run's message needs it
            os.ftruncate(self._descriptor, 0)
            os.write(self._descriptor, _identity())

    def release(self) -> None:
        if self._descriptor is not None:
            with suppress(OSError):
                self._file.unlink()
            os.close(self._descriptor)
        if self._released is not None:
            self._released.set()
            with suppress(OSError):
                self._claim.unlink()
        self._descriptor = self._released = None

    def _stake_claim(self) -> None:
        if _is_abandoned(self._claim):
            self._claim.unlink(missing_ok=True)
        try:
            with self._claim.open("xb") as file:
                file.write(_identity())
        except FileExistsError:
            raise self._busy(self._claim, f" If it has ended, delete {self._claim}.") from None
        self._released = threading.Event()
        threading.Thread(target=self._beat, args=(self._released,), daemon=True).start()

    def _beat(self, released: threading.Event) -> None:
        while not released.wait(HEARTBEAT):
            with suppress(OSError):
                os.utime(self._claim)

    def _busy(self, file: Path, more: str = "") -> InputError:
        holder = _holder(file)
        who = f" (process {holder[0]} on {holder[1]})" if holder else ""
        return InputError(
            f"{self._folder}: another run{who} is writing to this folder. "
            f"Wait for it, or choose another folder with -o.{more}"
        )


def _identity() -> bytes:
    return f"{os.getpid()} {platform.node()}\n".encode()


def _holder(file: Path) -> tuple[int, str] | None:
    try:
        process, host = file.read_text().split()
        return int(process), host
    except (OSError, ValueError):
        return None


def _is_same_file(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False


def _is_abandoned(claim: Path) -> bool:
    try:
        silence = time.time() - claim.stat().st_mtime
    except FileNotFoundError:
        return False
    holder = _holder(claim)
    if holder is None:  # killed between making the file and signing it
        return silence > HEARTBEAT
    if holder[1] == platform.node() and os.name == "posix":  # on Windows, signal 0 is Ctrl-C
        try:
            os.kill(holder[0], 0)
        except ProcessLookupError:
            return True
        except PermissionError:
            pass
    return silence > ABANDONED_AFTER
