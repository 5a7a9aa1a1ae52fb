import numpy as np
import pytest

pytest.importorskip("dolfinx")

import tomli_w
from mpi4py import MPI

import caffe_fem
from benchmarks import sweep
from benchmarks.random_cases import random_case
from caffe_fem import physics
from caffe_fem.errors import InputError, SolverError
from caffe_fem.sphere import exact, moments
from tests.flow.cases import DIVIDE, SLAB, SPREADING, WALL, WORLD, run

ONE_STEP = {"solver.max_iterations": 1}
FABRIC = ("a_xx", "a_yy", "a_zz", "a_xz")


def assert_same_cores(first, second, tolerance):
    for name in (*FABRIC, "enhancement"):
        assert first[name] == pytest.approx(second[name], abs=tolerance), name
    for name in ("vx", "vz", "stress", "age"):
        size = np.abs(second[name][np.isfinite(second[name])]).max(initial=0)
        assert first[name] == pytest.approx(second[name], abs=tolerance * size), name


@pytest.mark.ranks(3)
def test_any_number_of_ranks_gives_the_same_answer(shared_path):
    bumpy = {"geometry.bed": "80 * sin(2 * pi * x / 2000)", "geometry.cells": [7, 5]}
    bumpy |= {"fabric.refinement": 2, "solver.tolerance": 1e-6, "boundaries.bed": WALL}
    bumpy |= {"boundaries.bed.friction": 0.01, "boundaries.bed.inflow": -0.05}
    cases = [("divide", DIVIDE, {}), ("periodic", SLAB, bumpy)]
    runs = [run(case, shared_path / name, changes) for name, case, changes in cases]
    if WORLD.rank < len(cases):  # each repeats one alone
        (name, case, changes), together = cases[WORLD.rank], runs[WORLD.rank]
        alone = run(case, shared_path / f"{name}-alone", changes, MPI.COMM_SELF)
        assert together.converged
        assert abs(together.summary["iterations"] - alone.summary["iterations"]) <= 2
        for x in (130, 1900):
            assert_same_cores(
                caffe_fem.core(together.folder, x), caffe_fem.core(alone.folder, x), 1e-4
            )


@pytest.mark.verification("A 3-D run, uniform in y", "Its 2-D twin")
@pytest.mark.slow
def test_a_run_that_is_uniform_in_y_equals_its_twin_in_the_plane(tmp_path, record_property):
    plane = caffe_fem.core(run(DIVIDE, tmp_path / "plane").folder, 3100)
    solid = {"geometry.y": [0, 3000], "geometry.cells": [9, 2, 5], "boundaries.sides": WALL}
    solid = caffe_fem.core(run(DIVIDE, tmp_path / "solid", solid).folder, (3100, 1000))
    error = max(np.abs(solid[name] - plane[name]).max() for name in FABRIC)
    record_property("error", f"a2 differs by {error:.0e}")
    assert_same_cores(solid, plane, 2e-4)
    assert np.abs(solid["vy"]).max() < 1e-6


def test_thinning_gives_the_exact_fabric_stress_and_age(tmp_path):
    core = caffe_fem.core(run(SPREADING, tmp_path / "run").folder, 900)
    core = {name: values[core["depth"] < 660] for name, values in core.items()}
    strain = np.log(1000 / core["z"])
    fabric = exact.moments_of_log_covariance(strain[:, None, None] * np.diag([-2.0, 0, 2]))
    assert core["a_zz"] == pytest.approx(moments.a2_of(fabric)[:, 2, 2], abs=3e-3)
    assert core["age"] == pytest.approx(strain / 1e-4, rel=0.01, abs=15)
    a = physics.deformability(np.diag([1.0, 0, -1]), moments.a2_of(fabric), moments.a4_of(fabric))
    assert core["stress"] == pytest.approx((1e-4 / 2 / physics.enhancement(a)) ** (1 / 3), rel=0.02)


def test_without_feedback_the_fabric_evolves_and_the_flow_is_isotropic(tmp_path):
    passive = caffe_fem.core(run(DIVIDE, tmp_path / "a", {"fabric.feedback": False}).folder, 3100)
    plain = caffe_fem.core(run(DIVIDE, tmp_path / "b", {"fabric.model": "isotropic"}).folder, 3100)
    assert passive["vx"] == pytest.approx(plain["vx"], abs=1e-5)
    assert np.all(passive["enhancement"] == 1) and passive["a_zz"].max() > 0.6


