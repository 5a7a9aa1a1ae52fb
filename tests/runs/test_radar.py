"""The command `radar`, and what radar and sound see in stored runs."""

import shutil

import numpy as np
import pytest

import caffe_fem
from caffe_fem import observables
from caffe_fem.cli import main
from caffe_fem.results.tables import csv_text, read_csv
from tests.results.test_stored import STORED

pytestmark = pytest.mark.slow
GIRDLE = ["fabric.model=prescribed", "fabric.a2=0.1,0.4,0.5"]


def test_a_columns_returns_turn_in_phase_with_its_delay(load, tmp_path):
    result = caffe_fem.run(load("column", *GIRDLE, "column.firn_air=30"), tmp_path, figures=False)
    assert main(["radar", str(tmp_path), "--frequency", "60"]) == 0
    returns, profile = read_csv(tmp_path / "radar.csv"), result.table("profile.csv")
    rows = returns["azimuth"] == 2.5
    delay = np.interp(returns["depth"][rows], profile["depth"], profile["radar_delay"])
    assert profile["radar_delay"][-1] == pytest.approx(63.8 * 0.3 * 1.97, rel=0.003)
    # H lies near the fast axis, and so gathers less phase than V.
    assert np.unwrap(returns["phase"][rows]) == pytest.approx(-2 * np.pi * 0.06 * delay, abs=0.005)
    assert (tmp_path / "radar.png").exists()
    assert main(["radar", str(tmp_path), "--at", "0"]) == 2
    assert main(["radar", str(tmp_path), "--frequency", "3e8"]) == 2


def test_a_flow_of_format_1_gives_radar_and_sound(tmp_path):
    folder = shutil.copytree(STORED / "steady", tmp_path / "run")
    core = caffe_fem.core(folder, 1300.0)
    directions, weights, values = caffe_fem.load_result(folder).distribution(
        1300, depth=core["depth"][[40, 90]]
    )
    a4 = np.einsum("pn,ni,nj,nk,nl->pijkl", values * weights, *[directions] * 4)
    speeds = observables.sound_speeds(observables.stiffness(np.einsum("pijkk->pij", a4), a4))
    assert core["sonic_vp"][[40, 90]] == pytest.approx(speeds[:, 0], abs=2)
    real = caffe_fem.core(folder, 1300.0, firn_air=20)
    assert real["depth"][-1] == pytest.approx(core["depth"][-1] + 20)
    assert (real["ice_equivalent_depth"] == core["depth"]).all()
    assert (real["radar_delay"] == core["radar_delay"]).all()
    assert main(["radar", str(folder), "--at", "1300", "-o", str(tmp_path / "echo.csv")]) == 0
    assert read_csv(tmp_path / "echo.csv")["depth"][-1] == pytest.approx(core["depth"][-1])


def test_a_column_of_format_1_gains_the_later_columns(load, tmp_path, caplog):
    case = load("column", "fabric.model=exact", "fabric.iota=1", "column.slope=0")
    new = caffe_fem.run(case, tmp_path, figures=False).table("profile.csv")
    earlier = list(new)[: list(new).index("axis_azimuth")]
    (tmp_path / "profile.csv").write_text(csv_text({name: new[name] for name in earlier}))
    old = caffe_fem.load_result(tmp_path).table("profile.csv")
    assert list(old) == list(new) and "estimated from a2 alone" in caplog.text
    for name in ("horizontal_anisotropy", "sonic_vp", "radar_delay"):
        assert old[name] == pytest.approx(new[name], rel=1e-4, abs=1e-9)
