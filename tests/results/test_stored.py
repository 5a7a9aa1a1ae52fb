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


@pytest.mark.slow
def test_a_stored_run_is_drawn(tmp_path):
    folder = shutil.copytree(STORED / "steady", tmp_path / "run")
    caffe_fem.plot(folder)
    drawn = {path.stem for path in folder.glob("*.png")}
    assert drawn >= {"sections", "surface", "core", "convergence"}


def resumed(folder, *overrides):
    pytest.importorskip("dolfinx")
    case = folder / "case.toml"
    result = caffe_fem.run(case, folder, overrides=overrides, resume=True, figures=False)
    assert result.converged
    assert not list(folder.rglob("*.kept-*")), "its files are still known as ours"
    return " ".join(result.summary["notes"]), caffe_fem.core(folder, 1300.0)


def test_a_stored_steady_run_resumes_to_the_answer_of_a_new_one(tmp_path):
    folder = shutil.copytree(STORED / "steady", tmp_path / "run")
    notes, found = resumed(folder, "solver.max_iterations=100")
    assert "Picard step 3" in notes
    new = caffe_fem.run(folder / "case.toml", tmp_path / "new", figures=False)
    for column, values in caffe_fem.core(new.folder, 1300.0).items():
        size = np.abs(values[np.isfinite(values)]).max()
        assert found[column] == pytest.approx(values, abs=1e-4 * size + 1e-10, nan_ok=True)


@pytest.mark.slow
def test_a_stored_run_in_time_gets_its_state_back_and_goes_on(tmp_path):
    folder = shutil.copytree(STORED / "in-time", tmp_path / "run")
    notes, found = resumed(folder)
    assert "100 years" in notes
    stored = read_csv(STORED / "in-time-core.csv")
    for column in ("z", "a_zz", "a_xz", "temperature"):
        assert found[column][::20] == pytest.approx(stored[column], rel=1e-8, abs=1e-9)
    assert found["age"][::20] == pytest.approx(stored["age"], rel=1e-5)  # curved between the points
    assert resumed(folder, "time.end=200.0")[1]["age"][-1] == pytest.approx(200, rel=0.01)
    times = re.findall(r'timestep="(.*?)"', (folder / "series.pvd").read_text())
    assert list(map(float, times)) == [0, 100, 200]