@pytest.mark.ranks(1, 2)
def test_a_closed_slab_settles_in_few_steps_on_the_balance_of_shear_and_diffusion(shared_path):
    result = run(SLAB, shared_path / "run")
    core = caffe_fem.core(result.folder, 500)
    assert result.converged and result.summary["iterations"] <= 20
    deep = core["depth"] > 250  # the expected values are from spherical harmonics of degree 36
    assert core["a_zz"][deep] == pytest.approx(0.57744, abs=1e-3)
    assert core["a_xz"][deep] == pytest.approx(-0.10889, abs=1e-3)
    assert core["vx"][0] == pytest.approx(4.0171, rel=5e-3)
    assert np.all(np.isinf(core["age"]))


@pytest.mark.parametrize("model", ["sphere", "exact"])
def test_a_closed_slab_without_diffusion_is_given_some_and_told_so(model, tmp_path):
    fabric = {"fabric.diffusivity": 0, "fabric.iota": 0.6, "fabric.model": model}
    result = run(SLAB, tmp_path / "run", fabric)
    assert result.converged
    assert any("diffusivity was raised" in note for note in result.summary["notes"])
    # The grains tumble, and diffusion spreads them over their orbits.
    assert caffe_fem.core(result.folder, 500)["a_zz"][100:] == pytest.approx(0.5, abs=0.06)


def test_the_distribution_stays_bounded_in_ice_that_barely_leaves_its_cell(tmp_path):
    """In the frozen tip of this glacier, the third-order scheme alone overflows."""
    (path := tmp_path / "glacier.toml").write_text(tomli_w.dumps(random_case(5128)[1]))
    result = caffe_fem.run(path, tmp_path / "run", overrides=ONE_STEP, figures=False)
    assert result.summary["fabric"]["largest_negative_mass"] < 20  # a cell's limit, at one point


def test_ice_on_closed_streamlines_has_no_age_and_that_above_it_has(tmp_path):
    wavy = {"geometry.x": [0, 10000], "geometry.cells": [24, 10], "fabric.model": "isotropic"}
    wavy |= {"geometry.bed": "500 * sin(2 * pi * x / 10000)", "ice.rate_factor": 100}
    core = caffe_fem.core(run(SLAB, tmp_path / "run", wavy).folder, 7500)
    assert np.all(core["age"][core["depth"] < 600] < 10000 / core["vx"][0])
    assert np.all(np.isinf(core["age"][core["depth"] > 1250]))


def test_melt_renews_periodic_ice_however_often_it_goes_round(tmp_path):
    melting = {"boundaries.bed": {"type": "velocity", "value": [0, -0.02]}}
    core = caffe_fem.core(
        run(SLAB, tmp_path / "run", melting | {"fabric.model": "isotropic"}).folder, 500
    )
    assert core["age"] == pytest.approx(core["depth"] / 0.02, rel=1e-3, abs=20)


def test_a_run_that_falls_short_says_so_and_what_to_try(tmp_path):
    result = run(DIVIDE, tmp_path / "run", {"solver.max_iterations": 2})
    assert not result.converged and "max_iterations" in result.summary["advice"]
    assert len(result.table("convergence.csv")["change"]) == 2


def test_a_nan_in_the_fabric_stops_the_run_with_its_place(tmp_path, monkeypatch):
    from caffe_fem.transport.fabric.sweeps import Sweeper

    def spoil(self, equation, values, tolerance, cold):
        values[0] = np.nan
        return 0.0

    monkeypatch.setattr(Sweeper, "solve", spoil)
    with pytest.raises(SolverError, match=r"fabric became NaN at x = 444\.4"):
        run(DIVIDE, tmp_path / "run")


def test_a_mesh_beyond_the_memory_is_refused_before_it_is_built(tmp_path, monkeypatch):
    monkeypatch.setenv("CAFFE_FEM_MEMORY", "4")
    with pytest.raises(InputError, match=r"geometry.cells: 900,000 cells need about .* 4\.0 GB"):
        run(DIVIDE, tmp_path / "run", {"geometry.cells": [3000, 300]})


@pytest.mark.parametrize("seed", [*range(6), 1037, 1043, 1048, 1105, 5193])
@pytest.mark.slow
def test_random_cases_converge(seed, tmp_path):
    assert sweep.run_one(seed, tmp_path).converged


@pytest.mark.parametrize("speed", [0, 10])
def test_ice_that_is_not_strained_is_neither_soft_nor_hard(speed, tmp_path):
    plug = {"boundaries.left.inflow": speed, "boundaries.right.value": [speed, 0]}
    plug |= {"boundaries.surface": WALL, "fabric.a2": [0.1, 0.2, 0.7], "fabric.model": "sphere"}
    result = run(SPREADING, tmp_path / "run", plug)
    core = caffe_fem.core(result.folder, 900)
    assert result.converged and np.all(core["enhancement"] == 1)
    assert core["a_zz"] == pytest.approx(0.7, abs=1e-4)
