from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip("dolfinx")

import ufl
from mpi4py import MPI

from caffe_fem import physics
from caffe_fem.errors import SolverError
from caffe_fem.parameters.boundaries import Slip
from tests.stokes.setups import WEIGHT, Flow, bumpy, divide, slab


@pytest.mark.parametrize("n", [1.0, 1.8, 3.0, 4.0])
@pytest.mark.parametrize("softness", [1e-1, 1e5])
def test_a_slab_converges_from_rest_to_its_exact_profile(n, softness):
    flow = Flow(slab((3, 16)), softness=softness, n=n).solve()
    drive = WEIGHT * np.sin(np.radians(0.5))
    exact = 2 * softness * drive**n / (n + 1) * (1000 ** (n + 1) - flow.at["depth"] ** (n + 1))
    assert flow.largest(flow.velocity[..., 0] - exact) < 1e-4 * exact.max()
    assert flow.report.newton_steps <= 14


@pytest.mark.parametrize("n", [2.0, 3.0, 4.0])
@pytest.mark.parametrize("setup", [(bumpy((16, 5)),), divide((16, 5))], ids=["weight", "snow"])
def test_softness_over_six_decades_needs_few_steps(n, setup):
    random = np.random.default_rng(1)
    flow = Flow(*setup, softness=lambda at: 10 ** random.uniform(-2, 4, at["x"].shape), n=n)
    assert flow.solve(1e-6).report.newton_steps <= 12


@pytest.mark.parametrize("factor", [1e-4, 1.02, 1e4])
def test_a_warm_start_follows_a_change_of_softness(factor):
    flow = Flow(bumpy((12, 4)), softness=1e3).solve()
    before = flow.velocity
    flow.set_softness(1e3 * factor)
    flow.solve(1e-6)
    assert flow.largest(flow.velocity - factor * before) < 1e-5 * factor * before.max()
    assert flow.report.newton_steps <= (3 if factor == 1.02 else 20)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-6])
def test_the_error_is_within_the_tolerance(tolerance):
    flow = Flow(bumpy((24, 6), 80_000.0)).solve(tolerance)
    rough = flow.velocity
    assert np.linalg.norm(rough - flow.solve(1e-10).velocity) < tolerance * np.linalg.norm(rough)


def test_too_few_steps_are_not_called_convergence():
    report = Flow(bumpy((12, 4))).stokes.solve(1e-8, max_steps=3)
    assert not report.converged
    assert report.newton_steps == 3
    assert report.change > 1e-8


@pytest.mark.parametrize("n", [1.0, 3.0])
def test_level_ice_over_a_rough_bed_stays_at_rest(n):
    rough = slab((8, 3), periodic=(), tilt=0.0, bed=lambda at: 300 * np.sin(at["x"] / 400))
    flow = Flow(rough, softness=1.0, n=n).solve(1e-6)
    assert flow.largest(flow.velocity) < 1e-9
    assert flow.largest(flow.pressure) < 1e-10


def test_a_softness_that_is_not_a_number_says_where():
    with pytest.raises(SolverError, match=r"softness E A is nan at x = 2\d\d\d"):
        Flow(slab(), softness=lambda at: np.where(at["x"] > 2000, np.nan, 1.0))


def law_without_potential(strain_rate, rate_factor, fabric):
    """Softer in horizontal shear, as under the paper's local law. Its Jacobian is not symmetric."""
    share = strain_rate[0, 2] ** 2 / (ufl.inner(strain_rate, strain_rate) + 1e-12)
    return physics.stress(strain_rate, rate_factor, 1 + share)


def drag_without_potential(velocity):
    squared = ufl.dot(velocity, velocity) + 1e-6
    return 0.02 * (1 + 0.3 * velocity[0] ** 2 / squared) * squared ** (-1 / 3) * velocity


TAYLOR_CASES = {
    "plane": bumpy((4, 3)),
    "tube": replace(bumpy((4, 3)), periodic=(), width=lambda at: 1 + at["x"] / 2000),
    "3-D": bumpy((3, 3, 2)),
}


@pytest.mark.verification("The Jacobian of Stokes flow with sliding", "Taylor test")
@pytest.mark.parametrize("laws", ["built-in", "derived"])
@pytest.mark.parametrize("case", TAYLOR_CASES)
@pytest.mark.slow
def test_the_jacobian_leaves_a_remainder_of_second_order(case, laws, record_property):
    bed, law = Slip(friction=0.02, exponent=3.0), None
    if laws == "derived":
        bed, law = Slip(drag=drag_without_potential), law_without_potential
    flow = Flow(TAYLOR_CASES[case], {"bed": bed}, lambda at: 50 + at["depth"], snow=0.3, law=law)
    stokes, random = flow.stokes, np.random.default_rng(0)
    stokes.terms.surface_step = 2.0
    flow.solve(1e-2)
    equations, linear, constraints = stokes.equations, stokes._linear, stokes.terms.constraints
    equations.settle()
    linear.matrices.assemble(equations.linearisation())
    velocity, pressure = stokes._by_node, stokes.pressure.x.array
    start = velocity.copy(), pressure.copy()
    direction = random.normal(size=velocity.shape), 0.01 * random.normal(size=pressure.shape)
    constraints.project(direction[0])

    def in_solver_order(by_node, by_vertex):
        rows = np.argsort(stokes._nodes.numbers), np.argsort(stokes._vertices.numbers)
        return np.concatenate([by_node[rows[0]].ravel(), by_vertex[rows[1]]])

    def residual(size):
        velocity[:], pressure[:] = (x + size * dx for x, dx in zip(start, direction, strict=True))
        forces, sources = equations.residual()
        constraints.project(forces)
        return in_solver_order(forces, sources) * linear._system.scale

    step, change = linear._step.duplicate(), linear._step.duplicate()
    step.array[:] = in_solver_order(*direction)
    linear._system.mult(None, step, change)
    sizes = 4e-5 * 0.5 ** np.arange(4)  # well above the Jacobian's single precision
    left = [np.linalg.norm(residual(size) - residual(0) - size * change.array) for size in sizes]
    order = np.polyfit(np.log(sizes), np.log(left), 1)[0]
    record_property("error", f"remainder at order {order:.2f} ({case}, {laws} laws)")
    assert order == pytest.approx(2, abs=0.03)


@pytest.mark.ranks(1, 3)
def test_a_state_from_one_rank_resumes_on_any_number():
    serial = Flow(bumpy((6, 3)), comm=MPI.COMM_SELF).solve()
    states = serial.stokes.state()[np.argsort(serial.domain.cell_ids)]
    flow = Flow(bumpy((6, 3)))
    mine = states[flow.domain.cell_ids[: flow.domain.owned_cells]]
    flow.stokes.restore(mine)
    np.testing.assert_allclose(flow.stokes.state(), mine, rtol=1e-14)
    assert flow.solve(1e-6).report.newton_steps == 1
