import importlib.util

import numpy as np
import pytest

from caffe_fem import InputError, run
from caffe_fem.inputs.grids import pixels
from caffe_fem.inputs.grids.placement import Rectilinear
from caffe_fem.inputs.voids import Cleaning, without_voids
from caffe_fem.parameters.fields import evaluate
from tests.inputs.grid_files import (
    AT,
    BED,
    XS,
    YS,
    X,
    Y,
    assert_is_the_plane,
    bed_of,
    geotiff,
    netcdf,
    on_axes,
    plane,
)

M = {"units": "m"}
PACKED = np.rint((BED - 2000) * 10).astype("i2")
LAYOUTS = {
    "km": on_axes(BED, XS / 1000, YS / 1000, "km"),
    "descending": on_axes(BED[::-1, ::-1], XS[::-1].astype("i4"), YS[::-1].astype("i4"), "meter"),
    "transposed": on_axes(BED) | {"bed": ("x y", BED.T, {})},
    "nx": {"x": ("nx", XS, M), "y": ("ny", YS, M), "bed": ("ny nx", BED, M)},
    "counted": {"i": ("i", np.arange(61), {}), "j": ("j", np.arange(41), {})}
    | {"easting": ("i", XS, M), "northing": ("j", YS, M), "z": ("i j", BED.T, {})},
    "singletons": on_axes(BED) | {"bed": ("time y height x", BED[None, :, None], {})},
    "packed": on_axes(PACKED, scale_factor=0.1, add_offset=2000.0),
    "positions": {"x": ("j i", X, M), "y": ("j i", Y, M), "bed": ("j i", BED, {})},
    "several": on_axes(BED, name="topg") | {"usurf": ("y x", BED + 1, {})},
    "feet": on_axes(BED / 0.3048, units="ft"),
    "down": on_axes(-BED, name="depth", units="m", positive="down"),
    "with errors": on_axes(BED, name="bedmap3_bed") | {"bed_uncertainty": ("y x", 0 * BED, {})},
    "unit in the name": on_axes(BED / 0.3048, name="bed_ft"),
    "own dimensions": {"x": ("a", XS, M), "y": ("b", YS, M), "bed": ("c d", BED.T, {})},
    "described": {"bed": ("a b", BED.T, {}), "a": ("a", XS / 1e3, {"long_name": "Easting (km)"})}
    | {"b": ("b", YS / 1e3, {"long_name": "Northing (km)"})},
    "group": on_axes(BED, name="dem/h"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_netcdf_layouts(site, tmp_path, layout):
    assert_is_the_plane(site(geometry__bed=netcdf(tmp_path / "a.nc", LAYOUTS[layout])))


def test_netcdf_is_read_after_petsc_has_loaded_its_own_hdf5(site, tmp_path):
    pytest.importorskip("petsc4py.PETSc")
    assert_is_the_plane(site(geometry__bed=netcdf(tmp_path / "a.nc", on_axes(BED))))


def test_a_record_must_be_chosen(site, tmp_path):
    records = {"bed": ("time y x", np.stack([BED, BED + 10, BED + 50]), {})}
    file = netcdf(tmp_path / "a.nc", on_axes(BED) | records)
    for record, rise in ((1, 0), (2, 10), (-1, 50), ("mean", 20)):
        case = site(geometry__bed=file | {"record": record})
        assert bed_of(case) == pytest.approx(plane(**AT) + rise)
    dated = netcdf(tmp_path / "b.nc", on_axes(BED) | records | {"time": ("time", [3, 5, 9], {})})
    assert "took the record at time = 5" in site(geometry__bed=dated | {"record": 2}).notes[0]
    for wrong in ({}, {"record": 4}, {"record": 0}):
        with pytest.raises(InputError, match="3 records along time; choose one with `record`"):
            site(geometry__bed=file | wrong)


def test_geotiffs_are_scaled_and_may_be_turned(site, tmp_path):
    stored = np.where((XS[20] == X) & (YS[9] == Y), -77, PACKED).astype("i2")
    scaled = {"scales": [0.1 / 0.3048], "offsets": [2000 / 0.3048], "units": ["ft"], "nodata": -77}
    case = site(geometry__bed=geotiff(tmp_path / "a.tif", stored, **scaled))
    assert_is_the_plane(case)
    assert bed_of(case, {"x": XS[20], "y": YS[9]}) == pytest.approx(BED[9, 20], abs=2.6)
    a, b, c, d, e, f = turned = (40, 30, 598_500, 30, -40, 5_101_500)
    i, j = np.meshgrid(np.arange(90) + 0.5, np.arange(90)[::-1] + 0.5)
    values = plane(a * i + b * j + c, d * i + e * j + f)
    assert_is_the_plane(site(geometry__bed=geotiff(tmp_path / "b.tif", values, corner=turned)))


def test_a_vertical_system_may_count_downward(site, tmp_path):
    assert_is_the_plane(site(geometry__bed=geotiff(tmp_path / "a.tif", -BED, "EPSG:32632+5715")))


def test_surfer_grids(site, write):
    header = "DSAA\n61 41\n600000 603000\n5100000 5102000\n2000 2190\n"
    rows = "".join(" ".join(map(str, row)) + "\n" for row in BED)
    assert_is_the_plane(site(geometry__bed={"file": write(header + rows, "bed.grd")}))


def esri(values=BED, corner="xllcorner 599975\nyllcorner 5099975"):
    rows = "\n".join(" ".join(f"{value:g}" for value in row) for row in values[::-1])
    return f"ncols 61\nnrows 41\n{corner}\ncellsize 50\nNODATA_value -1\n{rows}\n"


@pytest.mark.parametrize(
    "content",
    [
        esri(),
        esri(corner="XLLCENTER\t600000\nYLLCENTER\t5100000").replace(".", ","),
        esri().replace("\n", " \r\n").encode("utf-16"),
    ],
    ids=["corner", "centre and commas", "utf-16"],
)
def test_esri_grids(site, write, content):
    assert_is_the_plane(site(geometry__bed={"file": write(content, "bed.asc")}))


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (esri()[:-20], "values, but its header says 61 x 41"),
        (esri().replace("2042.5", "2O42.5", 1), "line 7: '2O42.5' is not a number"),
        (esri().replace("cellsize 50\n", ""), "lacks 'cellsize'"),
        (esri(0 * BED - 1), "no data there"),
    ],
    ids=["short", "mistyped", "no size", "empty"],
)
def test_faulty_esri_grids(site, write, content, complaint):
    with pytest.raises(InputError, match=f"bed.asc.*{complaint}"):
        site(geometry__bed={"file": write(content, "bed.asc")})


