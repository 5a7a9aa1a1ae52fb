"""Running gmsh or a raster library in a process of its own.

There a crash on a damaged file or a runaway mesh cannot take the run with it, and the library's
copy of HDF5 cannot clash with PETSc's.
"""

import os
import pickle
import resource
import select
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

from caffe_fem.errors import CaffeError, InputError

MOST_SECONDS = 900
MOST_BYTES = 3 * 2**30
_TOO_LARGE, _TOO_SLOW = 71, 72
Result = TypeVar("Result")


def in_child(library: str, cure: str, task: Callable[..., Result], *arguments: Any) -> Result:
    """Call a module's function, in a temporary folder. `cure` says how to ask for less."""
    with TemporaryDirectory(prefix="caffe-fem-") as name:
        folder = Path(name)
        (folder / "task").write_bytes(pickle.dumps((task, arguments, MOST_SECONDS, MOST_BYTES)))
        # A library built with MPI must not take the child for one of this run's ranks.
        environment = {k: v for k, v in os.environ.items() if not k.startswith(("PMI", "OMPI_"))}
        environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
        environment |= {"GMSH_HOME": name, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        with (
            (folder / "log").open("wb") as log,
            subprocess.Popen(
                [sys.executable, "-c", f"from {__name__} import _serve; _serve()"],
                cwd=folder,
                env=environment,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,  # Ctrl-C is for the run to handle
            ) as child,
        ):
            status = child.wait()
        if status == _TOO_LARGE:
            raise InputError(f"{library} outgrew the limit of {MOST_BYTES / 2**30:.3g} GB; {cure}")
        if status == _TOO_SLOW:
            raise InputError(f"{library} did not finish in {MOST_SECONDS} s; {cure}")
        if status or not (folder / "result").exists():
            said = (folder / "log").read_text(errors="replace").strip().rpartition("\n")[2]
            raise InputError(
                f"{library} failed on it ({said or f'status {status}'}); check that it is whole"
            )
        with (folder / "result").open("rb") as file:
            result = pickle.load(file)
    if isinstance(result, CaffeError):
        raise result
    return result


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
    task, arguments, seconds, most_bytes = pickle.loads(Path("task").read_bytes())
    threading.Thread(target=_watch, args=(seconds, most_bytes), daemon=True).start()
    try:
        result = task(*arguments)
    except CaffeError as error:
        result = error
    with Path("result").open("wb") as file:
        pickle.dump(result, file, protocol=5)
    os._exit(0)


def _watch(seconds: float, most_bytes: int) -> None:
    """End this process at its limits, or when its parent is gone and the input pipe closes."""
    deadline = time.monotonic() + seconds
    while not select.select([sys.stdin], [], [], 0.05)[0]:
        if time.monotonic() > deadline:
            os._exit(_TOO_SLOW)
        try:  # Linux's peak would include the parent's
            used = int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()
        except OSError:
            used = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        if used > most_bytes:
            os._exit(_TOO_LARGE)
    os._exit(1)
