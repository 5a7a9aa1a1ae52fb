import re

import numpy as np
import pytest

pytest.importorskip("dolfinx")

import caffe_fem
from caffe_fem.errors import InputError
from caffe_fem.sphere import exact, moments
from tests.conftest import ROOT
from tests.flow.cases import DIVIDE, SLAB, SPREADING, WALL, run

pytestmark = pytest.mark.slow

ISOTROPIC = {"fabric": {"model": "isotropic"}}


def thinned_a_zz(strain):
    return moments.a2_of(exact.moments_of_log_covariance(strain * np.diag([-2.0, 0, 2])))[2, 2]


@pytest.mark.verification("The fabric in time", "Exact solution")
def test_time_steps_converge_at_second_order(tmp_path, record_property):
    steps, errors = [500, 250, 125], []
    for step in steps:
        span = {"time": {"end": 8000, "step": step, "output_every": 8000}}
        span |= {"solver.tolerance": 1e-6, "geometry.cells": [1, 12]}
        core = caffe_fem.core(run(SPREADING, tmp_path / str(step), span).folder, 900)
        errors.append(abs(core["a_zz"][-1] - thinned_a_zz(0.8)))
    order = np.polyfit(np.log(steps), np.log(errors), 1)[0]
    record_property("error", f"a2 converges at order {order:.2f}")
    assert order > 1.8


@pytest.mark.ranks(1, 2)
def test_a_sinking_surface_carries_the_mesh_the_fabric_and_the_age(shared_path):
    """With no snow, all the ice thins alike."""
    changes = {"time": {"end": 6000, "accumulation": 0}, "geometry.cells": [3, 3]}
    core = caffe_fem.core(run(SPREADING, shared_path / "run", changes).folder, 900)
    assert core["z"][0] == pytest.approx(1000 * np.exp(-0.6), rel=2e-3)
    assert core["a_zz"] == pytest.approx(thinned_a_zz(0.6), abs=1e-3)
    assert core["age"] == pytest.approx(6000, rel=2e-3)


def test_a_resumed_run_does_not_depend_on_when_it_starts(tmp_path):
    def resumed(start):
        changes = {"geometry.cells": [4, 3], "boundaries.surface": {"type": "free"}}
        changes |= {"time.start": start, "time.step": 500, "time.output_every": 1000}
        changes |= {"time.accumulation": f"0.1 + 1e-5 * (t - {start})"}
        case, folder = DIVIDE | ISOTROPIC, tmp_path / str(start)
        run(case, folder, changes | {"time.end": start + 1000})
        run(case, folder, changes | {"time.end": start + 2000, "output.errors": True}, resume=True)
        frames = re.findall(r'timestep="(.*?)"', (folder / "series.pvd").read_text())
        assert [float(time) - start for time in frames] == [0, 1000, 2000]
        return caffe_fem.core(folder, 3000)

    early, late = resumed(-1500), resumed(0)
    for name in ("z", "vx", "age", "vx_error", "age_error"):
        assert early[name] == pytest.approx(late[name], rel=1e-6, abs=1e-9), name


def test_the_isochrones_do_not_depend_on_when_a_run_starts(tmp_path):
    from caffe_fem.results.fields import StoredFields
    from caffe_fem.results.figures.sections import sections_figure
    from caffe_fem.results.figures.style import rendered

    def labels(start):
        span = {"start": start, "end": start + 3000, "step": 1000, "output_every": 3000}
        folder = run(DIVIDE | ISOTROPIC, tmp_path / str(start), {"time": span}).folder
        figure = sections_figure(StoredFields(folder), (0.0,))
        rendered(figure, "svg")
        return sorted(float(text.get_text()) for text in figure.axes[0].texts)

    assert labels(-3000) == labels(0) != []


def test_snow_on_still_ice_piles_up_in_order_of_age(tmp_path):
    changes = {"time": {"end": 1000, "accumulation": 1.0}, "boundaries.right": WALL}
    core = caffe_fem.core(run(SPREADING | ISOTROPIC, tmp_path / "run", changes).folder, 900)
    assert core["z"][0] == pytest.approx(2000)
    assert core["age"].max() <= 1000 * (1 + 1e-9)
    clear = np.abs(core["depth"] - 1000) > 300
    assert core["age"][clear] == pytest.approx(np.minimum(core["depth"], 1000)[clear], abs=5)


