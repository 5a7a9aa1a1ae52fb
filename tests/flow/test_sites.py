"""What a run says of its divide, its sides and its bed, and how far its cores can be trusted."""

import numpy as np
import pytest

pytest.importorskip("dolfinx")

from dolfinx import fem, mesh

import caffe_fem
from caffe_fem import Fabric, FabricModel, Flow, InputError, NoSlip, Slip
from caffe_fem.results.fields import StoredFields
from caffe_fem.results.figures.raster import cut
from tests.flow import meshes
from tests.flow.cases import SLAB, SPREADING, WALL, run
from tests.flow.test_flow import thinned_a_zz
from tests.flow.test_invariance import HALF, OUTFLOW

PLAIN = HALF | {"fabric": {"model": "isotropic"}, "ice": {"exponent": 1, "rate_factor": 0.1}}
HILL = {"geometry.x": [-6000, 12000], "geometry.cells": [18, 3], "boundaries.left": OUTFLOW}
HILL |= {"geometry.surface": "1000 - 20 * (x / 12000)**2"}
FLANK = {"geometry.x": [3000, 5000], "boundaries.left": SPREADING["boundaries"]["right"]}
HEAT = {"surface_temperature": -50, "geothermal_flux": 0.04, "strain_heating": False}


def notes_of(result):
    return " ".join(result.summary["notes"])


@pytest.mark.ranks(1, 2)
def test_the_ice_divides_under_the_summit_whatever_the_small_bumps(shared_path):
    bumpy = {"geometry.surface": "1000 - 20 * (x / 12000)**2 + 0.3 * cos((x - 900) / 450)"}
    for changes in ({}, bumpy):
        result = run(PLAIN, shared_path / "run", HILL | changes)
        assert result.summary["divide"]["x"] == pytest.approx(0, abs=150)
        assert "summit" not in notes_of(result)


def test_a_hollow_spills_over_its_lower_rim_and_a_level_surface_shares_equally(tmp_path):
    hills = "1000 + 30 * exp(-(x / 6000)**2) + 20 * exp(-((x - 20000) / 6000)**2)"
    wide = HILL | {"geometry.x": [-15000, 35000], "geometry.cells": [25, 2]}
    for surface, divide in ((hills, 0), (1000, 10000)):
        result = run(PLAIN, tmp_path / "run", wide | {"geometry.surface": surface})
        assert result.summary["divide"]["x"] == pytest.approx(divide, abs=200)


def test_a_divide_that_misses_the_summit_is_noted(tmp_path):
    result = run(PLAIN, tmp_path / "run", HILL | {"boundaries.left.flux": 900.0})
    assert result.summary["divide"]["x"] == pytest.approx(3000, abs=50)
    assert "from the summit" in notes_of(result)


def test_an_outflow_at_the_top_of_a_slope_gets_no_snow_and_is_noted(tmp_path):
    result = run(PLAIN, tmp_path / "run", HILL | {"geometry.surface": "1000 - x / 1000"})
    assert "no snow drains there" in notes_of(result)


@pytest.mark.slow
def test_a_ridge_within_an_outline_spreads_across_its_crest(tmp_path):
    turn = np.array([[np.sqrt(3), 1], [-1, np.sqrt(3)]]) / 2
    np.savetxt(tmp_path / "rim.txt", 6000 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) @ turn)
    geometry = {"outline": str(tmp_path / "rim.txt"), "cell_size": 1500, "cells": [2], "bed": 0}
    geometry["surface"] = "1000 - 2 * (x / 6000)**2 - 18 * (y / 6000)**2"
    case = PLAIN | {"geometry": geometry}
    case["boundaries"] = {"surface": PLAIN["boundaries"]["surface"], "sides": OUTFLOW}
    result = run(case, tmp_path / "run")
    core = caffe_fem.core(result.folder, (1500, 1500))
    assert core["vx"][0] / core["vy"][0] == pytest.approx(1 / 9, abs=0.04)
    assert abs(result.summary["divide"]["y"]) < 200


