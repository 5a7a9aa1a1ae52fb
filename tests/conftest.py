"""Shared fixtures."""

import gc
import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import pytest

from caffe_fem.runs.launcher import PATIENT_RANKS

os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # tests start Python a hundred times
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

os.environ.update(PATIENT_RANKS)  # as ranks share their cores with the other tests
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")  # Open MPI

pytest_plugins = ["tests.on_ranks", "tests.small_cases"]

ROOT = Path(__file__).resolve().parents[1]

if importlib.util.find_spec("mpi4py"):
    import mpi4py.MPI  # noqa: F401  (the DOLFINx wheel needs it first)


def pytest_collection_finish():
    gc.freeze()  # or every collection of garbage would go through all the tests and libraries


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
    from tests.on_ranks import launcher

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
