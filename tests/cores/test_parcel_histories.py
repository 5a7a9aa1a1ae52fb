"""Parcels whose conditions come from tables along time."""

import numpy as np
import pytest
import tomli_w
from scipy.integrate import solve_ivp

import caffe_fem
from caffe_fem.cores.parcels import solve_parcel
from caffe_fem.errors import InputError
from caffe_fem.sphere import exact, moments

FILE = {"file": "path.csv"}
PATH = "age [ka],du/dx,du/dz\n0,0,3e-4\n4,1e-4,0\n10,2e-4,0\n"


@pytest.fixture
def case_of(tmp_path):
    def load(text=PATH, gradient=FILE, **tables):
        (tmp_path / "path.csv").write_text(text, encoding="utf-8")
        case = {
            "kind": "parcel",
            "time": {"start": -10000, "end": 0},
            "stage": [{"velocity_gradient": gradient}],
            "fabric": {"model": "exact", "iota": 1.0},
        }
        (tmp_path / "parcel.toml").write_text(tomli_w.dumps(case | tables))
        return caffe_fem.load_case(tmp_path / "parcel.toml")

    return load


def thinned(strain):
    return moments.a2_of(exact.moments_of_log_covariance(strain * np.diag([-2.0, 0, 2])))


def test_thinning_that_gives_way_to_shear_follows_the_deformation_gradient(case_of, tmp_path):
    def rate(t, flat):
        xx, xz = (np.interp(-t, [0, 4e3, 1e4], v) for v in ([0, 1e-4, 2e-4], [3e-4, 0, 0]))
        return (np.array([[xx, 0, xz], [0, 0, 0], [0, 0, -xx]]) @ flat.reshape(3, 3)).ravel()

    deformation = solve_ivp(rate, (-1e4, 0), np.eye(3).ravel(), rtol=1e-9, atol=1e-11).y[:, -1]
    inverse = np.linalg.inv(deformation.reshape(3, 3))
    sizes, axes = np.linalg.eigh(inverse.T @ inverse)
    a2 = axes @ moments.a2_of(exact.moments_of_log_covariance(np.diag(np.log(sizes)))) @ axes.T

    history = caffe_fem.run(case_of(), tmp_path / "run", figures=False).table("history.csv")
    assert history["time"][[0, -1]] == pytest.approx([-1e4, 0])
    assert [history[f"a_{ij}"][-1] for ij in ("xx", "zz", "xz")] == pytest.approx(
        [a2[0, 0], a2[2, 2], a2[0, 2]], abs=1e-5
    )
    assert history["enhancement"][-1] > 3 > 1 > history["enhancement"][50]


@pytest.mark.parametrize(
    ("text", "gradient"),
    [
        (
            "time,x,z,L_xx,L_xz,Lzz\n-1e4,0,9,2e-4,0,-2e-4\n-4e3,1,8,1e-4,0,-1e-4\n0,2,7,0,3e-4,0",
            FILE,
        ),
        ("t;dvx_dx [1/ka];∂u/∂z [1/ka]\n-10000;0,2;0\n-4000;0,1;0\n0;0;0,3\n", FILE),
        (PATH, [["rate", 0, FILE | {"column": "du/dz"}], [0, 0, 0], [0, 0, "-rate"]]),
    ],
)
def test_each_way_to_write_it_gives_the_same_gradient(case_of, text, gradient):
    tables = {} if gradient is FILE else {"rate": FILE | {"column": 2}}
    stage = case_of(text, gradient, tables=tables).problem.stages[0]
    assert stage.duration == 1e4
    expected = np.array([[0.5, 0, 1.5], [0, 0, 0], [0, 0, -0.5]]) * 1e-4
    assert stage.gradient_at(np.array(-2000.0)) == pytest.approx(expected)


def test_a_brief_event_is_not_passed_over(case_of):
    text = "time,Lxx\n-1e4,0\n-3001.3,0\n-3001.2,10\n-3001.1,0\n0,0\n"
    history = solve_parcel(case_of(text).problem).history
    assert history.a2[-1] == pytest.approx(thinned(1.0), abs=1e-5)
    assert np.diff(history.strain).max() < 0.05  # half the rows lie within it


def test_a_warm_spell_recrystallises_for_as_long_as_it_lasts(case_of):
    text = "age,T [K]\n0,243.15\n500,243.15\n500,268.15\n503,268.15\n503,243.15\n1e4,243.15\n"
    fabric = {"diffusivity": "0.05 * (T > -10)", "refinement": 2, "a2": [0.25, 0.25, 0.5]}
    case = case_of(text, np.zeros((3, 3)).tolist(), ice={"temperature": FILE}, fabric=fabric)
    a_zz = solve_parcel(case.problem).history.a2[-1, 2, 2]
    assert a_zz == pytest.approx(1 / 3 + np.exp(-6 * 0.05 * 3) / 6, abs=3e-3)


def test_stages_and_the_first_fabric_count_from_the_start(case_of):
    stages = [
        {
            "velocity_gradient": [["-2e-6 * t", 0, 0], [0, 0, 0], [0, 0, "2e-6 * t"]],
            "duration": 500,
        },
        {"velocity_gradient": np.zeros((3, 3)).tolist(), "duration": 100},
    ]
    fabric = {"model": "exact", "iota": 1.0, "a2": ["-t / 3000", "-t / 3000", "1 + t / 1500"]}
    case = case_of(time={"start": -1000}, stage=stages, fabric=fabric)
    history = solve_parcel(case.problem).history
    assert history.time[-1] == -400
    assert history.a2[-1] == pytest.approx(thinned(0.75), abs=1e-5)


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("time,Lxx,Lzz\n-1e4,1e-4,-1.01e-4\n0,1e-4,-1e-4\n", "That part is left out"),
        ("time,Lxx,shear\n-1e4,1e-4,1e-4\n0,1e-4,0\n", "nothing from column 3 'shear'"),
        ("time,Lxx\n0,1e-4\n1e4,1e-4\n", "check the table's unit and sign"),
    ],
)
def test_doubts_are_told(case_of, text, told):
    assert told in " ".join(case_of(text).notes)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"text": "time,Lxx,Lzz\n-1e4,1e-4,1e-4\n0,1e-4,1e-4\n"}, "incompressible"),
        ({"text": "time,exx,exz\n-1e4,1,1\n0,1,1\n"}, "leaves out the spin"),
        ({"text": "time,Lxz,dudz\n-1e4,1,1\n0,1,1\n"}, "the same entry"),
        ({"text": "time,rate\n-1e4,1\n0,1\n"}, "no entries of a velocity gradient"),
        ({"text": "time,Lxz\n-1e4,9\n0,9\n"}, "a strain near 9e"),
        ({"gradient": FILE | {"column": 2}}, "remove `column`"),
        ({"time": {"start": -1}}, r"duration is missing.*or give time\.end"),
        ({"time": {"start": 1e4, "end": 0}}, "before the present are negative"),
        ({"time": {"end": 1, "step": 1}}, "the keys here are start and end"),
        ({"stage": [{"velocity_gradient": FILE, "duration": 5}]}, "last from -10000 to -9995"),
    ],
)
def test_bad_histories_are_refused(case_of, changes, complaint):
    with pytest.raises(InputError, match=complaint):
        case_of(**changes)
