"""`Flow`, on a script's own mesh and from a case."""

import gc
import json
import subprocess
import sys
import weakref

import numpy as np
import pytest

from tests.conftest import ROOT
from tests.on_ranks import launcher

pytest.importorskip("dolfinx")

import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import caffe_fem
from caffe_fem import FabricModel, Flow, Heat, Ice, InputError, Slip, Solver
from caffe_fem.sphere import exact, moments
from tests.flow import cases
from tests.flow.meshes import (
    ISOTROPIC,
    THINNING,
    WORLD,
    box,
    divide,
    heights,
    of_degree,
    scalar,
    thinning,
)
from tests.flow.test_steady import assert_same_cores


def thinned_a_zz(strain):
    log_b = np.multiply.outer(strain, np.diag([-2.0, 0, 2]))
    return moments.a2_of(exact.moments_of_log_covariance(log_b))[..., 2, 2]


def assert_thinned(flow, at=900.0, tolerance=0.01):
    core = flow.core(at)
    core = {name: values[core["z"] > 400] for name, values in core.items()}
    strain = np.log(1000 / core["z"])
    assert core["depth"] == pytest.approx(1000 - core["z"], abs=1e-8)
    assert core["vz"] == pytest.approx(-THINNING * core["z"], abs=2e-3)
    assert core["a_zz"] == pytest.approx(thinned_a_zz(strain), abs=tolerance)
    assert core["age"] == pytest.approx(strain / THINNING, abs=3e4 * tolerance)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.slow
def test_any_type_of_cell_thins_exactly(cell_type):
    is_3d = "hedron" in cell_type
    ice = box((1, 1, 8) if is_3d else (3, 8), cell_type)
    flow = thinning(ice)
    assert flow.solve().converged and flow.velocity.function_space.mesh is ice
    assert_thinned(flow, (900.0, 400.0) if is_3d else 900.0)


@pytest.mark.ranks(1, 3)
def test_meshes_of_higher_degree_and_without_ghost_cells_serve_too():
    for ice in (of_degree(2, (3, 8)), box(ghost_mode=mesh.GhostMode.none)):
        flow = thinning(ice)
        assert flow.solve().converged
        assert_thinned(flow)


@pytest.mark.ranks(1, 2)
@pytest.mark.slow
def test_a_script_and_a_case_file_give_the_same_flow_and_the_same_folder(shared_path):
    changes = {"geometry.bed": 0, "geometry.x": [0, 6000], "geometry.cells": [6, 4]}
    changes |= {"heat": {"surface_temperature": -30}, "fabric.migration_rate": 0, "ice": {}}
    ran = cases.run(cases.DIVIDE, shared_path / "run", changes)
    loaded = Flow.from_case(shared_path / "run.toml", changes)
    own = divide(heat=Heat(surface_temperature=-30), solver=Solver(tolerance=1e-6))
    assert loaded.solve().iterations == ran.summary["iterations"] and own.solve().converged
    expected = caffe_fem.core(ran.folder, 3100)
    for flow, name, tolerance in ((loaded, "loaded", 1e-9), (own, "own", 1e-4)):
        assert list(flow.core(3100)) == list(expected)
        assert_same_cores(flow.core(3100), expected, tolerance)
        flow.write(shared_path / name, figures=False)
        assert_same_cores(caffe_fem.core(shared_path / name, 3100), flow.core(3100), 1e-12)
        summary = json.loads((shared_path / name / "summary.json").read_text())
        assert summary.keys() == ran.summary.keys() and summary["ranks"] == WORLD.size
    listed = [{p.name for p in (shared_path / name).iterdir()} for name in ("run", "loaded", "own")]
    assert listed[0] == listed[1] == listed[2] | {"case.toml"}
    again = caffe_fem.run(
        shared_path / "loaded" / "case.toml", shared_path / "loaded", resume=True, figures=False
    )
    assert again.summary["iterations"] == ran.summary["iterations"] + 1


