import json
import struct
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

shapely = pytest.importorskip("shapely")
pyogrio = pytest.importorskip("pyogrio")
pyproj = pytest.importorskip("pyproj")

from caffe_fem import load_case  # noqa: E402
from caffe_fem.errors import InputError  # noqa: E402
from caffe_fem.inputs.crs import same_system  # noqa: E402
from caffe_fem.inputs.outlines import declared_crs, features, read_outline  # noqa: E402
from caffe_fem.inputs.outlines.columns import split_rings  # noqa: E402
from caffe_fem.inputs.outlines.files import outline_files  # noqa: E402

UTM = "EPSG:32632"
HALF = np.array([[1000, 0], [866, 300], [500, 520], [0, 600], [-500, 520], [-866, 300]])
OUTER = np.vstack([HALF, -HALF]) + np.array([600_000, 5_100_000])
HOLE = np.array([[300, 0], [150, -173], [-150, -173], [-300, 0], [-150, 173], [150, 173]]) + (
    np.array([600_000, 5_100_000])
)
ICE, WHOLE, ROCK = shapely.Polygon(OUTER, [HOLE]), shapely.Polygon(OUTER), shapely.Polygon(HOLE)
WEST = ICE & shapely.box(0, 0, 600_000, 1e7)
ISLAND = shapely.box(602_000, 5_100_000, 602_100, 5_100_100)
NEIGHBOUR = shapely.affinity.translate(ICE, 5000)


def in_degrees(points):
    transformer = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True)
    return np.transpose(transformer.transform(*np.transpose(points)))


def rows(ring, form="{} {}", closed=False):
    return "".join(form.format(*p) + "\n" for p in [*ring, *ring[: int(closed)]])


def save(path, shapes, crs=UTM, names=None, field="name", **options):
    names = np.array(names or ["glacier"] * len(shapes), dtype=object)
    kind = shapes[0].geom_type + " Z" * shapes[0].has_z
    shapes = shapely.to_wkb(shapes)
    pyogrio.raw.write(path, shapes, [names], [field], crs=crs, geometry_type=kind, **options)
    return path


def assert_covers(rings, expected):
    assert len(rings) == 1 + len(expected.interiors)
    assert shapely.Polygon(rings[0], rings[1:]).symmetric_difference(expected).area < 1


EXP = "## Name:domain\n## Icon:0\n# Points Count Value\n{} 1.000000\n# X pos Y pos\n"
TEXTS = {
    "open.txt": rows(OUTER) + "\n" + rows(HOLE),
    "hole-first.txt": rows(HOLE) + "# margin\n" + rows(OUTER[::-1]),
    "closed.txt": rows(OUTER, closed=True) + rows(HOLE, closed=True),
    "keyhole.txt": rows(OUTER, closed=True) + rows(HOLE, closed=True) + rows(OUTER[:1]),
    "half-closed.txt": rows(OUTER) + "\n" + rows(HOLE, closed=True),
    "stray-gap.txt": rows(OUTER[:5]) + "\n" + rows(OUTER[5:]) + "\n" + rows(HOLE),
    "double-spaced.txt": rows(OUTER, "{} {}\n") + "\n\n" + rows(HOLE, "{} {}\n"),
    "matlab.csv": "x,y\n" + rows(OUTER, "{},{}") + "NaN,NaN\n" + rows(HOLE, "{},{}") + "NaN\n",
    "gmt.xy": "> -Z1\n" + rows(OUTER, "{}\t{}\t2200") + "> -Ph\n" + rows(HOLE, "{}\t{}\t2200"),
    "argus.exp": EXP.format(13) + rows(OUTER, closed=True) + "\n" + EXP.format(6) + rows(HOLE),
    "surfer.bln": '12,1,"ice"\n' + rows(OUTER, "{},{}") + "7\n" + rows(HOLE, "{},{}", True),
    "counted.dat": "13 1\n" + rows(OUTER, closed=True) + "7 0\n" + rows(HOLE, closed=True),
    "numbered.txt": rows(OUTER, "1 {} {}", True) + rows(HOLE, "2 {} {}", True),
    "vertices.csv": "X,Y,vertex_part_ring\n" + rows(OUTER, "{},{},0") + rows(HOLE, "{},{},1"),
    "km.csv": "x (km),y (km)\n" + rows(OUTER / 1e3, "{},{}") + ",\n" + rows(HOLE / 1e3, "{},{}"),
    "degrees.csv": "lat,lon\n"
    + "\n".join(rows(in_degrees(ring), "{1},{0}") for ring in (OUTER, HOLE)),
    "qgis.csv": f'WKT,name\n"{shapely.MultiPolygon([ICE]).wkt}",Polygon (old)\n',
    "copied.wkt": shapely.force_3d(ICE, 9).wkt.replace("POLYGON Z", "PolygonZ").replace(",", ",\n"),
    "postgis.txt": "SRID=4326;" + shapely.transform(ICE, in_degrees).wkt,
    "metres.geojson": shapely.to_geojson(ICE),
    "degrees.json": json.dumps(
        {"type": "Feature", "geometry": shapely.transform(ICE, in_degrees).__geo_interface__}
    ),
}