@pytest.mark.verification("A surface wave's decay, with automatic steps", "Exact linear solution")
def test_a_wave_on_the_surface_decays_at_the_exact_rate(tmp_path, record_property):
    k, viscosity, weight = 2 * np.pi / 4, 0.5, 910 * 9.81e-3  # per km of thickness
    rate = weight / (2 * viscosity * k) * (np.sinh(k) * np.cosh(k) - k) / (np.cosh(k) ** 2 + k**2)
    changes = {"geometry.x": [0, 4000], "geometry.tilt": 0, "geometry.cells": [12, 4]}
    changes |= {"geometry.surface": "1000 + cos(2 * pi * x / 4000)"}
    changes |= {"ice": {"exponent": 1, "rate_factor": 1}}
    changes |= {"time": {"end": float(2 / rate), "accumulation": 0, "output_every": 1e3}}
    height = run(SLAB | ISOTROPIC, tmp_path / "run", changes).table("surface.csv")["z"]
    error = abs(np.ptp(height) / 2 - np.exp(-2))
    record_property("error", f"{error:.2%} of the first amplitude")
    assert error < 2e-3


def test_melt_takes_the_surface_down_to_the_minimum_thickness_and_no_further(tmp_path):
    changes = {"time": {"end": 300, "accumulation": -5.0}, "boundaries.right": WALL}
    changes |= {"geometry.minimum_thickness": 10, "geometry.cells": [3, 2]}
    result = run(SPREADING, tmp_path / "run", changes)
    assert result.converged and result.table("surface.csv")["z"] == pytest.approx(10, abs=1e-3)


def test_a_long_run_with_heat_ends_in_the_steady_state(tmp_path):
    heated = {"heat": {"surface_temperature": -30, "geothermal_flux": 0.04}}
    heated |= {"geometry.cells": [4, 4], "solver.tolerance": 1e-4}
    steady = caffe_fem.core(run(DIVIDE, tmp_path / "steady", heated).folder, 3100)
    span = {"time": {"end": 6e5, "step": 2e4, "output_every": 6e5}}
    late = caffe_fem.core(run(DIVIDE, tmp_path / "late", heated | span).folder, 3100)
    assert late["temperature"] == pytest.approx(steady["temperature"], abs=0.01)
    assert late["a_zz"] == pytest.approx(steady["a_zz"], abs=2e-3)
    assert steady["temperature"][-1] > -25


def test_a_prescribed_fabric_follows_the_time_also_on_resuming(tmp_path):
    a2 = ["0.3 - t / 1000", "0.3 - t / 1000", "0.4 + t / 500"]
    case = SLAB | {"fabric": {"model": "prescribed", "a2": a2}, "time": {"end": 200, "step": 50}}
    for resume in (False, True):
        core = caffe_fem.core(run(case, tmp_path / "run", resume=resume).folder, 500)
        assert core["a_zz"] == pytest.approx(0.8)


def test_a_surface_that_is_held_cannot_also_move(tmp_path):
    geo = (ROOT / "benchmarks" / "cases" / "experiments" / "box.geo").read_text()
    (tmp_path / "box.geo").write_text(geo.replace('"surface"', '"lid"').replace("45}", "500}"))
    case = {"geometry": {"mesh": "box.geo"}, "boundaries": {"lid": WALL}}
    with pytest.raises(InputError, match=r"time\.accumulation"):
        run(case | {"time": {"end": 1, "accumulation": 1}}, tmp_path / "run")


@pytest.mark.ranks(2)
def test_the_iterative_solver_factors_a_wide_periodic_coarse_level_on_two_ranks(shared_path):
    """MUMPS once underestimated the room for it."""
    case = ROOT / "benchmarks" / "cases" / "experiments" / "ismip-f-frozen.toml"
    changes = {"solver.linear": "iterative", "time": None}
    result = caffe_fem.run(case, shared_path, overrides=changes, figures=False)
    assert result.converged and result.summary["counts"]["krylov"] < 40


def test_automatic_steps_do_not_loosen_a_loose_tolerance_further(tmp_path):
    """The runs behind the error bars have such a one."""
    changes = {"time": {"end": 20000}, "geometry.cells": [6, 4]}
    rough, exact = (
        caffe_fem.core(
            run(DIVIDE, tmp_path / name, changes | {"solver.tolerance": size}).folder, 900
        )
        for name, size in (("rough", 1e-2), ("exact", 1e-4))
    )
    assert rough["a_zz"] == pytest.approx(exact["a_zz"], abs=4e-4)


def test_most_automatic_time_steps_take_one_picard_step_and_lose_nothing(tmp_path):
    changes = {"time": {"end": 8000}, "geometry.cells": [2, 6]}
    quick = run(SPREADING, tmp_path / "quick", changes)
    exact = run(SPREADING, tmp_path / "exact", changes | {"solver.tolerance": 1e-8})
    steps = quick.summary["time"]["steps"]
    assert quick.summary["iterations"] < 1.6 * steps < 2.5 * steps < exact.summary["iterations"]
    found, expected = (caffe_fem.core(each.folder, 900) for each in (quick, exact))
    assert found["a_zz"] == pytest.approx(expected["a_zz"], abs=5e-4)
    assert found["vx"] == pytest.approx(expected["vx"], abs=1e-3 * expected["vx"].max())
