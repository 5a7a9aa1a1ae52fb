import numpy as np
import pytest

pytest.importorskip("dolfinx")

import tomli_w

import caffe_fem
from caffe_fem import Flow
from caffe_fem.errors import InputError
from caffe_fem.sphere import exact, moments
from tests.flow.cases import WORLD, run

RATE = 1e-4
SHEET = {
    "geometry": {"x": [0, 4000], "bed": 0, "surface": 1000, "cells": [2, 8]},
    "fabric": {"model": "isotropic"},
    "velocity": {"vx": f"{RATE} * x"},
}
UPPER = slice(1, 170)  # of a core's 201 rows


@pytest.fixture
def flow_of(shared_path):
    path = shared_path / "sheet.toml"
    if WORLD.rank == 0:
        path.write_text(tomli_w.dumps({"kind": "flow", **SHEET}))
    WORLD.barrier()
    return lambda changes: Flow.from_case(path, changes)


def solved(flow, at=3000):
    report = flow.solve()
    assert report.converged
    core = flow.core(at)
    return core, 1 - core["depth"] / core["depth"][-1], " ".join(report.notes)


@pytest.mark.verification("A given flow over a sloping bed", "Exact solution")
def test_plug_flow_follows_a_sloping_bed(flow_of, record_property):
    changes = {"geometry.bed": "0.07 * x", "geometry.surface": "1000 - 0.01 * x"}
    changes |= {"velocity.vx": "0.1 * x / thickness", "geometry.cells": [6, 4]}
    core, height, notes = solved(flow_of(changes))
    speed, height = 300 / 760, height[UPPER]
    sinking = speed * (0.07 - 0.08 * height) - 0.1 * height
    age = (-1000 * np.log(height) - 0.08 * 3000 * (1 - height)) / 0.1
    record_property("error", f"{abs(core['age'][UPPER] / age - 1).max():.2%} in the age")
    assert core["vz"][UPPER] == pytest.approx(sinking, abs=1e-4)
    assert core["age"][UPPER] == pytest.approx(age, rel=3e-3)  # as good as a pathline
    assert core["origin_x"][UPPER] == pytest.approx(3000 * height, rel=3e-3)
    assert not notes


def test_shallow_ice_sinks_as_lliboutry_has_it_and_bears_its_stress(flow_of):
    changes = {"velocity.profile": "shallow-ice", "ice.rate_factor": 2.0, "geometry.cells": [2, 16]}
    core, height, _ = solved(flow_of(changes))
    depth = 1 - height
    assert core["vx"] == pytest.approx(0.3 * (1 - depth**4), abs=1e-4)
    assert core["vz"] == pytest.approx(-0.1 * (height - (1 - depth**5) / 5), abs=2e-5)
    rate = np.hypot(RATE * (1 - depth**4), 0.3 * 2 * depth**3 / 1000)
    assert core["stress"] == pytest.approx((rate / 2) ** (1 / 3), rel=0.01)


def test_a_flow_tube_spreads_the_fabric_both_ways(flow_of):
    changes = {"geometry.width": "x", "fabric": {"model": "exact", "iota": 1.0}}
    core, height, _ = solved(flow_of(changes | {"geometry.cells": [1, 16]}))
    strain = -np.log(height[100])
    a2 = moments.a2_of(exact.moments_of_log_covariance(strain * np.diag([-1.0, -1, 2])))
    assert [core[f"a_{i}{i}"][100] for i in "xyz"] == pytest.approx(a2.diagonal(), abs=2e-3)
    assert core["vz"] == pytest.approx(-2 * RATE * core["z"], abs=1e-9)


@pytest.mark.parametrize(
    "snow",
    [{"velocity.accumulation": 0.2}, {"boundaries.surface": {"type": "slip", "inflow": 0.2}}],
)
def test_snow_and_melt_set_the_sinking_and_an_imbalance_is_told(snow, tmp_path):
    result = run(
        SHEET, tmp_path / "run", snow | {"boundaries.bed": {"type": "slip", "inflow": -0.02}}
    )
    core, balance = caffe_fem.core(result.folder, 3000), result.summary["balance"]
    assert core["vz"] == pytest.approx(-0.02 - 0.18 * core["z"] / 1000)
    assert balance["imbalance"] == pytest.approx(0.2 - 0.02 - 0.1)
    assert balance["relative_imbalance"] == pytest.approx(0.4)
    assert "far from balance" in " ".join(result.summary["notes"])