@pytest.mark.parametrize("name", TEXTS)
def test_every_text_form_gives_the_same_ice(write, name):
    assert_covers(read_outline(write(TEXTS[name], name), UTM), ICE)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.sets(st.integers(1, 11), max_size=5), st.booleans())
def test_empty_lines_within_one_ring_change_nothing(breaks, closed):
    corners = np.vstack([OUTER, OUTER[: int(closed)]])
    (ring,) = split_rings(corners, np.array(sorted(breaks), dtype=int), "outline")
    np.testing.assert_array_equal(ring, corners)


DRAWINGS = {
    "a multipolygon with heights": [shapely.force_3d(shapely.MultiPolygon([ICE, ISLAND]), 2200)],
    "two glaciers that share a divide": [WEST, shapely.reverse(ICE - WEST)],
    "the nunatak as a feature": [ROCK, WHOLE, WHOLE],
    "closed lines": [shapely.LineString(ring.coords) for ring in (ROCK.exterior, WHOLE.exterior)],
    "a line in stretches": [
        shapely.LineString(part) for part in (OUTER[4:], OUTER[4::-1], ROCK.exterior.coords)
    ],
}


@pytest.mark.parametrize("suffix", [".shp", ".gpkg", ".geojson"])
@pytest.mark.parametrize("drawing", DRAWINGS)
def test_every_way_to_draw_it_in_a_gis_gives_the_same_ice(tmp_path, drawing, suffix):
    path = save(tmp_path / f"ice{suffix}", DRAWINGS[drawing])
    assert_covers(read_outline(path), ICE)
    assert same_system(declared_crs(path), UTM)


@pytest.mark.parametrize("suffix", [".shp", ".gpkg", ".geojson", ".kml"])
def test_longitude_and_latitude_are_projected_or_refused(tmp_path, suffix):
    shapes, driver = [shapely.transform(ICE, in_degrees)], "KML" if suffix == ".kml" else None
    path = save(tmp_path / f"ice{suffix}", shapes, "EPSG:4326", driver=driver)
    assert_covers(read_outline(path, UTM), ICE)
    with pytest.raises(InputError, match=r"degrees .* geometry\.crs"):
        read_outline(path)


def test_a_shapefile_is_read_with_what_is_left_beside_it(tmp_path):
    path = save(tmp_path / "ice.shp", [shapely.transform(ICE, in_degrees)], "EPSG:4326")
    with zipfile.ZipFile(tmp_path / "download.zip", "w") as archive:
        for file in outline_files(path):
            archive.write(file, f"region/{file.name.upper()}")
            archive.writestr(f"__MACOSX/region/._{file.name}", "junk")
    assert_covers(read_outline(tmp_path / "download.zip", UTM), ICE)
    for suffix in (".shx", ".dbf", ".cpg"):
        path.with_suffix(suffix).unlink()
    assert_covers(read_outline(path, UTM), ICE)
    assert outline_files(path) == [path, path.with_suffix(".prj")]
    assert not path.with_suffix(".shx").exists()

    text = path.with_suffix(".txt")
    text.write_text(rows(OUTER))
    assert declared_crs(text) is None
    path.with_suffix(".prj").unlink()
    with pytest.raises(InputError, match="look like degrees"):
        read_outline(path, UTM)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="cut short"):
        read_outline(path, UTM)


