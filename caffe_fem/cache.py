"""Where compiled code is kept, and how processes share it safely."""

import functools
import hashlib
import os
import platform
import shutil
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from caffe_fem.locks import lock_file

_PROCESSOR_FIELDS = {"vendor_id", "flags", "Features", "CPU implementer", "CPU part", "cpu", "isa"}


@functools.cache
def processor_key() -> str:
    """A name for this processor's instruction set, as the nodes of a cluster may differ."""
    lines = [platform.system()]
    with suppress(OSError), open("/proc/cpuinfo", encoding="ascii", errors="replace") as info:
        for line in info:
            if not line.strip():  # the first core speaks for all
                break
            if line.partition(":")[0].strip() in _PROCESSOR_FIELDS:
                lines.append(line)
    return f"{platform.machine()}-{hashlib.sha256(''.join(lines).encode()).hexdigest()[:12]}"


def _named_directories() -> list[Path]:
    """The folders that the environment names, best first. They may be missing or read-only."""
    roots = []
    if chosen := os.environ.get("CAFFE_FEM_CACHE"):
        roots.append(Path(os.path.expanduser(chosen)).absolute())
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if user_cache.is_absolute():
        roots.append(user_cache / "caffe-fem")
    return [root / processor_key() for root in roots]


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK | os.X_OK)


@functools.cache
def _private_directory() -> Path:
    """A temporary folder in which no other user can have planted code."""
    with suppress(OSError, AttributeError):  # Windows has no user ids
        root = Path(tempfile.gettempdir()) / f"caffe-fem-{os.getuid()}"
        root.mkdir(mode=0o700, exist_ok=True)
        status = root.lstat()
        is_ours = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid()
        if is_ours and not status.st_mode & 0o077 and _is_writable(root / processor_key()):
            return root / processor_key()
    return Path(tempfile.mkdtemp(prefix="caffe-fem-"))


def cache_directory() -> Path:
    """The first writable of CAFFE_FEM_CACHE, the user's cache and a private temporary folder."""
    return next(filter(_is_writable, _named_directories()), None) or _private_directory()


def cached_file(name: str, build: Callable[[Path], None], rebuild: bool = False) -> Path:
    """Return the cache's file of this name, which `build(path)` writes if there is none.

    The file appears whole or not at all. `build` may leave other files beside `path`.
    """
    if not rebuild:
        for folder in _named_directories()[:1]:  # perhaps built ahead, and read-only
            if os.path.isfile(folder / name):
                return folder / name
    folder = cache_directory()
    with open(folder / f".{name}.lock", "a") as lock:
        # The lock dies with its process. Where the file system has none, other builds may be alive.
        with suppress(OSError):
            lock_file(lock.fileno(), wait=True)
            for abandoned in folder.glob(f".{name}.build-*"):
                shutil.rmtree(abandoned, ignore_errors=True)
        if rebuild or not (folder / name).is_file():
            with tempfile.TemporaryDirectory(prefix=f".{name}.build-", dir=folder) as scratch:
                build(Path(scratch, name))
                with open(Path(scratch, name), "r+b") as built:
                    os.fsync(built.fileno())
                os.replace(Path(scratch, name), folder / name)
    return folder / name