@pytest.mark.parametrize("shear", [True, False])
def test_the_default_sides_leave_a_slab_as_it_is(shear, tmp_path):
    slab = {"geometry.periodic": [], "fabric": {"model": "isotropic"}, "ice.rate_factor": 100}
    slab |= {} if shear else {"boundaries.sides": {"type": "cryostatic", "shear": False}}
    result = run(SLAB, tmp_path / "run", slab)
    assert (abs(result.table("surface.csv")["vx"] / 23.639 - 1).max() < 1e-3) == shear
    assert "divide" not in result.summary


@pytest.mark.parametrize("side", ["cryostatic", "outflow"])
def test_a_surface_drifts_at_a_cryostatic_side_with_a_note_and_not_at_an_outflow(side, tmp_path):
    case = PLAIN | {"boundaries": {"left": WALL, "right": {"type": side}}}
    changes = {"time": {"end": 1000, "step": 500, "accumulation": 0.1}, "geometry.cells": [3, 2]}
    changes |= {"ice.rate_factor": 1e-5} if side == "cryostatic" else {}
    result = run(case, tmp_path / "run", changes)
    assert ("has risen by" in notes_of(result)) == (side == "cryostatic")
    level = 1100 if side == "cryostatic" else 1000
    assert result.table("surface.csv")["z"].mean() == pytest.approx(level, abs=3)


def test_layers_grow_geometrically(tmp_path):
    result = run(PLAIN, tmp_path / "run", {"geometry.cells": [1, 3], "geometry.layer_ratio": 0.25})
    z = StoredFields(result.folder).on_whole((), lambda whole: whole.coordinates[..., -1])
    assert np.sort(np.ptp(z, axis=1)) == pytest.approx(np.array([1, 2, 4]) * 1000 / 7)


def age_over_a_frozen_bed(h):
    return 1e4 * (2 / 3 * (1 / h - 1) + 2 / 9 * np.log((3 - h) / (2 * h)))


@pytest.mark.slow
@pytest.mark.verification("Ages over a frozen bed, on 16 even layers", "Exact solution")
def test_ages_over_a_frozen_bed(tmp_path, record_property):
    """The velocity is that of a linear fluid, so the isochrones are level."""
    cells = {"geometry.cells": [4, 16]}
    steady = run(PLAIN, tmp_path / "steady", cells).folder
    span = {"time": {"end": 1.5e6, "step": 5e4, "output_every": 1.5e6}}
    in_time = run(PLAIN, tmp_path / "in-time", cells | span).folder
    section = cut(StoredFields(steady), ("age",), pixels=(5, 201)).values["age"][::-1, 2]
    found = {
        "in a core": caffe_fem.core(steady, 1900)["age"],
        "under the divide": caffe_fem.core(steady, 0)["age"],
        "in a section": section,
        "in time": caffe_fem.core(in_time, 1900)["age"],
    }
    exact = age_over_a_frozen_bed(1 - np.arange(20, 197) / 200)
    errors = {where: abs(age[20:197] / exact - 1).max() for where, age in found.items()}
    record_property(
        "error",
        ", ".join(f"{e:.1%} {where}" for where, e in errors.items())
        + ", down to 98 % of the depth",
    )
    assert errors["in a core"] < 0.02 and errors["under the divide"] < 0.02, errors
    assert errors["in a section"] < 0.01 and errors["in time"] < 0.07, errors
    assert found["in a core"][-1] == np.inf


@pytest.mark.ranks(1, 2)
def test_a_core_says_which_ice_entered_through_a_side_and_sections_leave_it_undated(shared_path):
    result = run(SPREADING, shared_path / "run", FLANK | {"fabric": {"model": "isotropic"}})
    core = caffe_fem.core(result.folder, 4000)
    assert "from 255 to 1000 m deep entered through a side" in notes_of(result).replace(
        "250", "255"
    )
    rows = abs(core["z"] - 750) > 1
    assert (core["from_side"] == (core["z"] < 750))[rows].all()
    assert core["origin_x"] == pytest.approx(np.maximum(4 * core["z"], 3000), rel=1e-3)
    assert core["origin_z"] == pytest.approx(np.minimum(core["z"] * 4 / 3, 1000), abs=1)
    ages = cut(StoredFields(result.folder), ("age",), pixels=(3, 11)).values["age"][:, 1]
    assert np.isnan(ages[:8]).all() and np.isfinite(ages[9:]).all()


