"""Running gmsh or a raster library in a process of its own.

There a crash on a damaged file or a runaway mesh cannot take the run with it, and the library's
copy of HDF5 cannot clash with PETSc's.
"""

import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from queue import SimpleQueue
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

from caffe_fem.errors import CaffeError, InputError

MOST_SECONDS = 900
MOST_BYTES = 3 * 2**30
_TOO_LARGE, _TOO_SLOW = 71, 72
_READY = b"\x06"
Result = TypeVar("Result")

_kept: list[dict[str, "_Child"]] = []


def in_child(library: str, cure: str, task: Callable[..., Result], *arguments: Any) -> Result:
    """Call a module's function, in a temporary folder. `cure` says how to ask for less."""
    with closing(_Child()) as child:
        return child.call(library, cure, task, arguments)


@contextmanager
def children_kept() -> Iterator[None]:
    """Let `in_kept_child` use one process for each library, as starting one takes 0.3 s."""
    _kept.append({})
    try:
        yield
    finally:
        for child in _kept.pop().values():
            child.close()


def in_kept_child(library: str, cure: str, task: Callable[..., Result], *arguments: Any) -> Result:
    if not _kept:
        return in_child(library, cure, task, *arguments)
    children = _kept[0]
    if library not in children or children[library].has_ended:
        children[library] = _Child()
    return children[library].call(library, cure, task, arguments)


class _Child:
    """Tasks and results pass as files. A byte down a pipe says that one is ready."""

    def __init__(self) -> None:
        self._temporary = TemporaryDirectory(prefix="caffe-fem-")
        self._folder = Path(name := self._temporary.name)
        # A library built with MPI must not take the child for one of this run's ranks.
        environment = {k: v for k, v in os.environ.items() if not k.startswith(("PMI", "OMPI_"))}
        environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
        environment |= {"GMSH_HOME": name, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        with (self._folder / "log").open("wb") as log:
            self._process: Any = subprocess.Popen(
                [sys.executable, "-c", f"from {__name__} import _serve; _serve()"],
                bufsize=0,
                cwd=name,
                env=environment,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                start_new_session=True,  # Ctrl-C is for the run to handle
            )

    @property
    def has_ended(self) -> bool:
        return self._process.poll() is not None

    def call(self, library: str, cure: str, task: Callable[..., Result], arguments: Any) -> Result:
        order = (task, arguments, MOST_SECONDS, MOST_BYTES)
        (self._folder / "task").write_bytes(pickle.dumps(order))
        with suppress(BrokenPipeError):
            self._process.stdin.write(_READY)
        # Python's start-up files may have printed something.
        if _READY not in iter(lambda: self._process.stdout.read(1), b""):
            complaint = self._complaint(self._process.wait(), cure)
            self.close()
            raise InputError(f"{library} {complaint}")
        with (self._folder / "result").open("rb") as file:
            result = pickle.load(file)
        if isinstance(result, CaffeError):
            raise result
        return result

    def _complaint(self, status: int, cure: str) -> str:
        if status == _TOO_LARGE:
            return f"outgrew the limit of {MOST_BYTES / 2**30:.3g} GB; {cure}"
        if status == _TOO_SLOW:
            return f"did not finish in {MOST_SECONDS} s; {cure}"
        said = (self._folder / "log").read_text(errors="replace").strip().rpartition("\n")[2]
        return f"failed on it ({said or f'status {status}'}); check that it is whole"

    def close(self) -> None:
        with self._temporary, self._process:
            self._process.kill()


def in_gmsh(task: Callable[..., Result], *arguments: Any) -> Result:
    """Call a module's function as `task(gmsh, *arguments)`. gmsh's errors become InputError."""
    return in_child("gmsh", "ask for larger cells", _with_gmsh, task, *arguments)


def _with_gmsh(task: Callable[..., Result], *arguments: Any) -> Result:
    try:
        import gmsh
    except ImportError:
        raise CaffeError("outlines and mesh files need gmsh; pip install gmsh") from None
    except OSError as error:
        raise CaffeError(
            f"gmsh cannot start: {error}. On Debian or Ubuntu: apt install libglu1-mesa libgl1 "
            "libxcursor1 libxinerama1 libxft2 libxrender1"
        ) from None
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.logger.start()
    try:
        return task(gmsh, *arguments)
    except Exception as error:
        if type(error) is not Exception:  # gmsh raises only the base class
            raise
        errors = [line for line in gmsh.logger.get() if line.startswith("Error")]
        first = errors[0].partition(": ")[2] if errors else error
        raise InputError(f"gmsh says: {first}; mend that, and check it in gmsh") from None


def _serve() -> None:
    answers = os.dup(1)
    os.dup2(2, 1)  # what libraries print belongs in the log
    orders: SimpleQueue[bytes] = SimpleQueue()
    threading.Thread(target=_listen, args=(orders,), daemon=True).start()
    while orders.get():
        task, arguments, seconds, most_bytes = pickle.loads(Path("task").read_bytes())
        done = threading.Event()
        threading.Thread(target=_watch, args=(done, seconds, most_bytes), daemon=True).start()
        try:
            result = task(*arguments)
        except CaffeError as error:
            result = error
        with Path("result").open("wb") as file:
            pickle.dump(result, file, protocol=5)
        del result
        done.set()
        os.write(answers, _READY)


def _listen(orders: SimpleQueue[bytes]) -> None:
    """End this process when its parent is gone, and the input pipe closes."""
    while order := os.read(0, 1):
        orders.put(order)
    os._exit(1)


def _watch(done: threading.Event, seconds: float, most_bytes: int) -> None:
    """End this process at its limits."""
    deadline = time.monotonic() + seconds
    while not done.wait(0.05):
        if time.monotonic() > deadline:
            os._exit(_TOO_SLOW)
        if _used_bytes() > most_bytes:
            os._exit(_TOO_LARGE)


def _used_bytes() -> int:
    try:
        import resource
    except ImportError:  # Windows
        return 0
    try:  # Linux's peak would include the parent's
        return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
