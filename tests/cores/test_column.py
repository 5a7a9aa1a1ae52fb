from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid, solve_ivp
from scipy.optimize import brentq

from benchmarks.pathlines.harmonics import Harmonics
from caffe_fem import physics, read_fabric
from caffe_fem.cores.column import profile, sinking, solve_column
from caffe_fem.errors import InputError
from caffe_fem.parameters.fabric import FabricModel, MeasuredFabric
from caffe_fem.parameters.ice import Ice
from caffe_fem.parameters.problems import ColumnProblem
from caffe_fem.sphere import moments
from caffe_fem.sphere.given_fabric import given_moments

H = 2782.0
EDML = ColumnProblem(
    thickness=H,
    slope=9e-4,
    accumulation=0.07,
    ice=Ice(
        temperature=lambda at: -44.5 + 42.5 * np.maximum(0, 3 * at["depth"] / H - 2),
        temperature_is_homologous=True,
        enhancement_min=0.0,
    ),
)


def edml(fabric, **changes):
    return replace(EDML, fabric=FabricModel(**fabric), **changes)


def gradient_at(problem, depth, shear_rate):
    thinning = 0.07 / (5 / 6 * H) * min(1, 3 * (1 - depth / H))
    gradient = thinning * np.diag([problem.spreading, 1 - problem.spreading, -1])
    gradient[0, 2] = shear_rate
    return gradient


def excess_stress(log_shear_rate, problem, depth, a2, a4):
    """The inverse flow law's shear stress over the column's, less 1."""
    gradient = gradient_at(problem, depth, np.exp(log_shear_rate))
    rate = (gradient + gradient.T) / 2
    enhancement = physics.enhancement(physics.deformability(rate, a2, a4), 10, 0)
    factor = physics.rate_factor(problem.ice.temperature({"depth": depth}))
    stress = physics.stress(rate, factor, enhancement, floor=0)
    return stress[0, 2] / (910 * 9.81e-6 * problem.slope * depth) - 1


@pytest.mark.parametrize("exponent", [1.0, 3.0, 4.0])
def test_without_thinning_the_speed_is_the_shallow_ice_one(exponent):
    ice = Ice(rate_factor=5.0, exponent=exponent, enhancement_base=2.0)
    column = solve_column(edml({"model": "isotropic"}, accumulation=0.0, ice=ice))
    factor = 2 * 10 * (ice.weight * 9e-4) ** exponent / (exponent + 1)
    expected = factor * (H ** (exponent + 1) - column.depth ** (exponent + 1))
    assert column.vx == pytest.approx(expected, rel=2e-5)
    assert column.stress == pytest.approx(ice.weight * 9e-4 * column.depth)
    assert np.isinf(column.age).all()


@pytest.mark.parametrize("kink", [0.0, 2 / 3, 1.0])
@pytest.mark.slow
def test_the_ice_sinks_from_the_accumulation_rate_to_rest(kink):
    column = solve_column(edml({"model": "isotropic"}, kink_depth_fraction=kink))
    rise = cumulative_trapezoid(column.vertical_strain_rate, column.depth, initial=0)
    assert column.vz[:-1] == pytest.approx(-0.07 - rise[:-1], abs=1e-7)
    assert column.vz[-1] == 0
    age = cumulative_trapezoid(-1 / column.vz[:600], column.depth[:600], initial=0)
    assert column.age[:600] == pytest.approx(age, rel=1e-4)
    assert column.age[-1] == np.inf


@pytest.mark.parametrize("branch", ["hard", "soft"])
@pytest.mark.slow
def test_the_branch_is_the_outermost_root_of_the_flow_law(branch):
    problem = edml({"model": "prescribed", "a2": (0.02, 0.03, 0.95)}, branch=branch, spreading=0.7)
    column, found = solve_column(problem), given_moments(problem.fabric.a2, {})
    ((top, bottom),) = column.several_roots
    grid, counts = np.linspace(-22, -2, 250), set()
    for row in np.searchsorted(column.depth, [500, top - 9, top + 9, bottom - 9, bottom + 9, 2770]):
        arguments = problem, column.depth[row], moments.a2_of(found), moments.a4_of(found)
        crossings = np.flatnonzero(np.diff([excess_stress(x, *arguments) > 0 for x in grid]))
        assert len(crossings) == (3 if top < column.depth[row] < bottom else 1)
        counts.add(len(crossings))
        at = crossings[0 if branch == "hard" else -1]
        root = brentq(excess_stress, grid[at], grid[at + 1], arguments)
        assert column.shear_rate[row] == pytest.approx(np.exp(root), rel=2e-4)
    assert counts == {1, 3}


@pytest.mark.slow
def test_the_speed_is_right_where_the_shear_rate_jumps_between_two_rows(monkeypatch):
    problem = edml({"model": "prescribed", "a2": (0.01, 0.01, 0.98)}, slope=4e-4)
    speeds = []
    for rows in (3201, *range(100, 108)):
        monkeypatch.setattr(profile, "ROWS", rows)
        speeds.append(solve_column(problem).vx[0])
    assert speeds[1:] == pytest.approx([speeds[0]] * 8, rel=1e-3)


