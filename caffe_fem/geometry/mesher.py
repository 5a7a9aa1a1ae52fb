"""Running gmsh in a process of its own, where a crash or a runaway mesh cannot take the run."""

import importlib.util
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

from caffe_fem.errors import CaffeError, InputError

MOST_SECONDS = 900
MOST_BYTES = 3 * 2**30
_TOO_LARGE, _TOO_SLOW = 71, 72
Result = TypeVar("Result")


def in_gmsh(task: Callable[..., Result], *arguments: Any) -> Result:
    """Call a module's function as `task(gmsh, *arguments)`. gmsh's errors become InputError."""
    if importlib.util.find_spec("gmsh") is None:
        raise CaffeError("outlines and mesh files need gmsh; install it with: pip install gmsh")
    with TemporaryDirectory(prefix="caffe-fem-") as name:
        folder = Path(name)
        (folder / "task").write_bytes(pickle.dumps((task, arguments, MOST_SECONDS, MOST_BYTES)))
        search_path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
        # A gmsh built with MPI must not take itself for one of this run's ranks.
        environment = {k: v for k, v in os.environ.items() if not k.startswith(("PMI", "OMPI_"))}
        environment |= {"PYTHONPATH": search_path, "GMSH_HOME": name, "OMP_NUM_THREADS": "1"}
        with (
            (folder / "log").open("wb") as log,
            subprocess.Popen(
                [sys.executable, "-c", f"from {__name__} import _serve; _serve()"],
                cwd=folder,
                env=environment,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
            ) as child,
        ):
            status = child.wait()
        if status == _TOO_LARGE:
            raise InputError(
                f"the mesh outgrew the limit of {MOST_BYTES / 2**30:.3g} GB; ask for larger cells"
            )
        if status == _TOO_SLOW:
            raise InputError(
                f"gmsh did not finish in {MOST_SECONDS} s; ask for larger cells, end any endless "
                "loop, or run gmsh yourself and give the .msh file"
            )
        if status or not (folder / "result").exists():
            said = (folder / "log").read_text(errors="replace").strip().rpartition("\n")[2]
            raise InputError(
                f"gmsh crashed on it ({said or f'status {status}'}); check that gmsh can open it"
            )
        result = pickle.loads((folder / "result").read_bytes())
    if isinstance(result, CaffeError):
        raise result
    return result


def _serve() -> None:
    import threading

    task, arguments, seconds, most_bytes = pickle.loads(Path("task").read_bytes())
    threading.Thread(target=_watch, args=(seconds, most_bytes), daemon=True).start()
    try:
        import gmsh
    except OSError as error:
        result: Any = CaffeError(
            f"gmsh cannot start: {error}. On Debian or Ubuntu: apt install libglu1-mesa libgl1 "
            "libxcursor1 libxinerama1 libxft2 libxrender1"
        )
    else:
        gmsh.initialize(readConfigFiles=False)
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.logger.start()
        try:
            result = task(gmsh, *arguments)
        except CaffeError as error:
            result = error
        except Exception as error:
            if type(error) is not Exception:  # gmsh raises only the base class
                raise
            errors = [line for line in gmsh.logger.get() if line.startswith("Error")]
            first = errors[0].partition(": ")[2] if errors else error
            result = InputError(f"gmsh says: {first}; mend that, and check that gmsh can open it")
    Path("result").write_bytes(pickle.dumps(result))
    os._exit(0)


def _watch(seconds: float, most_bytes: int) -> None:
    """End this process at its limits, or when its parent is gone and the input pipe closes."""
    import resource
    import select
    import time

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
