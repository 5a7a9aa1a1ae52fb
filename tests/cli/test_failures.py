"""However a run goes wrong, on whichever rank, all ranks end with one message."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.on_ranks import launcher, our_lines

pytestmark = pytest.mark.slow

pytest.importorskip("dolfinx")

SLAB = """kind = "flow"
[geometry]
x = [0, 3000]
bed = 0
surface = 1000
cells = [3, 2]
periodic = ["x"]
tilt = 0.5
[fabric]
model = "isotropic"
"""


@pytest.fixture
def slab(tmp_path):
    (tmp_path / "slab.toml").write_text(SLAB)
    return ["run", tmp_path / "slab.toml", "-o", tmp_path / "out", "--no-figures"]


def summary_in(folder):
    return json.loads((folder / "out" / "summary.json").read_text())


@pytest.mark.parametrize(
    ("target", "failing", "count", "fault", "status", "message"),
    [
        ("case.loading:read_document", "1", 2, "bug", 1, "injected"),
        ("flow.flow:build_domain", "1", 2, "bug", 1, "on rank 1"),
        ("stokes.solver:Stokes.solve", "12", 3, "diverged", 3, "injected"),
        ("stokes.solver:Stokes.solve", "01", 2, "diverged", 3, "injected"),
        ("flow.flow:write_flow_results", "0", 2, "full", 1, "No space left"),
    ],
    ids=["reading", "meshing", "solving-on-some", "solving-on-all", "writing"],
)
def test_an_injected_fault(slab, tmp_path, target, failing, count, fault, status, message):
    faulty = [sys.executable, Path(__file__).with_name("faulty.py"), target, failing, fault]
    done = subprocess.run(
        [*launcher(count), *faulty, *slab], capture_output=True, text=True, timeout=300
    )
    (line,) = our_lines(done.stderr)
    assert done.returncode == status
    assert line.startswith("error: ") and message in line
    assert "BAD TERMINATION" not in done.stdout
    assert not (tmp_path / "out" / "summary.json").exists() or not summary_in(tmp_path)["converged"]


def test_a_formula_that_fails_on_one_rank_only(caffe, slab, tmp_path):
    done = caffe(*slab, "--set", "ice.temperature=-sqrt(2500 - x)", ranks=2)
    (line,) = our_lines(done.stderr)
    assert done.returncode == 2
    assert line.count("slab.toml") == 1 and "ice.temperature" in line and "NaN" in line
