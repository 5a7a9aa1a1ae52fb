import numpy as np
import pytest

from caffe_fem import InputError
from caffe_fem.inputs.outlines import read_outline
from caffe_fem.inputs.tables import read_table

IN_3D = ("geometry.y=0,2000", "geometry.cells=2,2,2")
PLANE = "".join(f"{x} {y} {x / 100 + y / 10}\n" for y in (0, 1000, 2000) for x in (0, 900, 2000))


@pytest.fixture
def bed(load, write):
    def bed(text, *overrides):
        case = load("flow", f"geometry.bed.file={write(text)}", *overrides)
        return lambda x, y=0: case.problem.geometry.bed({"x": np.array(x), "y": np.array(y)})

    return bed


@pytest.mark.parametrize(
    ("text", "overrides"),
    [
        ("2000 20\n0 0\n", ()),
        ("0 7 0\n2000 7 20\n", ("geometry.bed.column=3",)),
        ("0 7 0\n1000 8 10\n2000 7 20\n", ("geometry.bed.column=3", *IN_3D)),
        (
            "".join(f"{x} {x % 3} {x / 100}\n" for x in range(0, 2001, 50)),
            ("geometry.bed.column=3",),
        ),
        ("x,surface,bed\n0,7,0\n2000,7,20\n", ()),
        ("x,A,B\n0,7,0\n2000,7,20\n", ("geometry.bed.column=b",)),
        ("bed,x\n0,0\n20,2000\n", ()),
        ("x,y\n0,0\n2000,20\n", ()),
        ("x,y,Distance (km),bed\n9e5,2e6,0,0\n9.1e5,2e6,2,20\n", ()),
        ("0 0\n1000 -9999\n2000 19\n2000 21\n", ()),
    ],
)
def test_tables_along_x(bed, text, overrides):
    assert bed(text, *overrides)([500, 2000]) == pytest.approx([5, 20])


@pytest.mark.parametrize("header", ["", "x y z\n", "Easting Northing elevation\n"])
def test_tables_over_x_and_y(bed, header):
    assert bed(header + PLANE, *IN_3D)(500, 1500) == pytest.approx(155)


def test_a_bed_below_the_sea_counts_downward(bed):
    assert bed("x,bed (m below sea level)\n0,100\n2000,300\n")(1000) == -200
    assert bed("x,bed (m below sea level)\n0,-100\n2000,-300\n")(1000) == -200


def test_zeros_within_a_profile_are_voids(bed):
    rows = (f"{x} {0 if 900 < x < 1100 else 500 + x / 100}\n" for x in range(0, 2001, 50))
    assert bed("".join(rows))(1000) == pytest.approx(510)


def test_a_header_may_put_y_first(bed):
    assert bed("y x bed\n" + PLANE, *IN_3D)(1500, 500) == pytest.approx(155)


def test_scattered_points_in_order_of_x_are_still_a_map(bed):
    points = np.random.default_rng(1).uniform(0, 2000, (200, 2))
    text = "".join(f"{x} {y} {y / 10}\n" for x, y in sorted(points.tolist()))
    assert bed(text, "geometry.bed.column=3", *IN_3D)(1000, 700) == pytest.approx(70)


def test_a_short_gap_takes_the_nearest_value_with_a_note(bed, caplog):
    assert bed("".join(f"{x} {x}\n" for x in range(0, 1501, 100)))(2000) == 1500
    assert "beyond that the nearest value is taken" in caplog.text


