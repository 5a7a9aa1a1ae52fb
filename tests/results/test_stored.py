"""Runs that format 1 wrote on two ranks. Every release must open them, so they are never remade."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import caffe_fem
from caffe_fem.results.tables import read_csv

STORED = Path(__file__).with_name("stored") / "format-1"


@pytest.mark.parametrize("name", ["steady", "in-time"])
def test_a_stored_run_gives_the_core_that_it_gave(name):
    core = caffe_fem.core(STORED / name, 1300.0)
    for column, values in read_csv(STORED / f"{name}-core.csv").items():
        assert core[column][::20] == pytest.approx(values, rel=1e-9, abs=1e-10)


def test_a_stored_run_is_drawn(tmp_path):
    folder = shutil.copytree(STORED / "steady", tmp_path / "run")
    caffe_fem.plot(folder)
    drawn = {path.stem for path in folder.glob("*.png")}
    assert drawn >= {"sections", "surface", "core", "convergence"}


@pytest.mark.parametrize(
    ("name", "further", "note"),
    [
        ("steady", "solver.max_iterations=100", "Picard step 3"),
        ("in-time", "time.end=200.0", "100 years"),
    ],
)
def test_a_stored_run_resumes_to_the_answer_of_a_new_one(tmp_path, name, further, note):
    pytest.importorskip("dolfinx")
    folder = shutil.copytree(STORED / name, tmp_path / "run")
    options = {"overrides": [further], "figures": False}
    new = caffe_fem.run(folder / "case.toml", tmp_path / "new", **options)
    resumed = caffe_fem.run(folder / "case.toml", folder, resume=True, **options)
    assert resumed.converged and note in " ".join(resumed.summary["notes"])
    assert not list(folder.rglob("*.kept-*")), "its files are still known as ours"
    found, expected = (caffe_fem.core(each.folder, 1300.0) for each in (resumed, new))
    for column in ("z", "vx", "a_zz", "enhancement", "age"):
        scale = np.abs(expected[column]).max()
        assert found[column] == pytest.approx(expected[column], abs=1e-4 * scale)
    if name == "in-time":
        times = re.findall(r'timestep="(.*?)"', (folder / "series.pvd").read_text())
        assert list(map(float, times)) == [0, 100, 200]