@pytest.mark.parametrize(
    ("key", "value", "unit", "expected"),
    [
        ("time.accumulation", 0.3 / 31_556_926, "m s-1", 0.3),
        ("time.accumulation", 45, "kg m-2 year-1", 0.05),
        ("heat.geothermal_flux", 55, "mW m-2", 0.055),
        ("heat.surface_temperature", 250, "K", -23.15),
    ],
)
def test_grids_and_tables_are_converted_alike(site, write, tmp_path, key, value, unit, expected):
    rest = {"time.end": 1, "heat.surface_temperature": -5, "ice.density": 900}
    for file in (
        netcdf(tmp_path / "a.nc", on_axes(0 * BED + value, name="q", units=unit)),
        geotiff(tmp_path / "a.tif", 0 * BED + value, units=[unit]),
        {"file": write(f"x,q [{unit}]\n6e5,{value}\n7e5,{value}\n")},
        {"file": write(esri(0 * BED + value), "a.asc"), "unit": unit},
    ):
        table, name = key.split(".")
        field = getattr(getattr(site(**rest | {key: file}).problem, table), name)
        assert evaluate(field, AT) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("variables", "options", "complaint"),
    [
        (on_axes(BED, units="m s-1"), {}, "'m s-1', which cannot be converted to m"),
        (on_axes(BED, name="thk"), {"variable": "thk"}, "'thk' is a thickness, not a bed"),
        (on_axes(BED, name="h", standard_name="land_ice_thickness"), {}, "is a thickness"),
        (on_axes(BED, name="H", long_name="Thickness of the ice in 2010"), {}, "is a thickness"),
        (on_axes(BED, name="bedmap2_thickness"), {}, "is a thickness"),
        (on_axes(BED, name="depth"), {}, "is a depth, not a height"),
        (on_axes(BED, name="usurf"), {}, "does not look like a bed"),
        (on_axes(BED, name="a") | on_axes(BED, name="b"), {}, "several grids.* a, b"),
        (on_axes(BED), {"variable": "base"}, "it has no grid 'base'"),
        (on_axes(BED, XS + 9000), {}, "does not cover the mesh.*x = 609000 to 612000"),
        (on_axes(BED, np.roll(XS, 5)), {}, "must rise or fall"),
        ({"bed": ("j i", BED, {})}, {}, "have no coordinates"),
        ({"x": ("x", XS, M), "bed": ("time x", BED, {})}, {}, "it needs x and y"),
    ],
)
def test_unusable_grids_are_refused(site, tmp_path, variables, options, complaint):
    with pytest.raises(InputError, match=f"geometry.bed: .*a.nc.*{complaint}"):
        site(geometry__bed=netcdf(tmp_path / "a.nc", variables) | options)


