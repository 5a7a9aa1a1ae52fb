import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from caffe_fem.errors import InputError
from caffe_fem.results.interpolation import Sampler
from tests.results import synthetic
from tests.results.synthetic import CELL_TYPES, LENGTH, WIDTH, drill


@pytest.fixture(scope="module", params=CELL_TYPES)
def run(request, tmp_path_factory):
    whole = synthetic.snapshot(request.param, origin=1e6)
    return synthetic.write(tmp_path_factory.mktemp("run"), whole), whole.dimension


def assert_exact(run, x, y):
    path, dimension = run
    y = y if dimension == 3 else 0.0
    core = drill(path, (1e6 + x, 1e6 + y)[: dimension - 1])
    top, bottom = synthetic.surface(x, y), synthetic.bed(x, y)
    assert len(core["z"]) == 201
    assert core["depth"][0] == 0
    assert core["z"] == pytest.approx(np.linspace(top, bottom, 201), abs=1e-6)
    assert core["depth"] == pytest.approx(top - core["z"], abs=1e-6)
    x, y, share = np.broadcast_arrays(x, y, core["depth"] / (top - bottom))
    velocity = np.column_stack([core["vx"], core["vy"], core["vz"]])
    assert velocity == pytest.approx(synthetic.velocity(x, y, core["z"]), abs=1e-7)
    assert core["temperature"] == pytest.approx(-30 + 25 * share**2, abs=1e-6)
    exact = synthetic.pointwise(x, y, share)
    assert core["a_xz"] == pytest.approx(exact["a2"][:, 4], abs=1e-7)
    assert core["a_zz"] == pytest.approx(exact["a2"][:, 2], abs=1e-7)
    assert core["enhancement"] == pytest.approx(np.exp(exact["log_enhancement"]), rel=1e-6)
    for name in ("stress", "deformability", "age"):
        assert core[name] == pytest.approx(exact[name], abs=1e-7 * exact[name].max())


@settings(derandomize=True, max_examples=12, deadline=None, database=None)
@given(x=st.floats(0, LENGTH), y=st.floats(0, WIDTH))
@pytest.mark.slow
def test_a_core_holds_the_exact_fields(run, x, y):
    assert_exact(run, round(x, 1), round(y, 1))


@pytest.mark.parametrize(
    "place", [(0, 0), (LENGTH, WIDTH), (4000, 2000), (4000, 2500), (5000, 3000), (LENGTH, 700)]
)
@pytest.mark.slow
def test_cores_on_edges_and_the_boundary(run, place):
    assert_exact(run, *place)


def test_a_place_off_the_ice_is_refused_with_the_extent(run):
    path, dimension = run
    with pytest.raises(InputError, match=r"no ice at x = 999999 m.*x from 1000000 to 1010000 m"):
        drill(path, (1e6 - 1, 1e6)[: dimension - 1])
    with pytest.raises(InputError, match="no ice"):
        drill(path, (np.nan, 1e6)[: dimension - 1])
    with pytest.raises(InputError, match=f"is {dimension}-D"):
        drill(path, (1e6, 1e6)[: 4 - dimension])


@pytest.mark.parametrize("cell_type", CELL_TYPES)
@pytest.mark.slow
def test_cells_curved_in_every_direction(cell_type, tmp_path):
    whole = synthetic.snapshot(cell_type)
    x, z = whole.coordinates[..., 0], whole.coordinates[..., -1]
    share = whole.nodal["depth"] / whole.nodal["thickness"]
    x += 600 * np.sin(np.pi * x / LENGTH) * np.sin(2 * np.pi * share)
    whole.nodal["velocity"][..., 0] = x + z
    synthetic.write(tmp_path, whole)
    for place in np.linspace(0, LENGTH, 8):
        core = drill(tmp_path, (place, 2345.0)[: whole.dimension - 1])
        assert len(core["z"]) == 201
        assert core["vx"] == pytest.approx(place + core["z"], abs=1e-4)