@pytest.mark.slow
def test_a_written_flow_has_its_figures(tmp_path):
    flow = thinning(box((2, 3), "triangle"))
    flow.advance(500)
    flow.write(tmp_path)
    assert {"sections.png", "core.png"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.slow
def test_advancing_a_case_equals_running_it(tmp_path):
    span = {"time": {"end": 2000, "accumulation": 0.02}, "geometry.cells": [2, 3]}
    ran = cases.run(cases.SPREADING, tmp_path / "run", span)
    flow = Flow.from_case(caffe_fem.load_case(tmp_path / "run.toml"), span)
    assert flow.advance(2000).iterations == ran.summary["iterations"] and flow.time == 2000
    assert_same_cores(flow.core(900), caffe_fem.core(ran.folder, 900), 1e-9)


@pytest.mark.ranks(1, 2)
def test_the_functions_hold_the_solution_and_stay_the_same_objects():
    flow = thinning(
        box(), ice=Ice(rate_factor=2.0, temperature="-30 + depth / 100"), fabric=ISOTROPIC
    )
    pressure, temperature, age = flow.pressure, flow.temperature, flow.age
    assert flow.solve().converged
    stress = (THINNING / 2) ** (1 / 3)
    weight = Ice().weight * (1000 - heights(pressure))
    assert pressure.x.array == pytest.approx(weight - stress, abs=1e-5)
    assert temperature.x.array == pytest.approx(-20 - heights(temperature) / 100)
    upper = heights(age) > 400
    assert age.x.array[upper] == pytest.approx(
        np.log(1000 / heights(age)[upper]) / THINNING, rel=0.01, abs=15
    )


@pytest.mark.slow
def test_many_short_advances_equal_one_long_one():
    flow = thinning(box((1, 6)))
    assert flow.advance(0).converged and flow.core(900)["vz"][0] == pytest.approx(-0.1)
    reports = [flow.advance(500) for _ in range(8)]
    assert reports[-1].converged and reports[-1].iterations < reports[0].iterations / 2
    assert flow.time == 4000 and flow.core(900)["age"][-1] == pytest.approx(4000, rel=1e-3)
    assert flow.core(900)["a_zz"][-1] == pytest.approx(thinned_a_zz(0.4), abs=3e-4)


def test_advancing_from_the_steady_state_stays_there():
    flow = divide(heat=Heat(surface_temperature=-30))
    flow.solve()
    steady, age = flow.core(3100), flow.age.x.array.copy()
    assert flow.advance(1000, step=500).converged
    assert_same_cores(flow.core(3100) | {"age": steady["age"]}, steady, 2e-3)  # that one is traced
    upper = heights(flow.age) > 250  # in the lowest layer, the steady age had to be bounded
    assert flow.age.x.array[upper] == pytest.approx(age[upper], rel=2e-3)
    assert flow.solve().iterations <= 3


def test_a_state_that_a_script_sets_is_where_the_next_step_starts():
    flow = thinning(box((1, 6)), heat=Heat(surface_temperature=-30, geothermal_flux=0))
    flow.advance(100, step=100)
    flow.fabric.set(np.diag([0.2, 0.2, 0.6]))
    flow.age.x.array[:] = 7000
    flow.temperature.x.array[:] = -30
    flow.advance(1, step=1)
    core = flow.core(900)
    assert core["a_zz"][-1] == pytest.approx(0.6, abs=1e-3)
    assert core["age"][-1] == pytest.approx(7001) and flow.time == 101
    assert core["temperature"] == pytest.approx(-30, abs=1e-3)


@pytest.mark.parametrize("name", ["pressure", "temperature"])
def test_values_written_into_a_result_are_refused(name):
    flow = thinning(box((1, 2)))
    getattr(flow, name).x.array[:] = -5
    with pytest.raises(InputError, match=f"{name}: values were written"):
        flow.solve()


@pytest.mark.ranks(1, 2)
@pytest.mark.slow
def test_every_field_may_be_ufl_or_a_function_and_is_read_again():
    ice = box((6, 4), length=6000.0)
    x, z = ufl.SpatialCoordinate(ice)
    snow, flux = scalar(ice, lambda x: 0.3), fem.Constant(ice, 0.01)
    friction = fem.Function(fem.functionspace(ice, ("DG", 0)))
    friction.interpolate(lambda x: np.where(x[0] < 3000, 0.5, 0.1))

    def flow_of(snow, flux, friction, air, iota, softness):
        return divide(
            ice,
            Slip(friction=friction),
            snow,
            ice=Ice(enhancement_base=softness),
            heat=Heat(surface_temperature=air, geothermal_flux=flux),
            fabric=FabricModel(iota=iota, refinement=2, diffusivity=2e-5),
        )

    given = flow_of(snow, flux, friction, -30 + x / 1000, 1 + z / 2000, ufl.exp(-z / 1000))
    given.solve()
    snow.x.array[:], flux.value = 0.1, 0.04
    plain = flow_of(
        0.1, 0.04, "where(x < 3000, 0.5, 0.1)", "-30 + x / 1000", "1 + z / 2000", "exp(-z / 1000)"
    )
    assert given.solve().converged and plain.solve().converged
    assert_same_cores(given.core(3100), plain.core(3100), 2e-3)
    assert given.core(3100)["temperature"] == pytest.approx(
        plain.core(3100)["temperature"], abs=0.01
    )


def test_a_velocity_may_be_one_vector_and_a_first_temperature_may_be_filled_in_late():
    ice = box((1, 3))
    x, z = ufl.SpatialCoordinate(ice)
    first = scalar(ice, lambda x: 0)
    held = caffe_fem.Velocity(THINNING * ufl.as_vector([x, -z]))
    tags = mesh.meshtags(ice, 1, mesh.locate_entities_boundary(ice, 1, lambda x: x[0] > -1), 1)
    heat = Heat(surface_temperature=-25, geothermal_flux=0)
    flow = Flow(ice, tags, {1: held}, ice=Ice(temperature=first), heat=heat, fabric=ISOTROPIC)
    first.x.array[:] = -25
    flow.advance(1, step=1)
    assert flow.core(900)["vx"] == pytest.approx(0.09)
    assert flow.core(900)["temperature"] == pytest.approx(-25, abs=1e-3)


@pytest.mark.ranks(1, 2)
def test_a_flow_follows_a_mesh_that_the_script_moves():
    ice = box((6, 4), length=6000.0)
    moved, fresh = divide(ice), divide(ice)
    moved.solve()
    ice.geometry.x[:, 1] *= 0.7 + ice.geometry.x[:, 0] / 60000
    with pytest.raises(InputError, match="no solution for its present mesh"):
        moved.core(3100)
    assert moved.solve().converged and fresh.solve().converged
    assert moved.core(3000)["depth"][-1] == pytest.approx(750)
    assert_same_cores(moved.core(3100), fresh.core(3100), 2e-3)


@pytest.mark.ranks(1, 2)
def test_an_accumulation_moves_a_mesh_of_degree_two():
    ice = of_degree(2, (2, 2))
    flow = thinning(ice, accumulation=0.0, fabric=ISOTROPIC)
    assert flow.advance(2000).converged
    top = WORLD.allreduce(ice.geometry.x[:, 1].max(initial=0), MPI.MAX)
    assert top == pytest.approx(1000 * np.exp(-0.2), rel=1e-3)
    ice.geometry.x[:, 1] *= 2
    with pytest.raises(InputError, match="follows the surface"):
        flow.advance(1)


def test_a_flow_that_falls_short_says_so_once_and_in_its_cores(caplog):
    flow = divide(solver=Solver(max_iterations=2))
    report = flow.solve()
    assert (report.converged, report.iterations) == (False, 2)
    assert "max_iterations" in report.notes[-1] and report.notes[-1] in flow.solve().notes
    flow.core(3100)
    assert caplog.text.count("Raise solver") == 1 and "not a solution" in caplog.text


@pytest.mark.ranks(1, 2)
@pytest.mark.slow
def test_a_flow_that_is_dropped_is_freed_with_its_communicators(shared_path):
    def spare_communicators():
        taken = []
        with pytest.raises(MPI.Exception):
            while len(taken) < 100_000:
                taken.append(MPI.COMM_SELF.Dup())
        for comm in taken:
            comm.Free()
        return len(taken)

    def use_one(number):
        flow = divide(box((2, 2)), heat=Heat(surface_temperature=-30), solver=Solver(tolerance=0.1))
        flow.solve()
        changes = {"geometry.cells": [3, 2], "solver": {"tolerance": 0.1, "linear": "iterative"}}
        changes |= {"time": {"end": 1, "step": 1, "output_every": 1, "accumulation": 0}}
        cases.run(cases.SPREADING, shared_path / str(number), changes)
        return weakref.ref(flow._coupling)

    if MPI.get_vendor()[0] != "MPICH":
        pytest.skip("only MPICH has few enough communicators to count them")
    gc.collect()
    gc.disable()  # a script must not have to wait for the collector
    try:
        spare = []
        for number in range(4):
            dropped = use_one(number)
            assert dropped() is None or not number  # FFCx keeps the frames of a compilation
            gc.collect()  # UFL leaves cycles of its own
            spare.append(spare_communicators())
    finally:
        gc.enable()
    assert spare[3] >= spare[1]


def test_a_case_of_another_kind_is_refused(tmp_path, texts):
    (tmp_path / "column.toml").write_text(texts["column"])
    with pytest.raises(InputError, match=r'column\.toml: kind: is "column"'):
        Flow.from_case(tmp_path / "column.toml")


@pytest.mark.slow
def test_an_exception_on_one_rank_of_a_script_ends_the_others():
    script = (
        "import mpi4py.MPI; from tests.flow.meshes import *; flow = thinning(box()); "
        "flow.solve(); assert WORLD.rank; flow.solve()"
    )
    command = [*launcher(2), sys.executable, "-m", "mpi4py", "-c", script]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=120)
    assert done.returncode and "AssertionError" in done.stderr