@pytest.mark.slow
@pytest.mark.ranks(1, 2)
def test_columns_at_a_side_make_a_short_mesh_equal_a_long_one_in_time_and_on_resuming(shared_path):
    span = {"time": {"end": 4000, "step": 500, "output_every": 2000}, "geometry.cells": [2, 6]}
    long = caffe_fem.core(run(SPREADING, shared_path / "long", span).folder, 900)
    span |= FLANK | {"fabric.inflow": "column"}
    run(SPREADING, shared_path / "short", span | {"time.end": 2000})
    result = run(SPREADING, shared_path / "short", span, resume=True)
    short = caffe_fem.core(result.folder, 3400)
    assert short["a_zz"] == pytest.approx(long["a_zz"], abs=1e-3)
    assert short["age"] == pytest.approx(long["age"], abs=20)
    assert short["from_side"][-1] > 0.9 and "through a side" not in notes_of(result)


def test_a_fabric_alone_takes_mirrors_and_columns():
    found = []
    for left, cells in ((0, 4), (-1, 8)):
        ice = meshes.box((cells, 3), length=1000.0 * (1 - left))
        ice.geometry.x[:, 0] += 1000 * left
        velocity = fem.Function(fem.functionspace(ice, ("Lagrange", 2, (2,))))
        velocity.interpolate(lambda x: [2e-7 * x[0] * (x[1] + 100), -1e-7 * (x[1] + 100) ** 2])
        fabric = Fabric(ice, FabricModel(model="exact", inflow="column"), smoothing=300.0)
        fabric.advance(velocity, mirrors=mesh.locate_entities_boundary(ice, 1, lambda x: x[0] == 0))
        x = fabric.a2.function_space.tabulate_dof_coordinates()[:, 0]
        found.append(np.sort(fabric.a2.x.array.reshape(-1, 3, 3)[x > 0, 0, 2]))
    assert found[0] == pytest.approx(found[1], abs=1e-5)


@pytest.mark.parametrize(("key", "bed"), [(None, -17.71), (True, -17.71), (False, -25.95)])
def test_sliding_warms_the_bed_with_a_note_if_the_key_is_unset(key, bed, tmp_path):
    heat = (
        HEAT | {"surface_temperature": -45} | ({} if key is None else {"frictional_heating": key})
    )
    changes = {"geometry.tilt": 0.15, "boundaries.bed": WALL | {"friction": 0.001}, "heat": heat}
    result = run(SLAB, tmp_path / "run", changes | {"fabric": {"model": "isotropic"}})
    assert result.table("basal.csv")["temperature"] == pytest.approx(bed, abs=0.02)
    assert ("Sliding warms" in notes_of(result)) == (key is None)


@pytest.mark.parametrize("cold_ice", [False, True])
def test_the_constant_properties_are_noted_in_cold_ice(cold_ice, tmp_path):
    own = {"conductivity": "ice", "heat_capacity": "ice"} if cold_ice else {}
    result = run(PLAIN, tmp_path / "run", {"heat": HEAT | own})
    assert ('"ice"' in notes_of(result)) != cold_ice


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("cell_type", ["triangle", "tetrahedron"])
def test_the_melt_rate_is_the_heat_that_is_not_conducted_away(cell_type, shared_path):
    ice = meshes.box((2, 2) if cell_type == "triangle" else (2, 1, 2), cell_type)
    heat = caffe_fem.Heat(surface_temperature=-20, geothermal_flux=0.1)
    walls = [meshes.LEFT, meshes.RIGHT, meshes.SIDES][: ice.topology.dim]
    boundaries = {meshes.BED: NoSlip()} | dict.fromkeys(walls, Slip())
    flow = Flow(ice, meshes.tags_of(ice), boundaries, heat=heat, fabric=meshes.ISOTROPIC)
    assert "heat.basal_melt = true" in " ".join(flow.solve().notes)
    flow.write(shared_path / "run", figures=False)
    table = np.genfromtxt(shared_path / "run" / "basal.csv", delimiter=",", names=True)
    conducted = 2.1 * (20 - 0.098 * 910 * 9.81e-3) / 1000
    assert table["melt_rate"] == pytest.approx(
        (0.1 - conducted) * 31556926 / (910 * 335e3), rel=1e-3
    )