@pytest.mark.parametrize(
    ("text", "overrides", "complaint"),
    [
        ("".join(f"{x} 0\n" for x in range(0, 1401, 100)), (), "does not cover the mesh: x = 2000"),
        (
            "".join(f"{x} {0 if x % 2000 == 0 else 'nan'}\n" for x in range(0, 2001, 100)),
            (),
            "x = 1000",
        ),
        ("0 1 2\n2000 1 2\n", (), "say which holds the values"),
        ("x,surface\n0,1\n2000,1\n", (), "say which holds the values"),
        ("x,bed\n0,1\n2000,1\n", ("geometry.bed.column=1",), "holds a coordinate"),
        ("x,bed\n0,1\n2000,1\n", ("geometry.bed.column=bde",), "did you mean 'bed'"),
        ("x,bed\n0,1\n2000,1\n", ("geometry.bed.column=0",), "counted from 1"),
        ("lon,lat,bed\n" + PLANE.replace(" ", ","), IN_3D, "coordinates are degrees"),
        ("lon,bed\n8,1\n9,1\n", (), "in degrees"),
        ("8.01 1\n8.09 1\n", (), "look like degrees"),
        ("distance,thickness\n0,1\n2000,1\n", (), "is a thickness, not a bed"),
        ("x,elevation,bed_error\n0,1,7\n2000,1,7\n", (), "say which holds the values"),
        ("x,depth to bedrock\n0,1\n2000,1\n", (), "is a depth, not a height"),
        ("x,y,bed\n0,0,\n2000,5,\n", IN_3D, "no values beside its coordinates"),
        ("x,y,bed\n0,0,1 masl\n2000,5,2 masl\n", IN_3D, "line 2: '1 masl'"),
        (PLANE, (), "covers x and y"),
        ("".join(f"{x} {y}\n" for x in (0, 2000) for y in range(4)), (), "several values"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_refusals(bed, text, overrides, complaint):
    with pytest.raises(InputError, match=f"site.toml: geometry.bed.*{complaint}"):
        bed(text, *overrides)


@pytest.fixture
def temperature(load, write):
    def temperature(text, kind="column"):
        ice = load(kind, f"ice.temperature.file={write(text)}").problem.ice
        return ice.temperature({"depth": np.array([0.0, 600.0, 2000.0])})

    return temperature


@pytest.mark.parametrize(
    "text",
    [
        "100 -30\n1100 -10\n",
        "Temperature profile\n100 -30\n1100 -10\n",
        "-1100 -10\n-100 -30\n",
        "z,zrel,T\n100,0.9,-30\n1100,0.1,-10\n",
        "Depth (km);Temperature (K)\n0,1;243,15\n1,1;263,15\n",
        "Bag\tDepth ice/snow [m]\tt [\u00b0C]\n1\t100\t-30\n2\t1100\t-10\n",
    ],
)
def test_a_temperature_runs_along_depth_and_holds_its_ends(temperature, text):
    assert temperature(text) == pytest.approx([-30, -20, -10])


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("100 243\n1100 263\n", "kelvin"),
        ("3000 -40\n1000 -30\n-200 -5\n", "line 3: .*changes sign"),
        ("height,T\n0,-5\n2000,-40\n", "must run along depth"),
        ("0 -40\n1 -5\n", "depths in metres"),
        ("borehole_id,depth,T\n1,10,-9\n1,50,-8\n2,20,-3\n2,60,-2\n", "line 4: another series"),
        ("hole,depth,T\nA,10,-9\nB,20,-3\nA,50,-8\nB,60,-2\n", "line 3: another series"),
        ("depth,temperature\n10,(31.25)\n50,(28.5)\n", r"line 2: '\(31.25\)' in column 2"),
        ("depth,temp,error\n10,31.25-,0.1\n50,28.5-,0.1\n", "line 2: '31.25-' in column 2"),
    ],
)
def test_temperature_refusals(temperature, text, complaint):
    with pytest.raises(InputError, match=f"ice.temperature: .*{complaint}"):
        temperature(text)


def test_depths_that_start_again_get_a_note(temperature, caplog):
    temperature("10 -20\n50 -18\n100 -15\n20 -3\n60 -2\n110 -1\n")
    assert "starts again at line 4" in caplog.text


def test_another_table_runs_along_depth_if_it_says_so(load, write):
    file = write("depth,E\n0,1\n1000,3\n")
    ice = load("flow", f"ice.enhancement_base.file={file}").problem.ice
    assert ice.enhancement_base({"x": np.array(0.0), "depth": np.array(500.0)}) == 2


@pytest.mark.parametrize(
    "text",
    [
        "0 0\n9 0\n0 5\n",
        "id,Y,X\n7,0,0\n8,0,9\n9,5,0\n",
        "1 0 0\n2 9 0\n3 0 5\n",
        "0 0 8\n9 0 8\n0 5 8\n",
    ],
)
def test_outlines(write, text):
    assert read_outline(write(text))[0].tolist() == [[0, 0], [9, 0], [0, 5]]


@pytest.mark.slow
def test_real_tables_read_as_numpy_reads_them(measurements):
    paths = [p for p in measurements.glob("*/*") if p.suffix in (".txt", ".dat", ".csv")]
    assert len(paths) > 10
    for path in paths:
        options = {"delimiter": "," if path.suffix == ".csv" else None}
        expected = np.loadtxt(path, skiprows=int(path.parent.name == "ice-cores"), **options)
        np.testing.assert_equal(read_table(path).values, expected, err_msg=path.name)
