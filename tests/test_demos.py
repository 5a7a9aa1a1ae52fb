"""The demo scripts, and the flow demos on few cells."""

import json
import re
import subprocess
import sys

import pytest

pytest.importorskip("dolfinx")

import caffe_fem
from tests.conftest import ROOT
from tests.on_ranks import launcher

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("script", "printed"),
    [
        ("own_mesh", [5, 500, 0.613, 1.245]),
        ("own_laws", [0.1, 5.20, 4.88, 0.07, 17.82, 17.50]),
        ("inverse_law", [5.967]),
        ("own_stokes", [3.71]),
    ],
)
def test_a_script_prints_the_numbers_of_one_rank_on_two(script, printed, tmp_path):
    command = [*launcher(2), sys.executable, ROOT / "demos" / f"{script}.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    found = [float(number) for number in re.findall(r"(?<= )\d+(?:\.\d+)?", done.stdout)]
    assert found == pytest.approx(printed, rel=3e-3)


def test_the_fabric_raises_the_raymond_arch(caffe, tmp_path):
    small = ["geometry.cells=[12,6]", "fabric.refinement=2", "output.errors=false"]
    done = caffe("demo", "raymond", "-o", tmp_path, *(f"--set={key}" for key in small), ranks=2)
    assert done.returncode == 0, done.stderr
    (tmp_path / "isochrones.png").unlink()
    caffe_fem.plot(tmp_path)
    assert (tmp_path / "isochrones.png").exists()
    ages = [caffe_fem.core(folder, 0)["age"] for folder in (tmp_path, tmp_path / "no-feedback")]
    assert ages[0][len(ages[0]) // 2] > 1.05 * ages[1][len(ages[1]) // 2]


def test_the_ice_streams_margins_are_softer_than_its_middle(tmp_path):
    cells = {"geometry.cells": [4, 14, 2], "fabric.refinement": 2, "output.errors": False}
    caffe_fem.demo("ice-stream", tmp_path, overrides=cells, figures=False)
    middle, margin = (caffe_fem.core(tmp_path, (22000, y))["enhancement"][0] for y in (0, 6500))
    assert margin > 1.5 * middle


def test_the_dome_draws_its_maps_and_two_cores(tmp_path):
    caffe_fem.demo(
        "dome", tmp_path, overrides={"geometry.cells": [4, 4, 3], "fabric.refinement": 2}
    )
    assert json.loads((tmp_path / "summary.json").read_text())["converged"]
    assert {"maps.png", "sections.png", "core-1.png", "core-2.png"} <= {
        path.name for path in tmp_path.iterdir()
    }
