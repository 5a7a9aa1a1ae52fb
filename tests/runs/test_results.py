"""What a script and the commands get back from real runs."""

import signal
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("dolfinx")
pytest.importorskip("pyproj")

import caffe_fem
from caffe_fem import Flow, InputError, load_result
from caffe_fem.cli import main
from caffe_fem.results.tables import A2_COLUMNS, read_csv
from caffe_fem.sphere import moments
from tests.flow.cases import run

STORED = Path(__file__).parents[1] / "results" / "stored"
ALONG, ACROSS = 7e-5, 3e-5
SINKING = ALONG + ACROSS
# On this map the South Pole is the origin, and longitude runs from y towards x.
DOME = {
    "geometry": {
        "crs": "EPSG:3031",
        "x": [0, 2000],
        "y": [0, 2000],
        "bed": 0,
        "surface": 1000,
        "cells": [2, 2, 6],
    },
    "fabric": {"model": "exact", "iota": 1.0},
    "velocity": {"vx": f"{ALONG} * x", "vy": f"{ACROSS} * y", "profile": "plug"},
}
DEGREES = {"longitude": 30, "latitude": -89.99}
PLACE = 1086.5 * np.array([0.5, 0.75**0.5])


def a2_of(distribution):
    directions, weights, values = distribution
    return np.einsum("...n,n,ni,nj->...ij", values, weights, directions, directions)


def a2_in(table):
    return moments.unpack(np.stack([table[name] for name in A2_COLUMNS], axis=-1))


