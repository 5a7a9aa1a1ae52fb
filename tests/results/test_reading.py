"""Known fields, read back at any points and from NetCDF."""

import json

import numpy as np
import pytest

import caffe_fem
from caffe_fem import InputError, load_result
from caffe_fem.results import probe
from caffe_fem.results.summary import Outcome
from caffe_fem.results.tables import A2_COLUMNS, axis_columns
from caffe_fem.sphere import moments
from tests.results import synthetic
from tests.results.synthetic import CELL_TYPES, LENGTH, WIDTH, bed, surface


@pytest.fixture
def stored(tmp_path):
    def stored(cell_type="quadrilateral", summary=(), **options):
        folder = synthetic.write(tmp_path / "run", synthetic.snapshot(cell_type, **options))
        content = Outcome(True, 3).summary("flow", 1, 0.0, []) | dict(summary)
        (folder / "summary.json").write_text(json.dumps(content))
        return folder

    return stored


def assert_known(found, x, y, z):
    x, y, z = np.broadcast_arrays(x, y, z)
    share = (surface(x, y) - z) / (surface(x, y) - bed(x, y))
    known = synthetic.pointwise(x, y, share)
    expected = {
        "vx": synthetic.velocity(x, y, z)[..., 0],
        "vy": synthetic.velocity(x, y, z)[..., 1],
        "temperature": -30 + 25 * share**2,
        "age": known["age"],
        "a_zz": known["a2"][..., 2],
        "a_xz": known["a2"][..., 4],
    }
    in_ice = abs(share - 0.5) < 0.5 + 1e-9
    assert in_ice.mean() > 0.5
    for name, values in expected.items():
        values = np.where(in_ice, values, np.nan)
        slack = 2e-3 * np.nanmax(abs(values)) + 1e-12  # quadratic cells only approach some
        assert np.asarray(found[name]) == pytest.approx(values, abs=slack, nan_ok=True), name


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_fields_at_scattered_points_keep_their_shape(stored, monkeypatch, caplog, cell_type):
    monkeypatch.setattr(probe, "_LINES_AT_ONCE", 25)
    x, y, z = np.random.default_rng(0).random((3, 6, 10))
    x, y, z = LENGTH * x, WIDTH * y * (cell_type in CELL_TYPES[2:]), 1200 * z - 100
    result = load_result(stored(cell_type))
    found = result.fields(x, y, z=z)
    assert_known(found, x, y, z)
    assert f"{np.isnan(found['vx']).sum()} of 60 points lie outside the ice" in caplog.text
    assert np.nanmax(abs(found["depth"] + z - surface(x, y))) < 1e-6
    assert found["bed"] == pytest.approx(bed(x, y))
    assert_known(result.fields(x, y, depth=300), x, y, surface(x, y) - 300)


def test_fields_along_a_core_are_the_core(stored):
    core = caffe_fem.core(folder := stored(), 4000)  # where cells meet
    found = load_result(folder).fields(4000, depth=core["depth"])
    del core["radar_delay"]  # which no point has by itself
    for name, values in core.items():
        assert found[name] == pytest.approx(values, abs=1e-7, nan_ok=True), name
    assert np.isnan(load_result(folder).fields(-5, depth=10)["vx"])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda run: run.fields(100), "give x, and z= or depth="),
        (lambda run: run.fields(100, 500, depth=5), "2-D, so leave out y"),
        (lambda run: run.fields([1, 2], z=[1, 2, 3]), "numbers of one shape"),
        (lambda run: run.fields(np.nan, z=5), "finite numbers"),
        (lambda run: run.pathlines(100, depth=5), "stored too little for pathlines"),
        (lambda run: run.distribution_rows, "a distribution at any point"),
        (lambda run: caffe_fem.core(run.folder, longitude=9, latitude=46), "no place on the map"),
        (lambda run: caffe_fem.core(run.folder, 100, longitude=9), "--longitude and --latitude"),
        (lambda run: caffe_fem.export(run.folder, run.folder / "a.csv"), "ends in .nc"),
        (lambda run: caffe_fem.export(run.folder, run.folder / "a.nc", spacing=1e-4), "limit"),
        (lambda run: caffe_fem.export(run.folder, run.folder / "a.nc", spacing=1e5), "give less"),
        (lambda run: caffe_fem.export(run.folder, run.folder / "a.nc", levels=1), "2 or more"),
    ],
)
def test_bad_requests_name_their_cause(stored, call, cause):
    with pytest.raises(InputError, match=cause):
        call(load_result(stored()))


