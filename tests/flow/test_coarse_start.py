import numpy as np
import pytest

pytest.importorskip("dolfinx")

import caffe_fem
from caffe_fem.flow import coarse_start
from caffe_fem.flow.coupling import Coupling
from caffe_fem.geometry.build import build_domain
from caffe_fem.parameters.geometry import Extrusion
from caffe_fem.parameters.problems import FlowProblem
from tests.flow.cases import DIVIDE, WORLD, run

pytestmark = pytest.mark.slow
HEATED = {"geometry.cells": [15, 8], "heat.surface_temperature": -30, "solver.tolerance": 1e-4}
SOLID = {
    "geometry.y": [0, 3000],
    "geometry.cells": [7, 4, 8],
    "geometry.bed": "x * y / 2e5",
    "boundaries.sides.type": "slip",
    "fabric": {"diffusivity": "0.3 * d", "refinement": 1},
    "solver.tolerance": 1e-3,
}


@pytest.fixture
def on_small_meshes(monkeypatch):
    return lambda: monkeypatch.setattr(coarse_start, "_FEWEST_CELLS", 120)


def compare(folder, changes, place, on_small_meshes):
    cold = run(DIVIDE, folder / "cold", changes)
    on_small_meshes()
    warm = run(DIVIDE, folder / "warm", changes)
    first = [each.table("convergence.csv")["change"][0] for each in (warm, cold)]
    assert warm.converged and first[0] < first[1] / 2
    assert warm.summary["notes"] == cold.summary["notes"]
    ours, theirs = (caffe_fem.core(each.folder, place) for each in (warm, cold))
    for name in ("vx", "enhancement", "a_zz", "temperature"):
        slack = 10 * changes["solver.tolerance"] * np.abs(theirs[name]).max()
        assert ours[name] == pytest.approx(theirs[name], abs=slack)


@pytest.mark.ranks(1, 2)
def test_a_start_from_fewer_cells_is_near_and_gives_the_same_answer(shared_path, on_small_meshes):
    compare(shared_path, HEATED, 3100, on_small_meshes)


def test_so_it_does_in_three_dimensions(tmp_path, on_small_meshes):
    compare(tmp_path, SOLID, (3100, 1000), on_small_meshes)


@pytest.mark.ranks(1, 3)
def test_a_quadratic_velocity_is_handed_on_exactly():
    def flow_on(cells):
        plan = {"x": (0, 7.0), "y": (0, 3.0) if len(cells) == 3 else None}
        geometry = Extrusion(bed=0.0, surface=10.0, cells=cells, **plan)
        problem = FlowProblem(geometry=geometry, fabric=caffe_fem.FabricModel(model="exact"))
        flow = Coupling(problem, build_domain(geometry, WORLD))
        flow.stokes.velocity.interpolate(lambda x: (x**2 + x[::-1] * x[0])[: len(cells)])
        flow.stokes.pressure.interpolate(lambda x: x.sum(axis=0))
        at = flow.domain.variables(flow.points.reference)
        flow.fabric.log_enhancement = at["x"] * at["z"] - at["y"]
        return flow

    for fewer, cells in [((4, 2), (7, 4)), ((1, 1), (2, 2)), ((2, 3, 3), (4, 5, 6))]:
        fine = flow_on(cells)
        for name, values in coarse_start._refined(flow_on(fewer), fine).items():
            assert values == pytest.approx(fine.state()[name], abs=1e-10)


def test_a_run_goes_on_if_the_coarser_one_fails(tmp_path, on_small_meshes, monkeypatch):
    def fail(geometry, comm):
        raise caffe_fem.InputError("this mesh is tangled")

    on_small_meshes()
    monkeypatch.setattr(coarse_start, "build_domain", fail)
    result = run(DIVIDE, tmp_path / "run", HEATED)
    assert result.converged and "coarser_meshes" in result.summary["seconds"]


def test_a_run_that_is_stopped_on_the_coarser_mesh_resumes(tmp_path, on_small_meshes):
    on_small_meshes()
    stopped = run(DIVIDE, tmp_path / "run", HEATED | {"solver.wall_time": 1e-3})
    assert (stopped.summary["status"], stopped.summary["iterations"]) == ("interrupted", 0)
    resumed = run(DIVIDE, tmp_path / "run", HEATED, resume=True)
    assert resumed.converged and "coarser_meshes" in resumed.summary["seconds"]