def test_a_thickness_is_the_surface_only_over_a_bed_at_zero(site, tmp_path):
    file = netcdf(tmp_path / "a.nc", on_axes(BED, name="thickness")) | {"variable": "thickness"}
    assert site(geometry__surface=file).problem.geometry.surface(AT) == pytest.approx(plane(**AT))
    with pytest.raises(InputError, match="is a thickness, not a surface"):
        site(geometry__surface=file, geometry__bed=-1)


def test_a_file_that_is_named_like_a_thickness_is_no_bed(site, write, tmp_path):
    for file in (
        netcdf(tmp_path / "bedmap2_thickness.nc", on_axes(BED, name="Band1")),
        {"file": write(esri(), "RGI60-11.01238_IceThick.asc")},
    ):
        with pytest.raises(InputError, match="is named like a thickness"):
            site(geometry__bed=file)
        assert_is_the_plane(site(geometry__bed=file | {"variable": 1}))
    assert_is_the_plane(site(geometry__bed={"file": write(esri(), "bed_from_thickness.asc")}))


def test_cf_names_water_equivalent_beside_the_unit(site, tmp_path):
    named = {"units": "m year-1", "standard_name": "lwe_precipitation_rate"}
    file = netcdf(tmp_path / "a.nc", on_axes(0 * BED + 0.91, name="pr", **named))
    assert site(time={"end": 1, "accumulation": file}).problem.time.accumulation(
        AT
    ) == pytest.approx(1)


def test_esri_binary_grids_need_their_header(site, write):
    file = {"file": write(BED[::-1].astype("<f4").tobytes(), "bed.flt")}
    with pytest.raises(InputError, match=r"needs its header, bed\.hdr"):
        site(geometry__bed=file)
    write("\n".join([*esri().split("\n")[:6], "byteorder LSBFIRST"]), "bed.hdr")
    assert_is_the_plane(site(geometry__bed=file))


def test_files_that_are_cut_short_are_refused(site, tmp_path):
    for file in (
        geotiff(tmp_path / "a.tif", BED),
        netcdf(tmp_path / "a.nc", on_axes(BED)),
        netcdf(tmp_path / "classic.nc", on_axes(BED), "NETCDF3_CLASSIC"),
    ):
        file["file"].write_bytes(file["file"].read_bytes()[:-9000])
        with pytest.raises(InputError, match="damaged or cut short"):
            site(geometry__bed=file)


def test_a_missing_library_names_the_extra(site, write, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"caffe-fem\[gis\]"):
        site(geometry__bed={"file": write(b"II*\0", "a.tif")})


