from dataclasses import replace

import numpy as np
import pytest

import caffe_fem
from caffe_fem import FabricModel, InputError
from caffe_fem.cores.column import solve_column
from caffe_fem.parameters.presets import PRESETS


def test_keys_beside_a_preset_override_it(load):
    fabric = load("column", more='[fabric]\npreset = "ice-cores"\niota = 1').settings["fabric"]
    assert {key: fabric[key] for key in PRESETS["ice-cores"]} == PRESETS["ice-cores"] | {"iota": 1}
    assert FabricModel.preset("ice-cores", iota=1).diffusivity == fabric["diffusivity"]


@pytest.mark.parametrize("first", [[], ["fabric.preset=ice-cores"]])
def test_a_preset_that_is_set_replaces_what_a_stored_case_spells_out(load, write, first):
    stored = write(load("column", *first).to_toml("."), "stored.toml")
    fabric = caffe_fem.load_case(stored, ["fabric.preset=laboratory"]).settings["fabric"]
    assert fabric == load("column", "fabric.preset=laboratory").settings["fabric"]


def test_a_preset_never_becomes_a_prescribed_fabric(load):
    case = load("column", "fabric.preset=ice-cores", "fabric.model=prescribed")
    assert case.problem.fabric.a2 is None and "no effect" in " ".join(case.notes)
    case = load("column", "fabric.preset=ice-cores", "fabric.model=exact")
    assert case.problem.fabric.iota == 1.4 and "do not hold" in " ".join(case.notes)
    with pytest.raises(InputError, match='did you mean "ice-cores"'):
        load("column", "fabric.preset=ice_cores")


def test_the_laboratorys_rates_hold_below_its_coldest_experiment(load):
    rate = load("parcel", "fabric.preset=laboratory").problem.fabric.migration_rate
    assert rate({"T": np.array([-60.0, -30.0]), "d": np.ones(2)}) == pytest.approx(1.61591)


@pytest.mark.slow
def test_the_preset_for_cores_is_resolved_on_a_flows_sphere(load):
    warm = "ice.temperature=-40 + 35 * (depth / thickness)**2"
    problem = load("column", "fabric.preset=ice-cores", warm).problem
    coarse, fine = (
        solve_column(replace(problem, fabric=replace(problem.fabric, refinement=n))) for n in (3, 4)
    )
    assert np.quantile(abs(coarse.a2 - fine.a2).max(axis=(1, 2)), 0.95) < 0.012
    assert coarse.negative_mass.max() < 0.01


@pytest.mark.slow
def test_the_preset_for_cores_has_its_stated_errors(measurements, tmp_path, monkeypatch):
    from benchmarks import presets

    monkeypatch.setenv("CAFFE_FEM_DATA", str(measurements))
    found = presets.errors(presets.load_cores(tmp_path), "ice-cores", tmp_path / "run")
    assert found == pytest.approx([0.043, 0.068, 0.067, 0.086], abs=0.001)