def test_a_section_is_exported_with_units_and_its_time(stored, tmp_path):
    xarray = pytest.importorskip("xarray")
    pytest.importorskip("netCDF4")
    caffe_fem.export(folder := stored(time=-250.0), tmp_path / "a.nc")
    data = xarray.load_dataset(tmp_path / "a.nc")
    assert data.vx.dims == ("z", "x") and data.x.values.tolist() == list(range(0, 10_001, 1000))
    assert_known(data, data.x.values, 0, data.z.values[:, None])
    assert set(caffe_fem.core(folder, 100)) - set(data.variables) == {"radar_delay"}
    assert all(data[name].units and data[name].long_name for name in data.variables)
    assert (data.vx.units, data.z.positive, float(data.time)) == ("m year-1", "up", -250)


@pytest.mark.parametrize("vertical", ["z", "depth", "fraction"])
def test_a_site_is_exported_onto_its_map(stored, tmp_path, monkeypatch, vertical):
    xarray, pyproj = pytest.importorskip("xarray"), pytest.importorskip("pyproj")
    monkeypatch.setattr("caffe_fem.results.export._POINTS_AT_ONCE", 70)
    folder = stored("hexahedron", {"crs": "EPSG:3031"}, origin=1e6)
    caffe_fem.export(folder, tmp_path / "a.nc", spacing=2000, levels=5, vertical=vertical)
    data = xarray.load_dataset(tmp_path / "a.nc")
    assert dict(data.vx.sizes) == {vertical: 5, "y": 4, "x": 6}
    x, y = data.x.values - 1e6, data.y.values[:, None] - 1e6
    levels, thickness = data[vertical].values[:, None, None], surface(x, y) - bed(x, y)
    depth = levels * (thickness if vertical == "fraction" else 1)
    z = levels if vertical == "z" else surface(x, y) - depth
    assert_known(data, x, y, z)
    assert data.thickness.values == pytest.approx(thickness)
    assert pyproj.CRS.from_cf(data[data.vx.grid_mapping].attrs).to_epsg() == 3031
    assert float(data.longitude[0, 0]) == pytest.approx(45)  # where x = y, seen from the pole


def test_an_export_of_what_did_not_converge_says_so(stored, tmp_path, caplog):
    netcdf = pytest.importorskip("netCDF4")
    caffe_fem.export(stored(converged=False), tmp_path / "a.nc", levels=2)
    with netcdf.Dataset(tmp_path / "a.nc") as file:
        assert "not a solution" in file.notes and "not a solution" in caplog.text


@pytest.mark.parametrize(
    ("axis", "azimuth", "colatitude"),
    [
        ((0, 0, -1), 0, 0),
        ((1, 1, -(2**0.5)), 225, 45),
        ((0, -1, 3**0.5), 270, 30),
        ((1, -1, 0), 135, 90),
        ((0, 0, 0), np.nan, np.nan),
    ],
)
def test_the_principal_axis_points_up_and_isotropic_ice_has_none(axis, azimuth, colatitude):
    a2 = np.eye(3) + np.outer(axis, axis)
    found = axis_columns(dict(zip(A2_COLUMNS, moments.pack(a2 / np.trace(a2)), strict=True)))
    assert list(found.values()) == pytest.approx([azimuth, colatitude], nan_ok=True)
