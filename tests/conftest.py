"""Shared fixtures, and the `ranks` marker that reruns a test under mpiexec."""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tests start more ranks than a small machine has cores, so waiting ranks must give way.
os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
os.environ.setdefault("MPIR_CVAR_POLLS_BEFORE_YIELD", "10")

pytest_plugins = ["tests.small_cases"]

ROOT = Path(__file__).resolve().parents[1]
INSIDE_MPIEXEC = "CAFFE_FEM_TEST_RANKS" in os.environ

if importlib.util.find_spec("mpi4py"):
    import mpi4py.MPI  # noqa: F401  (the DOLFINx wheel needs it first)


def launcher(ranks):
    beside_python = shutil.which("mpiexec", path=Path(sys.executable).parent)
    return [beside_python or "mpiexec", "-n", str(ranks)] if ranks > 1 else []


def pytest_generate_tests(metafunc):
    if marker := metafunc.definition.get_closest_marker("ranks"):
        if "ranks" not in metafunc.fixturenames:
            metafunc.fixturenames.append("ranks")
        metafunc.parametrize("ranks", marker.args, ids=lambda count: f"{count}-ranks")


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    if INSIDE_MPIEXEC or not pyfuncitem.get_closest_marker("ranks"):
        return None
    ranks = pyfuncitem.callspec.params["ranks"]
    if ranks == 1:
        return None
    command = [sys.executable, "-m", "mpi4py", "-m", "pytest", "-qx", "-p", "no:cacheprovider"]
    done = subprocess.run(
        [*launcher(ranks), *command, pyfuncitem.nodeid],
        cwd=ROOT,
        env={**os.environ, "CAFFE_FEM_TEST_RANKS": str(ranks)},
        capture_output=True,
        text=True,
        timeout=900,
    )
    if done.returncode:
        pytest.fail(done.stdout + done.stderr, pytrace=False)
    return True


@pytest.fixture
def shared_path(tmp_path):
    """A temporary folder that every rank of the test agrees on."""
    from mpi4py import MPI

    return MPI.COMM_WORLD.bcast(tmp_path)


@pytest.fixture(scope="session")
def measurements():
    """The folder of third-party measurements, which is not part of the project."""
    folder = Path(os.environ.get("CAFFE_FEM_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("set CAFFE_FEM_DATA to a folder with the measurements")
    return folder


@pytest.fixture(scope="session")
def caffe():
    """Run the command line in a process of its own, on any number of ranks."""

    def run(*arguments, ranks=1, cwd=None, env=None):
        return subprocess.run(
            [*launcher(ranks), sys.executable, "-m", "caffe_fem", *map(str, arguments)],
            cwd=cwd,
            env={**os.environ, **(env or {})},
            capture_output=True,
            text=True,
            timeout=900,
        )

    return run