def test_cells_that_meet_are_averaged_across_a_seam_too(tmp_path):
    whole = synthetic.snapshot(periodic=["x"])
    whole.pointwise["stress"][:] = (whole.cell_ids // 4)[:, None]
    synthetic.write(tmp_path, whole)
    for x, expected in [(1000, 0), (2000, 0.5), (0, 2), (LENGTH, 2)]:
        assert drill(tmp_path, (x,))["stress"] == pytest.approx(expected)


def test_extrapolated_fields_stay_in_range(tmp_path):
    whole = synthetic.snapshot()
    upper = whole.point_reference[:, 1] > 0.5
    whole.pointwise["a2"][:] = np.where(upper[:, None], np.eye(6)[0], np.eye(6)[2])
    whole.pointwise["deformability"][:] = np.where(upper, 0, 2.5)
    whole.pointwise["log_enhancement"][:] = np.where(upper, -np.inf, np.log(10))
    whole.pointwise["stress"][:] = np.where(upper, 0, 1)
    whole.pointwise["age"][0] = np.where(upper, 9e5, np.inf)
    whole.pointwise["age"][1] = np.where(upper, 1e5, 6e5)
    core = drill(synthetic.write(tmp_path, whole), (500,))
    eigenvalues = np.column_stack([core[f"eigenvalue_{i}"] for i in (1, 2, 3)])
    assert eigenvalues.min() == 0 and eigenvalues.sum(axis=1) == pytest.approx(1)
    assert core["a_zz"].min() > -1e-12
    assert (core["deformability"].min(), core["deformability"].max()) == (0, 2.5)
    assert (core["enhancement"].min(), core["enhancement"].max()) == (0.1, 10)
    assert core["stress"].min() == 0
    assert core["age"][-1] == np.inf and core["age"][160] == 9e5
    assert (core["age"][1:] >= core["age"][:-1]).all(), "no layer is overturned"


def test_a_real_inversion_of_the_age_stays(tmp_path):
    whole = synthetic.snapshot()
    share = whole.pointwise["deformability"] - 0.5
    whole.pointwise["age"][:] = np.interp(share, [0, 0.25, 0.5, 0.75, 1], [0, 9, 2, 5, 0])
    core = drill(synthetic.write(tmp_path, whole), (500,))
    assert core["age"] == pytest.approx(
        np.interp(range(201), range(0, 201, 50), [0, 9, 2, 5, 0]), abs=1e-9
    )


def test_a_cavity_gets_no_rows(tmp_path):
    whole = synthetic.snapshot()
    core = drill(synthetic.write(tmp_path, whole.select(whole.cell_ids != 1)), (0,))
    assert not ((core["depth"] > 451) & (core["depth"] < 674)).any()
    assert core["depth"][-1] == pytest.approx(900)


def test_an_unconverged_core_warns(tmp_path, caplog):
    drill(synthetic.write(tmp_path, synthetic.snapshot(converged=False)), (500,))
    assert "did not converge" in caplog.text


def test_folders_without_fields_are_refused(tmp_path):
    with pytest.raises(InputError, match="holds no flow run"):
        drill(tmp_path, (0,))
    with pytest.raises(InputError, match="is not a folder"):
        drill(tmp_path / "missing", (0,))


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_the_elements_are_those_of_basix(cell_type):
    basix = pytest.importorskip("basix")
    element = basix.create_element(
        basix.ElementFamily.P, basix.CellType[cell_type], 2, basix.LagrangeVariant.equispaced
    )
    whole = synthetic.snapshot(cell_type)
    ours = Sampler(whole).quadratic
    order = ours.values(element.points).argmax(axis=1)
    theirs = element.tabulate(1, whole.point_reference)[..., 0]
    assert ours.values(whole.point_reference)[:, order] == pytest.approx(theirs[0])
    gradients = ours.gradients(whole.point_reference)[..., order]
    assert gradients.transpose(1, 0, 2) == pytest.approx(theirs[1:])
