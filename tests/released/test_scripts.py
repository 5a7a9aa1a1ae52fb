"""Scripts written for earlier releases, and a fabric that one saved. None is ever changed."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("dolfinx")

from dolfinx import mesh
from mpi4py import MPI

from caffe_fem import Fabric, FabricModel

pytestmark = pytest.mark.slow

HERE = Path(__file__).parent


@pytest.mark.parametrize(
    ("script", "printed"),
    [
        ("api_0_1", "0.0739 0.663 0.01196 0.099 0.418"),
        ("own_stokes_0_1", "The largest enhancement is 3.59."),
    ],
)
def test_a_script_prints_what_its_release_printed(script, printed, tmp_path):
    command = [sys.executable, HERE / f"{script}.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert done.stdout.split() == printed.split()


def test_a_saved_fabric_of_format_1_loads():
    square = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [1000, 1000]], [2, 1])
    fabric = Fabric(square, FabricModel(refinement=2))
    fabric.load(HERE / "fabric-format-1")
    x = fabric.a2.function_space.tabulate_dof_coordinates()[:, 0]
    expected = np.diag([0.3, 0.3, 0.4]) + np.multiply.outer(
        x / 1e4, np.eye(3, k=2) + np.eye(3, k=-2)
    )
    assert fabric.a2.x.array.reshape(-1, 3, 3) == pytest.approx(expected, abs=1e-6)
