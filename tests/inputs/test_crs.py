import numpy as np
import pytest

from caffe_fem import InputError
from caffe_fem.inputs import crs
from tests.inputs.grid_files import (
    AT,
    BED,
    UTM,
    XS,
    YS,
    assert_is_the_plane,
    bed_of,
    geotiff,
    netcdf,
    on_axes,
    plane,
)

SOUTH = "EPSG:3031"
MEASURES = {
    "grid_mapping_name": "polar_stereographic",
    "latitude_of_projection_origin": -90.0,
    "standard_parallel": -71.0,
    "straight_vertical_longitude_from_pole": 0.0,
    "false_easting": 0.0,
    "false_northing": 0.0,
}


def moved(x, y, source, target):
    from pyproj import Transformer

    return Transformer.from_crs(source, target, always_xy=True).transform(x, y)


def around_site(system, step, count=41):
    """The axes of a grid in another system, and the plane on it."""
    middle = moved(601_500, 5_101_000, UTM, system)
    x, y = (centre + step * (np.arange(count) - count // 2) for centre in middle)
    return x, y, plane(*moved(*np.meshgrid(x, y), system, UTM))


def tiff_in(path, system, step):
    x, y, values = around_site(system, step)
    return geotiff(path, values, system, (step, 0, x[0] - step / 2, 0, -step, y[-1] + step / 2))


def as_text(header, x, y, values):
    rows = zip(x.ravel(), y.ravel(), values.ravel(), strict=True)
    return header + "".join(f"{a},{b},{c}\n" for a, b, c in rows)


@pytest.mark.parametrize(
    ("system", "step"),
    [
        ("EPSG:32633", 100),
        ("EPSG:23032", 100),
        ("EPSG:4326", 0.001),
    ],
)
def test_a_grid_is_reprojected(site, tmp_path, system, step):
    case = site(geometry__bed=tiff_in(tmp_path / "a.tif", system, step), geometry__crs=UTM)
    assert_is_the_plane(case, 1e-3)
    assert case.crs == UTM


def test_a_map_in_feet_must_state_the_unit_of_its_heights(site, tmp_path):
    file = tiff_in(tmp_path / "a.tif", "+proj=utm +zone=32 +datum=WGS84 +units=us-ft", 300)
    assert_is_the_plane(site(geometry__bed=file | {"unit": "m"}), 1e-3)
    with pytest.raises(InputError, match="its x and y are in feet"):
        site(geometry__bed=file)


def test_the_system_is_the_one_projected_that_files_declare(site, tmp_path):
    bed, surface = tiff_in(tmp_path / "a.tif", "EPSG:4326", 0.001), geotiff(tmp_path / "b.tif", BED)
    case = site(geometry__bed=bed, geometry__surface=surface)
    assert case.crs == UTM
    assert_is_the_plane(case, 1e-3)
    with pytest.raises(InputError, match=r"a\.tif: its coordinates are degrees.*geometry\.crs"):
        site(geometry__bed=bed)
    other = geotiff(tmp_path / "c.tif", BED, "EPSG:23032")
    with pytest.raises(InputError, match=r"c\.tif is in EPSG:23032.*b\.tif is in EPSG:32632"):
        site(geometry__bed=other, geometry__surface=surface)


def test_stretched_metres_get_a_note(site, tmp_path):
    (note,) = site(geometry__bed=geotiff(tmp_path / "a.tif", BED, "EPSG:3857")).notes
    assert "stretched, here 1.34 times" in note
    assert not site(geometry__bed=geotiff(tmp_path / "b.tif", BED)).notes


@pytest.mark.parametrize("system", ["EPSG:4326", "EPSG:2263", "EPSG:0"])
def test_the_run_needs_a_map_in_metres(site, system):
    with pytest.raises(InputError, match=r"geometry\.crs: .*EPSG:3031"):
        site(geometry__crs=system)


def test_bedmachine_and_measures_are_in_one_system(site, tmp_path):
    grid = on_axes(BED, grid_mapping="mapping")
    hughes = MEASURES | {"semi_major_axis": 6378273.0, "inverse_flattening": 298.27940504282}
    bed = netcdf(tmp_path / "a.nc", grid | {"mapping": ("", 0, hughes)}, proj4="+init=EPSG:3031")
    other = netcdf(tmp_path / "b.nc", grid | {"mapping": ("", 0, MEASURES)})
    case = site(geometry__bed=bed, ice__enhancement_base=other)
    assert crs.same_system(case.crs, SOUTH)
    assert not any("reprojected" in note for note in case.notes)


@pytest.mark.parametrize("axes", ["rotated", "own origin", "none"])
def test_each_pixel_may_have_its_longitude_and_latitude(site, tmp_path, axes):
    x, y, values = around_site("EPSG:32633", 100)
    lon, lat = moved(*np.meshgrid(x, y), "EPSG:32633", "EPSG:4326")
    j, i = ("rlat", "rlon") if axes == "rotated" else "yx"
    variables = {"LON": (f"{j} {i}", lon, {}), "LAT": (f"{j} {i}", lat, {})}
    variables["topo"] = (f"time {j} {i}", values[None], {})
    if axes != "none":
        unit = {"units": "degrees" if axes == "rotated" else "km"}
        variables |= {name: (name, np.arange(41) / 10, unit) for name in (i, j)}
    assert_is_the_plane(site(geometry__bed=netcdf(tmp_path / "a.nc", variables), geometry__crs=UTM))


@pytest.mark.parametrize("west", [0, -180])
@pytest.mark.parametrize("y", [0, 1e6, -1e6])
def test_a_global_grid_is_whole_over_its_seam_and_pole(site, tmp_path, west, y):
    lon, lat = west + 0.5 + np.arange(360), np.arange(-90, -70, 0.25)
    east, north = moved(*np.meshgrid(lon, lat), "EPSG:4326", SOUTH)
    variables = {"lon": ("lon", lon, {}), "lat": ("lat", lat, {})}
    file = netcdf(tmp_path / "a.nc", variables | {"z": ("lat lon", (east + north) / 1e3, {})})
    box = {"geometry.x": [-5e4, 5e4], "geometry.y": [y - 5e4, y + 5e4], "geometry.crs": SOUTH}
    x, north = np.meshgrid(np.linspace(-5e4, 5e4, 21), y + np.linspace(-5e4, 5e4, 21))
    found = bed_of(site(geometry__bed=file, **box), {"x": x, "y": north})
    assert found == pytest.approx((x + north) / 1e3, abs=0.1)


@pytest.mark.parametrize("layout", ["grid", "scattered"])
def test_degrees_in_text_are_projected_or_refused(site, write, layout):
    x, y, values = around_site("EPSG:4326", 0.002, 21)
    x, y = np.meshgrid(x, y)
    if layout == "scattered":
        x = x + np.random.default_rng(0).uniform(0, 1e-3, x.shape)
        values = plane(*moved(x, y, "EPSG:4326", UTM))
    bare = {"file": write(as_text("", x, y, values), "bare.xyz")}
    for file in (
        {"file": write(as_text("Latitude (°N),Longitude (°E),bed\n", y, x, values), "a.csv")},
        {"file": write(as_text("lon [°W],lat,z\n", 360 - x, y, values), "b.csv")},
        bare | {"crs": "EPSG:4326"},
    ):
        assert_is_the_plane(site(geometry__bed=file, geometry__crs=UTM), 1e-3)
    with pytest.raises(InputError, match="these look like degrees; project them to metres"):
        site(geometry__bed=bare, geometry__crs=UTM)


@pytest.mark.parametrize(
    ("corners", "are_degrees"),
    [
        ([[8.0, 46.4], [8.1, 46.5]], True),
        ([[-180, -90], [180, -60]], True),
        ([[-75.2, 123], [-75.0, 124]], True),
        ([[-78.1, -0.05], [-77.9, 0.05]], True),
        ([[0, 0], [80, 40]], False),
        ([[-1, -1], [1, 1]], False),
        ([[400, 60], [500, 80]], False),
    ],
)
def test_what_looks_like_degrees(corners, are_degrees):
    try:
        crs.refuse_if_degrees(np.array(corners))
    except InputError:
        assert are_degrees
    else:
        assert not are_degrees


def test_vectors_are_turned_with_their_grid(site, tmp_path):
    # This system is the run's, turned by 90 degrees about the pole.
    turned = "+proj=stere +lat_0=-90 +lat_ts=-71 +lon_0=90 +datum=WGS84"
    corner = (50, 0, -YS[-1] - 25, 0, -50, XS[-1] + 25)
    vx, vy = (
        geotiff(tmp_path / f"{speed}.tif", np.full((61, 41), speed), turned, corner)
        for speed in (3.0, 4.0)
    )
    keys = {"geometry.crs": SOUTH, "boundaries.left": {"type": "velocity", "value": [vx, vy, 1]}}
    problem = site(velocity={"vx": vx, "vy": vy}, **keys).problem
    for x, y in (problem.boundaries["left"].value[:2], (problem.velocity.vx, problem.velocity.vy)):
        assert x(AT) == pytest.approx(4)
        assert y(AT) == pytest.approx(-3)
    with pytest.raises(InputError, match="cannot be turned together"):
        site(velocity={"vx": vx, "vy": 0}, geometry__crs=SOUTH)


def test_a_northward_speed_points_away_from_the_south_pole(site, tmp_path):
    east = on_axes(0 * BED, name="u", standard_name="eastward_land_ice_velocity")
    north = on_axes(0 * BED + 2, name="v", standard_name="northward_land_ice_velocity")
    file = netcdf(tmp_path / "a.nc", east | north)
    velocity = site(velocity={"vx": file, "vy": file}, geometry__crs=SOUTH).problem.velocity
    radius = np.hypot(AT["x"], AT["y"])
    assert velocity.vx(AT) == pytest.approx(2 * AT["x"] / radius)
    assert velocity.vy(AT) == pytest.approx(2 * AT["y"] / radius)
