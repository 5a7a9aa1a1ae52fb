import numpy as np
import pytest

pytest.importorskip("dolfinx")

from mpi4py import MPI

from caffe_fem.errors import InputError, SolverError
from caffe_fem.parameters.boundaries import Outflow, Slip
from caffe_fem.stokes.linear import krylov
from tests.stokes.setups import Flow, bumpy, divide, simplices, slab


def iterations_per_step(*setup, **settings):
    flow = Flow(*setup, linear="iterative", **settings)
    flow.stokes.terms.surface_step = 100.0
    report = flow.solve(1e-3).report
    return report.krylov_iterations / report.newton_steps


def patchy(at):
    return 10 ** (np.sin(at["x"] / 3000) * np.cos(at["z"] / 600 + at["y"] / 4000))


HARD_CASES = {
    "thick": lambda cells: iterations_per_step(bumpy(cells, 5000.0)),
    "thin": lambda cells: iterations_per_step(bumpy(cells, 160_000.0)),
    "sliding": lambda cells: iterations_per_step(bumpy(cells, 8e4), {"bed": Slip(friction=1e-6)}),
    "lid": lambda cells: iterations_per_step(*divide(cells, 1e6)),
    "contrast": lambda cells: iterations_per_step(*divide(cells), softness=patchy),
    "surface load": lambda cells: iterations_per_step(bumpy(cells, 80_000.0), snow=0.0),
}


@pytest.mark.parametrize("case", HARD_CASES)
@pytest.mark.slow
def test_iteration_counts_stay_flat(case):
    coarse, fine = HARD_CASES[case]((4, 4, 2)), HARD_CASES[case]((8, 8, 4))
    assert fine <= min(coarse + 3, 12)


@pytest.mark.parametrize(
    ("cells", "length"), [((100, 4), 4e3), ((3, 16, 3), 4e4), ((8, 8, 2), 2e3)]
)
@pytest.mark.slow
def test_narrow_cells_need_no_more_iterations(cells, length):
    assert iterations_per_step(*divide(cells, length)) <= 12


def test_algebraic_multigrid_serves_as_the_coarse_level():
    petsc = {"velocity_mg_coarse_pc_type": "gamg", "velocity_mg_coarse_pc_gamg_coarse_eq_limit": 50}
    sliding = {"bed": Slip(friction=1e-6)}
    assert iterations_per_step(bumpy((8, 8, 3), 80_000.0), sliding, petsc=petsc) <= 10


@pytest.mark.slow
def test_iteration_counts_on_tetrahedra(tmp_path):
    mesh = simplices(tmp_path, "Box(1) = {0, 0, 0, 3000, 3000, 600}", 400)
    assert iterations_per_step(mesh, {"surface": Slip(inflow=0.1), "sides": Outflow()}) <= 12


def check_against_one_rank(*setup):
    serial = Flow(*setup, comm=MPI.COMM_SELF, linear="direct").solve()
    order = np.argsort(serial.domain.cell_ids)
    for method in ("direct", "iterative"):
        flow = Flow(*setup, linear=method).solve(1e-6)
        mine = order[flow.domain.identity[1]]
        for name in ("velocity", "pressure"):
            expected = getattr(serial, name)
            error = flow.largest(getattr(flow, name) - expected[mine])
            assert error < 1e-5 * np.abs(expected).max()


@pytest.mark.ranks(1, 2)
def test_both_solvers_agree_across_periodic_seams():
    check_against_one_rank(bumpy((3, 3, 2)), {"bed": Slip(friction=0.02, exponent=3.0)})


@pytest.mark.ranks(1, 3)
def test_both_solvers_agree_in_a_closed_domain_also_with_an_idle_rank():
    check_against_one_rank(*divide((9, 3)))
    check_against_one_rank(*divide((2, 2)))


@pytest.mark.verification("ISMIP-HOM A at 10 km on 8 x 8 x 2 cells", "Pattyn et al. (2008), oga1")
def test_the_benchmark_on_a_coarse_mesh(record_property):
    flow = Flow(bumpy((8, 8, 2))).solve(1e-5)
    error = flow.velocity[flow.at["depth"] == 0, 0].max() / 24.47 - 1
    record_property("error", f"top speed off by {100 * abs(error):.2f} %")
    assert abs(error) < 0.0025


def test_auto_turns_to_the_direct_solver_when_iterations_drag(monkeypatch):
    monkeypatch.setitem(krylov._WORTH_A_FACTOR, 3, 1)
    flow = Flow(bumpy((6, 6, 2)))
    assert flow.stokes._linear.is_iterative
    assert not flow.solve().stokes._linear.is_iterative


@pytest.mark.parametrize(
    ("method", "petsc"),
    [
        ("direct", {"pc_type": "lu"}),
        ("direct", {"ksp_type": "preonly", "mat_mumps_icntl_14": 80.0}),
        ("iterative", {"velocity_mg_levels_ksp_type": "chebyshev", "-ksp_rtol": 1e-4}),
        ("iterative", {"velocity_pc_type": "lu", "ksp_type": "gcr"}),
    ],
)
def test_options_override_the_preset_one_by_one(method, petsc, caplog):
    plain = Flow(bumpy((6, 3))).solve()
    flow = Flow(bumpy((6, 3)), linear=method, petsc=petsc).solve()
    assert flow.largest(flow.velocity - plain.velocity) < 1e-5
    assert not caplog.text


def test_an_option_that_does_nothing_is_noted(caplog):
    Flow(slab(), petsc={"ksp_rtoll": 1e-3}).solve()
    assert "solver.petsc.ksp_rtoll had no effect" in caplog.text


@pytest.mark.parametrize(
    "petsc", [{"ksp_type": "gmress"}, {"pc_type": "nonsense"}, {"ksp_rtol": "small"}, {"a b": 1}]
)
def test_a_bad_option_is_bad_input(petsc):
    with pytest.raises(InputError, match=r"^solver\.petsc: "):
        Flow(slab(), petsc=petsc).solve()


def test_a_linear_solve_that_stops_short_is_an_error():
    with pytest.raises(SolverError, match=r"DIVERGED_(ITS|MAX_IT).*solver\.petsc"):
        Flow(bumpy((6, 3)), linear="iterative", petsc={"ksp_max_it": 1}).solve()