def test_one_of_several_glaciers_or_layers_is_chosen_by_name(tmp_path):
    path = save(tmp_path / "region.gpkg", [NEIGHBOUR, ICE], names=["G-1", "G-2"], layer="ice")
    with pytest.raises(InputError, match=r"2 separate pieces .* geometry\.feature"):
        read_outline(path)
    save(path, [shapely.LineString(OUTER[:3])], layer="flowline")
    save(path, [WHOLE], layer="1850")
    with pytest.raises(InputError, match="the layers 'ice' and '1850'"):
        read_outline(path)
    assert_covers(read_outline(path, feature="1850"), WHOLE)
    with pytest.raises(InputError, match="did you mean 'G-2'"):
        read_outline(path, feature="g-2")

    keys = 'outline = "region.gpkg"\ncell_size = 250\ncells = [2]\nbed = 0\nsurface = 200'
    (tmp_path / "case.toml").write_text(f'kind = "flow"\n[geometry]\n{keys}\nfeature = "G-2"')
    case = load_case(tmp_path / "case.toml")
    assert_covers([case.problem.geometry.outline, *case.problem.geometry.nunataks], ICE)
    assert same_system(case.crs, UTM)


def test_debris_in_a_glims_file_is_no_nunatak(tmp_path):
    debris = shapely.box(600_500, 5_100_000, 600_600, 5_100_100)
    kinds = ["glac_bound", "intrnl_rock", "debris_cov"]
    path = save(tmp_path / "glims.shp", [WHOLE, ROCK, debris], names=kinds, field="line_type")
    assert_covers(read_outline(path), ICE)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.txt", rows(in_degrees(OUTER)), "look like degrees"),
        ("a.csv", "x,y\n" + rows(in_degrees(OUTER), "{},{}"), "look like degrees"),
        ("a.csv", "lon,lat\n" + rows(OUTER, "{},{}"), "declares longitude and latitude, but"),
        ("a.txt", rows(OUTER) + "\n" + rows(OUTER + 9000), "2 separate pieces"),
        ("a.txt", rows(OUTER, closed=True) + rows(HOLE[:2]), "under three corners"),
        ("a.txt", ">\n" + rows(OUTER) + "1 2 3\n" + rows(OUTER), r"a\.txt, line 14"),
        ("a.bln", "14,1\n" + rows(OUTER, "{},{}"), "line 1: .* do not add up"),
        ("a.wkt", shapely.LineString(OUTER[:6]).wkt, "is not closed"),
        ("a.wkt", ICE.wkt[:-9], "line 1: its POLYGON cannot be read"),
        ("a.wkt", "POLYGON ((0 0, 900 900, 900 0, 0 900, 0 0))", "crosses itself near x = 450"),
        ("a.geojson", shapely.to_geojson(shapely.Point(1, 2)), "no polygon or line"),
        ("a.geojson", shapely.to_geojson(ICE)[:-9], "not JSON"),
        ("a.json", '{"rings": []}', "not GeoJSON"),
        ("a.gml", "<?xml version='1.0'?><gml/>", "XML but not KML"),
        ("a.dbf", "\x03", r"name the \.shp file"),
        ("a.shp", struct.pack(">i", 9994) + bytes(20), "damaged"),
        ("a.gpkg", b"SQLite format 3\0" + bytes(200), "damaged"),
        ("a.zip", b"PK\x03\x04" + bytes(200), "cannot be unpacked"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_bad_outlines_are_refused_with_their_cause(write, name, content, message):
    with pytest.raises(InputError, match=message):
        read_outline(write(content, name), UTM)


def test_an_archive_that_unpacks_to_too_much_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(features, "LARGEST", 10_000)
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.shp", bytes(100_000))
    with pytest.raises(InputError, match="over the limit"):
        read_outline(tmp_path / "a.zip")
