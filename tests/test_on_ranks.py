"""The marker `ranks` reports what happened under mpiexec."""

import os
import re
import subprocess
import sys

import pytest

from tests.conftest import ROOT

pytestmark = pytest.mark.slow

TESTS = """
import pytest
from mpi4py import MPI

pytestmark = pytest.mark.ranks(2)
WORLD = MPI.COMM_WORLD

def test_skipped():
    if WORLD.rank == 1:
        pytest.skip("no data")

def test_failed():
    assert WORLD.rank == 0
    WORLD.barrier()

def test_passed():
    assert WORLD.size == 2
"""


@pytest.mark.slow
def test_a_skip_or_a_failure_on_one_rank_is_reported_and_the_rest_still_run(tmp_path):
    pytest.importorskip("mpi4py")
    (tmp_path / "conftest.py").write_text('pytest_plugins = ["tests.on_ranks"]')
    (tmp_path / "test_three.py").write_text(TESTS)
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-v", "-rs"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        timeout=300,
    )
    outcomes = re.findall(r"^test_three.py::test_(\w+)\S* ([A-Z]+)", done.stdout, re.MULTILINE)
    assert outcomes == [(name, name.upper()) for name in ("skipped", "failed", "passed")]
    assert "no data" in done.stdout