@pytest.mark.slow
def test_melt_leaves_through_a_frozen_bed_in_a_flow_tube_and_needs_a_way_to_balance(tmp_path):
    warm = {"heat": HEAT | {"geothermal_flux": 0.2, "basal_melt": True}, "geometry.width": "x"}
    result = run(PLAIN, tmp_path / "run", warm)
    bed = result.table("basal.csv")
    assert bed["vz"] == pytest.approx(-bed["melt_rate"], rel=1e-3) and abs(bed["vx"]).max() < 1e-12
    assert bed["melt_rate"] == pytest.approx(result.summary["bed"]["mean_melt_rate"], rel=0.01)
    assert np.isfinite(caffe_fem.core(result.folder, 900)["age"]).all()
    with pytest.raises(InputError, match="none can make up for the melt"):
        run(PLAIN, tmp_path / "run", warm | {"boundaries.right.flux": 200.0})


@pytest.mark.slow
def test_a_fabric_that_turns_over_within_the_cells_is_noted(tmp_path):
    flank = {"geometry.x": [0, 10000], "geometry.cells": [10, 12], "output.cores": [[5100]]}
    assert "too fast for the cells" not in notes_of(run(HALF, tmp_path / "run", flank))
    turning = flank | {"fabric": {"refinement": 2}}
    assert "too fast for the cells" in notes_of(run(HALF, tmp_path / "run", turning))


@pytest.mark.slow
@pytest.mark.ranks(1, 2)
def test_error_bars_cover_the_exact_core_and_name_their_largest_cause(shared_path):
    changes = {"fabric": {"iota": 1.0, "refinement": 2}, "geometry.cells": [2, 8]}
    changes |= {"output.cores": [[900]]}
    result = run(SPREADING, shared_path / "run", changes | {"output.errors": True})
    core = {name: v[10:141] for name, v in caffe_fem.core(result.folder, 900).items()}
    assert list(core)[-4:] == ["vx_error", "age_error", "eigenvalue_1_error", "enhancement_error"]
    error = abs(core["eigenvalue_1"] - thinned_a_zz(np.log(1000 / core["z"])))
    assert np.mean(error <= core["eigenvalue_1_error"]) > 0.9
    assert np.median(core["eigenvalue_1_error"] / error) < 5
    assert "comes from the mesh" in notes_of(result) and "cells = [4, 16]" in notes_of(result)
    flow = Flow.from_case(shared_path / "run.toml", changes | {"output.errors": True})
    flow.solve()
    assert flow.core(900)["age_error"][10:141] == pytest.approx(
        core["age_error"], rel=1e-3, abs=0.1
    )
    run(SPREADING, shared_path / "run", changes)
    assert not list((shared_path / "run").glob("errors/*/*"))


@pytest.mark.slow
def test_rounding_in_the_depths_does_not_move_the_bars(tmp_path):
    from caffe_fem.results.error_bars import ErrorBars
    from caffe_fem.results.fields import StoredFields

    changes = {"fabric": {"model": "isotropic"}, "geometry.cells": [4, 3], "output.errors": True}
    folder = run(HALF, tmp_path / "run", changes).folder
    core = caffe_fem.core(folder, 900)
    first, second = (
        ErrorBars(StoredFields(folder), 900, core | {"depth": scale * core["depth"]}, True)
        for scale in (1, 1.37)
    )
    assert first.columns()["vx_error"] == pytest.approx(second.columns()["vx_error"], rel=1e-7)


@pytest.mark.slow
def test_a_run_in_time_gets_bars_unless_it_starts_from_another(tmp_path):
    span = {"time": {"end": 2000, "step": 1000, "output_every": 2000}, "output.errors": True}
    span |= {"geometry.cells": [4, 4]}
    first = run(HALF, tmp_path / "first", span).folder
    bars = caffe_fem.core(first, 900)["eigenvalue_1_error"]
    assert 0 < bars.min() < bars.max() < 0.05
    second = run(HALF, tmp_path / "second", span, start_from=first)
    assert "own start gets error bars" in notes_of(second)
    assert "age_error" not in caffe_fem.core(second.folder, 900)