@pytest.mark.slow
@pytest.mark.ranks(1, 2)
def test_noise_is_told_and_smoothing_removes_it(flow_of):
    noise = "0.01 * sin(1e4 * sin(0.37 * x + 0.71 * y + 1))"
    changes = {"geometry.y": [0, 4000], "geometry.cells": [6, 6, 2]}
    changes["velocity"] = {"vx": f"7e-5 * x + {noise}", "vy": f"3e-5 * y - {noise}"}
    errors = []
    for length in (0, 1000):
        flow = flow_of(changes | {"velocity.smoothing": length})
        assert any("is rough" in text for text in flow.solve().notes) == (not length)
        sinking = flow.velocity.x.array[2::3]
        z = flow.velocity.function_space.tabulate_dof_coordinates()[:, 2]
        errors.append(WORLD.allreduce(abs(sinking + RATE * z).max(), op=max))
    assert errors[0] > 0.05
    assert errors[1] < 0.005


def test_smoothing_halves_a_wave_of_its_length_and_keeps_a_uniform_strain(flow_of):
    length = 4000 / (2 * np.pi)
    wave = {"velocity.vx": f"1 + 0.1 * cos(x / {length})", "geometry.periodic": ["x"]}
    flow = flow_of(wave | {"velocity.smoothing": length, "geometry.cells": [8, 1]})
    assert flow.velocity.x.array[::2].max() == pytest.approx(1.05, abs=1e-3)
    core = solved(flow_of({"velocity.smoothing": 2000}), at=4000)[0]
    assert core["vz"] == pytest.approx(-RATE * core["z"], abs=1e-9)


def test_ice_that_emerges_is_told(flow_of):
    assert "up through 100% of the surface" in solved(flow_of({"velocity.vx": "1 - 1e-4 * x"}))[2]


def test_columns_feed_a_side_and_the_heat_is_that_of_robin(flow_of):
    from scipy.special import erf

    changes = {"geometry.x": [2000, 4000], "fabric.inflow": "column"}
    changes["heat"] = {"surface_temperature": -40, "strain_heating": False}
    core, height, _ = solved(flow_of(changes))
    assert core["from_side"][150] == 1
    assert core["age"][UPPER] == pytest.approx(-np.log(height[UPPER]) / RATE, rel=0.01)
    scale = np.sqrt(2 * 2.1 / 910 / 2009 * 31556926 / RATE)
    warming = 0.05 / 2.1 * scale * np.sqrt(np.pi) / 2 * (erf(1000 / scale) - erf(core["z"] / scale))
    assert core["temperature"] == pytest.approx(warming - 40, abs=0.01)


def test_the_surface_moves_by_what_the_flow_does_not_carry_off(flow_of):
    changes = {"velocity.profile": "shallow-ice", "geometry.cells": [1, 2]}
    flow = flow_of(changes | {"time": {"end": 8000, "step": 1000, "accumulation": 0.04}})
    assert flow.advance(8000).converged
    assert flow.core(3000)["z"][0] == pytest.approx(500 + 500 * np.exp(-0.64), abs=1.5)


def test_keys_without_effect_get_notes_and_conflicts_are_refused(flow_of):
    idle = {"boundaries.right.type": "outflow", "boundaries.bed": {"type": "slip", "friction": 1}}
    flow = flow_of(idle | {"velocity.vx": 1, "velocity.vy": 1, "boundaries.left.type": "slip"})
    notes = " ".join(flow._first_notes)
    assert "boundaries.right and boundaries.bed.friction have no effect" in notes
    assert "velocity.vy has no effect" in notes
    assert "crosses the side 'left'" in notes
    with pytest.raises(InputError, match="gives the snow too"):
        flow_of({"velocity.accumulation": 0.1, "time": {"end": 1, "accumulation": 0.1}})
    with pytest.raises(InputError, match=r"differs by 0\.4 m/yr between the periodic ends"):
        flow_of({"geometry.periodic": ["x"], "geometry.cells": [3, 1]})


def test_what_a_field_notes_on_the_mesh_reaches_the_user(flow_of, caplog):
    flow_of({"heat": {"surface_temperature": "-20 + 0.0051 * x", "strain_heating": False}}).solve()
    assert caplog.text.count("rises above 0") == 1