def test_a_continent_is_read_and_hashed_only_around_the_mesh(site, tmp_path):
    steps = 50.0 * (np.arange(13333) - 6000)

    def continent(values, first=6000):
        only = (slice(first, first + 41), slice(6000, 6061))
        variables = on_axes(values, XS[0] + steps, YS[0] + steps, only=only, _FillValue=-9999.0)
        return netcdf(tmp_path / "a.nc", variables)

    case = site(geometry__bed=continent(BED))
    assert_is_the_plane(case)
    digest = case.digest()
    assert site(geometry__bed=continent(np.where(YS[0] == Y, 1.0, BED))).digest() == digest
    assert site(geometry__bed=continent(np.where(YS[20] == Y, 1.0, BED))).digest() != digest


ROUGH = BED + 30 * np.cos(2 * np.pi * (X - XS[0]) / 250)  # a crest at every node of COARSE
COARSE = {"geometry.cells": [4, 2, 2]}


def test_a_fine_grid_is_averaged_unless_that_is_refused(site, write, tmp_path):
    rows = np.column_stack([X.ravel(), Y.ravel(), ROUGH.ravel()])
    text = {"file": write("\n".join(" ".join(map(str, row)) for row in rows))}
    for file in (geotiff(tmp_path / "a.tif", ROUGH), text):
        case = site(geometry__bed=file, **COARSE)
        assert_is_the_plane(case)
        assert "averaged over 250 x 250 m" in case.notes[-1]
    sampled = site(geometry__bed=text | {"average": False}, **COARSE)
    assert bed_of(sampled, {"x": XS[10], "y": YS[10]}) == pytest.approx(BED[10, 10] + 30)


def test_a_periodic_direction_is_not_averaged(site, write):
    case = site(geometry__bed={"file": write(esri(ROUGH))}, geometry__periodic=["x"], **COARSE)
    assert "averaged over 50 x 250 m" in case.notes[-1]


def test_a_large_window_is_merged_into_blocks_strip_by_strip(site, write, monkeypatch):
    monkeypatch.setattr(Rectilinear, "most_kept", 300)
    monkeypatch.setattr(pixels, "_STRIP", 400)
    holed = np.where(np.random.default_rng(0).random(BED.shape) < 0.1, -1, BED)
    case = site(geometry__bed={"file": write(esri(holed))}, geometry__cells=[2, 1, 2])
    assert_is_the_plane(case)
    assert "averaged over 450 x 450 m" in case.notes[-1]


@pytest.mark.parametrize("seed", range(5))
def test_averaging_keeps_a_plane_beside_gaps_and_edges(seed):
    random = np.random.default_rng(seed)
    x, y = (np.cumsum(random.uniform(1, 2, n)) for n in (30, 20))
    exact = 3 * x[:, None] - 2 * y
    given = np.where(random.random(exact.shape) < 0.3, np.nan, exact)
    result = pixels.averaged(given, [x, y], random.integers(2, 9, 2).tolist())
    clipped = exact.clip(np.nanmin(given), np.nanmax(given))
    assert np.isfinite(result).sum() > np.isfinite(given).sum()
    assert np.nanmax(abs(result - clipped)) < 1e-8


@pytest.mark.parametrize("mark", [0, -999])
def test_voids_are_not_heights(site, tmp_path, mark):
    pit = np.where((abs(X - 601_000) <= 50) & (abs(Y - 5_101_000) <= 50), mark, BED)
    file, middle = geotiff(tmp_path / "a.tif", pit), {"x": 601_000, "y": 5_101_000}
    assert bed_of(site(geometry__bed=file), middle) == pytest.approx(2070, abs=5)
    assert bed_of(site(geometry__bed=file | {"no_data": -9999}), middle) == mark
    tile = geotiff(tmp_path / "b.tif", np.where(X >= 602_000, mark, BED))
    with pytest.raises(InputError, match=f"b.tif does not cover.* exactly {mark} at x = 602000"):
        bed_of(site(geometry__bed=tile), {"x": 602_500, "y": 5_101_000})


def test_a_void_takes_its_blurred_rim_with_it(site, write):
    away = np.maximum(abs(X - 601_000), abs(Y - 5_101_000))
    pit = BED * np.select([away <= 50, away == 100], [0, 0.02], 1)
    case = site(geometry__bed={"file": write(esri(pit))})
    across = {"x": XS[15:26], "y": YS[20]}
    assert bed_of(case, across) == pytest.approx(plane(**across), abs=10)


