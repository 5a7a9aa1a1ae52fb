import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from caffe_fem import InputError
from caffe_fem.inputs.tables import read_table, reader
from caffe_fem.inputs.tables.units import Heading
from caffe_fem.inputs.units import CELSIUS

SEEDED = settings(derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
ROWS = [[0, -12.5], [500, 1250.25], [1000, 7]]


def columns(path, unit="m"):
    table = read_table(path)
    return np.column_stack([table.column(column, unit) for column in table.numeric])


@pytest.mark.parametrize(
    "text",
    [
        "0 -12.5\n500 1250.25\n1000 7",
        "3\n0 -.125E+02\n5.0D2 1250.25\n+1000 7.\n",
        "# x bed\n\n  0\t-12.5\n# gap\n500   1250.25 # a peak\n1000 7\nEND\n",
        "Site A, 2019\nx,bed\n0,-12.5\n,\n500,1250.25\nx,bed\n1000,7\n",
        "sep=;\nx;bed;\n0;-12,5;\n500;1.250,25;\n1.000;7;\n",
        "x bed\n0 -12,5\n500 1250,25\n1000 7\n",
        'x,bed\n0,-12.5\n500,"1,250.25"\n"1,000",7\n',
        'x,bed\n0,"-12,5"\n500,"1250,25"\n1000,7\n',
        "x;bed\n0;\u221212,5\n500;1\u202f250,25\n1 000;7\n",
        "0\t\t-12.5\n500\t\t1250.25\n1000\t\t7\n",
        "name\tx\tbed\nA 1\t0\t-12.5\nB\t500\t1250.25\nC\t1000\t7\nTotal\t1500\t1244.75\n",
        ",x,bed\n0,0,-12.5\n1,500,1250.25\n2,1000,7\n",
        "0,1\n0.0,-12.5\n500.0,1250.25\n1000.0,7.0\n",
        '"x" "bed"\n"1" 0 -12.5\n"2" 500 1250.25\n"3" 1000 7\n',
        "/* DATA:\n1\t2\n*/\nx [m]\tbed [m a.s.l.]\n0\t-12.5\n500\t1250.25\n1000\t7\n",
        "x,bed\nkm,m\n0,-12.5\n0.5,1250.25\n1,7\n",
        "x,bed\n-,-\n0,-12.5\n500,1250.25\n1000,7\n",
        '"x\n(km)",bed\n0,-12.5\n0.5,1250.25\n1,7\n',
        "Distance along flow (km) Bed height (m)\n0 -12.5\n0.5 1250.25\n1 7\n",
        "% x_km, bed_m\n0 -12.5\n0.5 1250.25\n1 7\n",
        "0 -12.5\n500 1250.25\n1000 7\n\x0c\n",
        "km m\n0 -12.5\n0.5 1250.25\n1 7\n",
    ],
)
def test_layouts(write, text):
    assert columns(write(text)).tolist() == ROWS


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("x,bed\n0,1\n1,2O\n2,3\n", "line 3: '2O' in column 2 'bed'"),
        ("0,1O\n1,2\n2,3\n3,4\n", "line 1: '1O'"),
        ("x,bed\n0,inf\n1,2\n2,3\n3,4\n", "line 2: 'inf'"),
        ("x,bed\nzero,1\n1,2\n2,3\n3,4\n", "line 2: 'zero'"),
        ("0 1\n1 1_0\n2 3\n", "line 2"),
        ("0 1 2\n1 2\n2 3 4\n", "line 2: .* has 2 values"),
        ("x,bed\n0,5,1,5\n1,5,2,5\n", "line 1: .*decimal marks"),
        ("0\t1,250\n1\t1,300\n", "line 1: .*decimal or group thousands"),
        ("0,5;1.250\n1,5;1.300\n", "line 1: .*decimal or group thousands"),
        ("x [pixels],bed\n0,1\n1,2\n", "pixels"),
        ("x,bed (m/yr)\n0,1\n1,2\n", "cannot be converted"),
        ("# all of these distances are in km\n0 1\n1 2\n", "mention km"),
        ("x,bed\n", "no table of numbers"),
        ("", "no table of numbers"),
        ("ncols 2\nnrows 2\n1 2\n3 4\n", "ESRI"),
        ("1," * 2000 + "1\n", "limit of 1000 columns"),
        (b"PK\x03\x04...", "cut short or damaged"),
        (b"\x00\x00\x00\x00\x01\x02\x03\x04" * 9, "not a text file"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_refusals(write, text, complaint):
    with pytest.raises(InputError, match=f"table.txt.*{complaint}"):
        columns(write(text))


def test_the_size_limit(write, monkeypatch):
    monkeypatch.setattr(reader, "LARGEST", 100)
    with pytest.raises(InputError, match="over the limit"):
        read_table(write("1 2\n" * 26))


def test_only_files_are_read(write):
    path = write("1 2\n", "surface.txt")
    with pytest.raises(InputError, match=r"did you mean surface\.txt"):
        read_table(path.with_name("surfce.txt"))
    with pytest.raises(InputError, match="not a regular file"):
        read_table(path.parent)


@pytest.mark.parametrize("mark", ["", "NaN", "n/a", "#N/A", "-", "-9999", "-999", "-3.4e38"])
def test_missing_values(write, mark):
    values = columns(write(f"x,bed\n0,{mark}\n1,5\n2,6\n"))
    np.testing.assert_equal(values, [[0, np.nan], [1, 5], [2, 6]])


def test_a_real_value_is_not_taken_for_a_missing_one(write):
    assert columns(write("0 -990\n1 -999\n2 -1005\n"))[1, 1] == -999


@pytest.mark.parametrize(
    ("heading", "unit", "expected"),
    [
        ("x (km)", "m", 2000),
        ("DepthKm", "m", 2000),
        ("dist_km_from_divide", "m", 2000),
        ("depth in cm", "m", 0.02),
        ("Depth/ft", "m", 0.6096),
        ("bed (radar)", "m", 2),
        ("bed 1 km", "m", 2),
        ("z_s", "m", 2),
        ("T_K", CELSIUS, -271.15),
        ("t [\u00b0C]", CELSIUS, 2),
        ("Temp (deg F)", CELSIUS, -50 / 3),
        ("azimuth [rad]", "degrees", 360 / np.pi),
        ("acc (mm ice eq./yr)", "m/yr", 0.002),
        ("acc [cm a\u207b\u00b9]", "m/yr", 0.02),
        ("flux_mW_m2", "W/m^2", 0.002),
        ("A [Pa^-3 s^-1]", "MPa^-3/yr", 2e18 * 31_556_926),
        ("beta2 [Pa a/m]", "MPa (yr/m)^(1/exponent)", None),
        ("acc [m w.e./yr]", "m/yr", None),
        ("acc (kg m-2 a-1)", "m/yr", None),
        ("x [1000 m]", "m", None),
        ("x (10^3 m)", "m", None),
    ],
)
def test_units_are_converted_or_refused(heading, unit, expected):
    conversion = Heading.of(heading).conversion(unit)
    assert (conversion and 2 * conversion[0] + conversion[1]) == pytest.approx(expected)


@settings(SEEDED, max_examples=300)
@given(
    values=st.integers(2, 5).flatmap(
        lambda width: st.lists(
            st.lists(st.integers(-90_000, 90_000), min_size=width, max_size=width),
            min_size=2,
            max_size=6,
        )
    ),
    style=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    above=st.sampled_from(["", "# made in 2019\n", "Survey of the east flank, part two\n\n"]),
    named=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
)
@pytest.mark.slow
def test_what_is_saved_is_read(write, values, style, above, named, encoding, newline):
    values, (delimiter, mark) = np.array(values) / 100, style
    rows = [[f"H\u00f6he{n}" for n in range(values.shape[1])]] if named else []
    rows += [[f"{value:.2f}".replace(".", mark) for value in row] for row in values]
    text = above + newline.join(map(delimiter.join, rows))
    table = read_table(write(text.encode(encoding)))
    assert table.values.tolist() == values.tolist()
    assert not named or [heading.text for heading in table.headings] == rows[0]


_PIECES = ["1", "-2.5", "3,5", "1e400", "nan", "x", "depth", "[km]", "(", '"', "#", "/*", "*/", "0"]
_PIECES += [",", ";", "\t", " ", "\n", "\n", "1 2\n", "1,2\n", "1\t2\t3\n"]


@settings(SEEDED, max_examples=400)
@given(st.lists(st.sampled_from(_PIECES), max_size=25).map("".join) | st.binary(max_size=30))
@pytest.mark.slow
def test_any_file_gives_finite_columns_or_one_message(write, content):
    try:
        values = columns(write(content))
    except InputError as error:
        assert "table.txt" in str(error) and "\n" not in str(error)
    else:
        assert not np.isinf(values).any()