@pytest.fixture(scope="module")
def dome(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dome")
    (measured := folder / "core.csv").write_text(
        "depth,e1,e2,e3\n0,0.5,0.25,0.25\n400,0.7,0.2,0.1\n1500,1,0,0\n"
    )
    return run(DOME, folder / "run", {"output.cores": [DEGREES], "output.measured": str(measured)})


def test_a_core_is_placed_by_longitude_and_latitude(dome, tmp_path):
    assert dome.summary["cores"][0]["at"] == pytest.approx(PLACE, abs=0.1)
    arguments = f"core {dome.folder} --longitude 30 --latitude -89.99 -o {tmp_path / 'a.csv'}"
    assert main(arguments.split()) == 0
    for core in (read_csv(tmp_path / "a.csv"), caffe_fem.core(dome.folder, **DEGREES)):
        assert [core["vx"][0] / ALONG, core["vy"][0] / ACROSS] == pytest.approx(PLACE, abs=0.1)
    with pytest.raises(InputError, match="check which is which"):
        caffe_fem.core(dome.folder, longitude=-75, latitude=123)
    with pytest.raises(InputError, match="name degrees as longitude and latitude"):
        caffe_fem.core(dome.folder, (30, -89.99))
    with pytest.raises(InputError, match="or give degrees as"):
        run(DOME, tmp_path / "run", {"output.cores": [[30, -89.99]]})
    with pytest.raises(InputError, match=r"output.cores: .* need the run's coordinate system"):
        run(DOME, tmp_path / "run", {"output.cores": [DEGREES], "geometry.crs": None})


def test_the_misfit_is_that_of_the_samples_within_the_core(dome, tmp_path):
    core = caffe_fem.core(dome.folder, PLACE)
    model = np.linalg.eigvalsh(a2_in(core)[[0, 80]])
    misfit = np.sqrt(np.mean((model - [[0.25, 0.25, 0.5], [0.1, 0.2, 0.7]]) ** 2))
    assert dome.summary["misfit"] == pytest.approx(misfit)
    assert dome.summary["cores"][0]["samples"] == 2
    flow = Flow.from_case(dome.folder / "case.toml")
    flow.solve()
    flow.write(tmp_path, figures=False)
    written = load_result(tmp_path).summary
    assert (written["misfit"], written["crs"]) == (pytest.approx(misfit), "EPSG:3031")


@pytest.mark.parametrize("forward", [False, True])
def test_pathlines_follow_the_exact_flow_to_its_boundary(dome, forward):
    starts = [(1500, 900, 400), (9000, 0, 400), (600, 1300, 1000 if forward else 750)]
    x, y, z = np.transpose(starts)
    first, outside, last = dome.pathlines(x, y, z=z, forward=forward)
    assert not len(outside["time"])
    for path, (x, y, z) in ((first, starts[0]), (last, starts[2])):
        years = path["time"]
        assert (np.diff(years) > 0).all() and years[0 if forward else -1] == 0
        for axis, start, rate in zip("xyz", (x, y, z), (ALONG, ACROSS, -SINKING), strict=True):
            assert path[axis] == pytest.approx(start * np.exp(rate * years), rel=3e-3)
        if forward:
            assert max(path["x"][-1], path["y"][-1]) == pytest.approx(2000)
        else:
            assert years[0] == pytest.approx(np.log(z / 1000) / SINKING, rel=3e-3)
            assert dome.fields(x, y, z=z)["age"] == pytest.approx(-years[0])


def test_ice_on_the_bed_is_given_up_only_where_it_rests(dome, caplog):
    (leaving,) = dome.pathlines(0.1, 0.1, z=0, forward=True)
    assert max(leaving["x"][-1], leaving["y"][-1]) == pytest.approx(2000)
    assert "given up" not in caplog.text
    (resting,) = dome.pathlines(1500, 900, z=0)
    assert np.hypot(resting["x"][0], resting["y"][0]) < 1 and len(resting["time"]) <= 150
    assert "given up" in caplog.text


def test_the_distribution_along_a_core_is_the_exact_one(dome):
    depth = np.array([100, 250, 400])
    found = dome.distribution(*PLACE, depth=depth)
    stretch = np.exp(np.outer(-np.log(1 - depth / 1000) / SINKING, [ALONG, ACROSS, -SINKING]))
    exact = np.linalg.norm(found.directions * stretch[:, None], axis=-1) ** -3
    assert found.values == pytest.approx(exact, rel=0.02)
    assert np.isnan(dome.distribution(-1, 0, depth=5).values).all()


def test_a_run_of_the_first_format_gives_its_distribution_and_axis():
    result = load_result(STORED / "format-1" / "steady")  # which holds half of the sphere
    core = caffe_fem.core(result.folder, 1300)
    found = result.distribution(1300, depth=core["depth"][10:90:20])
    assert a2_of(found) == pytest.approx(a2_in(core)[10:90:20], abs=2e-3)
    tilt = np.degrees(np.arctan2(2 * core["a_xz"], core["a_zz"] - core["a_xx"])) / 2
    assert core["axis_colatitude"][20:] == pytest.approx(abs(tilt[20:]))
    assert core["axis_azimuth"][20:] == pytest.approx(180 * (tilt[20:] < 0))


def stop_at(is_due):
    def progress(step):
        if is_due(step):
            signal.raise_signal(signal.SIGTERM)

    return {"progress": progress}


SHEET = {
    "geometry": {"x": [0, 2000], "bed": 0, "surface": 1000, "cells": [2, 4]},
    "fabric": {"model": "exact", "iota": 1.0, "a2": [0.2, 0.3, 0.5, 0.05, 0.1, -0.08]},
    "velocity": {"vx": "1e-4 * x"},
}


@pytest.mark.slow
@pytest.mark.ranks(1, 2)
def test_an_interrupted_run_is_drilled_as_at_its_last_whole_step(shared_path, caplog):
    span = {"time.end": 4000.0, "time.step": 500.0, "time.output_every": 1000.0}
    stop = stop_at(lambda step: step.time > 1000)
    stopped = run(SHEET, shared_path / "stopped", span, **stop)
    assert stopped.summary["status"] == "interrupted"
    core = caffe_fem.core(stopped.folder, 700)
    assert "those at 1000 years, where the run was interrupted" in caplog.text
    short = run(SHEET, shared_path / "short", span | {"time.end": 1000.0})
    for name, values in caffe_fem.core(short.folder, 700).items():
        assert core[name] == pytest.approx(values, rel=1e-4, abs=1e-8), name
    assert core["a_yz"][0] == pytest.approx(-0.08, abs=0.01), "a section keeps a fabric's y"
    with pytest.raises(InputError, match="need a steady flow"):
        short.pathlines(700, depth=100)


def test_an_interrupted_steady_run_is_no_solution_until_it_is_resumed(tmp_path, caplog):
    stopped = run(SHEET, tmp_path / "run", **stop_at(lambda step: True))
    assert caffe_fem.core(stopped.folder, 700)["vx"] == pytest.approx(0.07)
    assert "interrupted before it converged" in caplog.text
    assert run(SHEET, tmp_path / "run", resume=True).converged
    caplog.clear()
    caffe_fem.core(stopped.folder, 700)
    assert "interrupted" not in caplog.text


def test_an_export_has_the_ages_and_origins_of_pathlines(dome, tmp_path):
    xarray = pytest.importorskip("xarray")
    path = tmp_path / "dome.nc"
    assert main(f"export {dome.folder} -o {path} --levels 5 --vertical depth".split()) == 0
    upper = xarray.load_dataset(path).sel(depth=500)
    assert upper.age.values == pytest.approx(np.log(2) / SINKING, rel=3e-3)
    assert (abs(upper.origin_x - upper.x * 0.5**0.7) < 3).all()