def test_a_void_may_be_wider_than_a_strip(site, write, monkeypatch):
    monkeypatch.setattr(pixels, "_STRIP", 150)
    case = site(geometry__bed={"file": write(esri(np.where(Y > 5_100_700, 0, BED)))})
    with pytest.raises(InputError, match=r"does not cover.* exactly 0"):
        bed_of(case, {"x": 601_000, "y": 5_101_400})


def test_the_sea_and_the_ground_around_an_ice_cap_are_no_voids():
    coast = np.maximum(0.1 * (X - 601_000), 0)
    coast[:5] *= 100  # a cliff, along part of the shore
    cap = 3000 * (1 - (np.hypot(X - 601_500, Y - 5_101_000) / 900) ** (4 / 3)).clip(0) ** (3 / 7)
    for surface in (coast, cap):
        assert without_voids(surface, Cleaning(None, "surface"))[1] is None
    coast[20, 55] = 0
    cleaned = without_voids(coast, Cleaning(None, "surface"))[0]
    assert np.argwhere(np.isnan(cleaned)).tolist() == [[20, 55]]


@pytest.mark.parametrize(
    ("values", "remark"),
    [
        (np.where(abs(X - 601_500) < 100, 0, BED - 2040), "if that marks a void, add no_data = 0"),
        (0 * BED, "only zeros under the mesh"),
    ],
    ids=["near sea level", "everywhere"],
)
def test_zeros_that_may_be_real_get_a_note(site, write, values, remark):
    case = site(geometry__bed={"file": write(esri(values))})
    assert remark in case.notes[-1]
    assert bed_of(case, {"x": 601_500, "y": 5_101_000}) == 0


def test_zeros_among_scattered_heights_are_voids(site, write):
    x, y = np.random.default_rng(2).uniform((6e5, 51e5), (603e3, 5102e3), (300, 2)).T
    values = np.where(np.arange(300) % 10, plane(x, y), 0)
    text = "\n".join(f"{a} {b} {c}" for a, b, c in zip(x, y, values, strict=True))
    assert_is_the_plane(site(geometry__bed={"file": write(text)}))


def test_an_outline_gives_the_window(site, write, tmp_path):
    outline = write("600400 5100400\n601600 5100400\n601600 5101600\n600400 5101600\n")
    keys = {"geometry.outline": outline, "geometry.cell_size": 500, "geometry.cells": [2]}
    assert_is_the_plane(site(geometry__bed=geotiff(tmp_path / "a.tif", ROUGH), **keys))


@pytest.mark.slow
def test_a_gmsh_mesh_gives_the_window(site, write, tmp_path):
    pytest.importorskip("gmsh")
    pytest.importorskip("basix")
    script = """Point(1) = {600500, 5100500, 0};
    Extrude {1000, 0, 0} {Point{1}; Layers{2};}
    Extrude {0, 1000, 0} {Curve{1}; Layers{2}; Recombine;}
    Extrude {0, 0, 100} {Surface{5}; Layers{1}; Recombine;}"""
    rough = geotiff(tmp_path / "a.tif", ROUGH)
    case = site(geometry__mesh=write(script, "box.geo"), ice__enhancement_base=rough)
    assert case.problem.ice.enhancement_base(AT) == pytest.approx(plane(**AT))


@pytest.mark.slow
def test_a_run_from_before_grids_were_averaged_goes_on(site, write, tmp_path):
    pytest.importorskip("dolfinx")
    keys = {"geometry.cells": [2, 1, 1], "fabric.model": "isotropic", "ice.exponent": 1}
    keys |= {"ice.rate_factor": 0.01, "geometry.bed": {"file": write(esri(ROUGH))}}
    case, options = site(**keys), {"figures": False}
    plain = case.with_overrides({"geometry.bed.average": False})
    assert case.digest() == f"{plain.digest()} geometry.bed"
    run(plain, tmp_path / "old", **options)
    for result in (
        run(case, tmp_path / "old", resume=True, **options),
        run(case, tmp_path / "new", start_from=tmp_path / "old", **options),
    ):
        assert any("did not average geometry.bed" in note for note in result.summary["notes"])