@pytest.mark.verification(
    "A column with shear, recrystallisation and feedback", "Spherical harmonics"
)
@pytest.mark.slow
def test_the_full_equation_matches_an_independent_solution(record_property):
    rates = {"diffusivity": lambda at: 0.2 * at["d"], "migration_rate": lambda at: 2 * at["d"]}
    problem, harmonics = edml({"iota": 0.8, **rates}, spreading=0.6), Harmonics(10)

    def change(depth, state):
        fabric = state[None, :-1]
        arguments = problem, depth, harmonics.a2(fabric)[0], harmonics.a4(fabric)[0]
        shear_rate = np.exp(brentq(excess_stress, -40, 0, arguments, xtol=1e-8))
        gradient = gradient_at(problem, depth, shear_rate)
        rate = physics.effective_strain_rate((gradient + gradient.T) / 2)
        moved = harmonics.advance(fabric, 1e-6 / rate, gradient[None], 0.8, 0.2 * rate, 2 * rate)
        height = H - depth
        speed = 0.07 / (5 / 6 * H) * (height - H / 6 if height > H / 3 else 1.5 * height**2 / H)
        return np.append((moved - fabric) * 1e6 * rate / speed, shear_rate)

    depths = np.array([1000, 2000, 2200, 2400, 2550.0])
    start = np.append(harmonics.isotropic(), 0)
    states = solve_ivp(change, (1e-3, 2550), start, "RK23", depths, rtol=1e-3, atol=1e-4).y.T
    column = solve_column(problem)
    found = np.column_stack(
        [np.interp(depths, column.depth, v) for v in column.a2.reshape(-1, 9).T]
    )
    error = abs(found.reshape(-1, 3, 3) - harmonics.a2(states[:, :-1])).max()
    record_property("error", f"a2 off by {error:.1e}")
    assert error < 2e-3
    assert column.vx[0] - np.interp(2550, column.depth, column.vx) == pytest.approx(
        states[-1, -1], rel=0.01
    )


@pytest.mark.slow
def test_slowing_the_turns_near_the_bed_keeps_the_speed(monkeypatch, caplog):
    problem = edml({"model": "exact"}, spreading=0.5)
    column = solve_column(problem)
    assert column.turning_below < column.averaged_below < 2600
    assert "turns the fabric over" in caplog.text
    monkeypatch.setattr(sinking, "_MOST_SHEAR_TO_THINNING", np.inf)
    monkeypatch.setattr(sinking, "_MOST_SHEAR_STRAIN", np.inf)
    every_turn = sinking.sink(problem, np.linspace(0, 2670, 100))
    assert every_turn.slowed_below is None
    lost = column.vx[0] - np.interp(2670, column.depth, column.vx)
    assert lost == pytest.approx(every_turn.speed_lost[-1], rel=0.01)


@pytest.mark.parametrize(("branch", "speed"), [("hard", 1.1565), ("soft", 2.04)])
@pytest.mark.slow
def test_the_papers_transversely_isotropic_equation(branch, speed):
    column = solve_column(edml({"model": "exact"}, symmetry="vertical", branch=branch))
    excess = (0.07 / -column.vz[1:-1]) ** (3 * 0.6) - 1
    expected = (1 + excess) / excess * (1 - np.arctan(excess**0.5) / excess**0.5)
    assert column.a2[1:-1, 2, 2] == pytest.approx(expected, abs=1e-5)
    assert column.vx[0] == pytest.approx(speed, rel=5e-3)


@pytest.mark.slow
def test_a_speed_that_the_mesh_spoils_comes_with_the_exact_one(caplog):
    solve_column(edml({"refinement": 3}, symmetry="vertical"))
    assert "and 1.16 exactly" in caplog.text


@pytest.mark.slow
def test_without_feedback_the_flow_is_isotropic():
    column = solve_column(edml({"model": "exact", "iota": 1.0, "feedback": False}))
    assert column.vx == pytest.approx(solve_column(edml({"model": "isotropic"})).vx, abs=1e-4)
    assert column.a2[-1, 2, 2] > 0.95
    assert (column.enhancement == 1).all()


@pytest.mark.slow
def test_a_dome_does_not_move_and_its_stress_is_the_laws():
    column = solve_column(edml({"refinement": 2, "diffusivity": 1e-6}, slope=0.0, spreading=0.5))
    assert not column.vx.any()
    rate = 0.75**0.5 * -column.vertical_strain_rate
    assert column.fluidity * column.stress / 2 == pytest.approx(rate)


@pytest.mark.parametrize(("below", "speed"), [("hold", 1.6288), ("isotropic", 0.72)])
def test_edml_with_its_measured_fabric(measurements, below, speed):
    samples = read_fabric(measurements / "ice-cores" / "edml-orientations.csv")
    measured = MeasuredFabric(samples=samples, below=below)
    column = solve_column(edml({"model": "prescribed", "a2": measured}))
    assert column.vx[0] == pytest.approx(speed, abs=0.006)
    assert 2030 < column.several_roots[0][0] < column.several_roots[-1][1] < 2280


def test_an_evolving_fabric_needs_snow():
    with pytest.raises(InputError, match=r"column\.accumulation"):
        solve_column(edml({}, accumulation=0.0))
