"""What `check` tells of a case, and draws."""

import json
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest

from caffe_fem import check
from caffe_fem.case.loading import load_case
from caffe_fem.cli import check as command
from caffe_fem.cli.arguments import parse
from caffe_fem.cli.console import Console
from caffe_fem.errors import InputError
from caffe_fem.runs import stored_runs

needs_solver = pytest.mark.skipif(not find_spec("dolfinx"), reason="needs DOLFINx")

SECTION = """kind = "flow"
time = { start = -1000, end = 0 }
tables.snow.file = "snow.csv"
output.cores = [500]
[geometry]
x = [0, 4000]
surface = "1000 - 0.01 * x"
thickness = "500 + 0.05 * x"
cells = [4, 2]
[ice]
temperature = "-30 + 20 * depth / thickness"
temperature_is_homologous = true
[fabric]
model = "exact"
iota = "1 + T / 100"
a2 = ["0.3", "0.2 - x / 4e4", "0.5 + x / 4e4"]
[boundaries]
surface = { type = "slip", inflow = "snow * (1 + x / 4000)" }
bed = { type = "slip", friction = "z / 1000", exponent = 3 }
left = { type = "slip" }
sides = { type = "outflow" }
"""
# A spike that lies between any evenly spaced times.
SNOW = "year,snow\n-2000,9\n-1000,0.1\n-333.4,0.1\n-333.3,0.4\n-333.2,0.1\n0,0.1\n"
BOX = """kind = "flow"
fabric = { model = "exact", iota = "1 - 100 * d" }
velocity = { vx = "(y - 5100000) / 100", vy = 0 }
output.cores = [[499000, 5100500]]
[geometry]
crs = "EPSG:32632"
x = [499000, 501000]
y = [5100000, 5101000]
bed = "2000 + (y - 5100000) / 10"
thickness = 200
cells = [2, 2, 1]
"""


@pytest.fixture
def section(write):
    write(SNOW, "snow.csv")
    return write(SECTION, "section.toml")


@pytest.fixture
def figures(monkeypatch):
    """Those that were asked for, not yet rendered."""
    drawn = []
    monkeypatch.setattr(stored_runs, "write_figure", lambda path, draw: drawn.append(draw()))
    return drawn


def panels(figure):
    return {(axes.get_title(), axes.get_xlabel()): axes for axes in figure.get_axes()}


@needs_solver
@pytest.mark.slow
@pytest.mark.ranks(1, 2)
def test_each_field_is_ranged_where_and_when_it_applies(section, figures):
    found = check(section, figure="section.png")
    assert found["extent"] == {"x": [0, 4000], "z": pytest.approx([260, 1000])}
    assert found["boundaries"] == dict(bed="slip", surface="slip", left="slip", right="outflow")
    expected = {
        "surface": (960, 1000, "m"),
        "bed": (260, 500, "m"),
        "thickness": (500, 700, "m"),
        "ice.temperature": (-30, -10, "degrees Celsius"),
        "fabric.iota": (0.7, 0.9, ""),
        "fabric.a2[1]": (0.3, 0.3, ""),
        "fabric.a2[2]": (0.1, 0.2, ""),
        "fabric.a2[3]": (0.5, 0.6, ""),
        "boundaries.surface.inflow": (0.1, 0.8, "m/yr"),
        "boundaries.bed.friction": (0.26, 0.5, "MPa (yr/m)^(1/3)"),
    }
    assert found["fields"] == {
        key: {"range": pytest.approx([low, high]), "unit": unit}
        for key, (low, high, unit) in expected.items()
    }
    for figure in figures:  # on the first rank
        drawn = panels(figure)
        x, friction = drawn["boundaries.bed.friction", "x (km)"].lines[0].get_data()
        np.testing.assert_allclose(friction, 0.5 - 0.06 * x)
        assert (x[0], x[-1]) == (0, 4)
        assert drawn["boundaries.surface.inflow", "t (yr)"].lines[1].get_ydata().max() == 0.8
        assert drawn["ice.temperature", "°C"].yaxis_inverted()
        labels = [text.get_text() for text in drawn["", "x (km)"].get_legend().get_texts()]
        assert labels == ["bed: slip", "surface: slip", "left: slip", "right: outflow", "cores"]


@needs_solver
@pytest.mark.slow
def test_the_command_prints_a_site_and_draws_its_maps(write, tmp_path, capsys, caplog):
    pytest.importorskip("pyproj")
    case, figure = load_case(write(BOX, "box.toml")), tmp_path / "new" / "box.svg"
    command.execute(case, parse(["check", "box", "--figure", str(figure)]), Console(True), None)
    lines = {" ".join(line.split()) for line in capsys.readouterr().out.splitlines()}
    assert lines >= {
        "map EPSG:32632 (WGS 84 / UTM zone 32N)",
        "centre longitude 9.0000, latitude 46.0581",
        "y 5100000 to 5101000 m",
        "z 2000 to 2300 m",
        "area 2 km^2",
        "thickness 200 m",
        "velocity.vx 0 to 10 m/yr",
        "fabric.iota follows the flow",
    }
    assert "<!-- velocity.vx -->" in figure.read_text()
    assert "<!-- thickness -->" not in figure.read_text()
    assert "no ice" not in caplog.text  # its core is on the very edge


@needs_solver
def test_a_core_off_the_ice_is_noted(write, caplog):
    case = load_case(write(BOX, "box.toml"), ["geometry.crs=default"])
    check(replace(case, output=replace(case.output, cores=((5e5, 5100250), (5e5, 5101100)))))
    assert caplog.text.count("no ice at") == 1 and "y = 5101100" in caplog.text


@needs_solver
def test_the_expected_memory_follows_what_the_run_must_hold(write):
    """Against the measured peaks of whole runs, in MB."""
    from caffe_fem.flow.memory import expected_bytes

    case = write(
        'kind = "flow"\n[geometry]\n'
        'x = [0, 2e4]\nbed = 0\nsurface = "1e3 - 0.01 * x"\ncells = [200, 30]',
        "slab.toml",
    )
    for keys, errors, peak in [
        ([], False, 318),
        ([], True, 562),
        (["fabric.model=isotropic"], True, 406),
        (["velocity.vx=5"], False, 213),
        (["time.end=2"], False, 465),
        (["time.end=2", "fabric.inflow=column"], False, 597),
    ]:
        problem = load_case(case, keys).problem
        expected = expected_bytes(problem, "quadrilateral", 6000, 30, 1, errors)
        assert 1 < expected / 1e6 / peak < 1.15


def test_a_parcel_tells_its_history(write, figures):
    write("year,dvx/dx,dvz/dz\n0,1e-4,-1e-4\n50.01,3e-4,-3e-4\n100,2e-4,-2e-4\n", "rates.csv")
    stage = '[[stage]]\nvelocity_gradient.file = "rates.csv"\nduration = 100'
    case = write(f'kind = "parcel"\nice.temperature = "-30 + t / 10"\n{stage}', "parcel.toml")
    fields = json.loads(json.dumps(check(case, figure="parcel.png")))["fields"]
    assert {key: field["range"] for key, field in fields.items()} == {
        "ice.temperature": [-30, -20],
        "stage[1].velocity_gradient[1][1]": pytest.approx([1e-4, 3e-4]),
        "stage[1].velocity_gradient[3][3]": pytest.approx([-3e-4, -1e-4]),
    }
    assert list(panels(figures[0])) == [(key, "t (yr)") for key in fields]


def test_a_figure_of_nothing_or_in_no_format_is_refused(load, tmp_path):
    with pytest.raises(InputError, match="nothing to draw"):
        check(load("column", "ice.temperature=-20"), figure=tmp_path / "column.png")
    with pytest.raises(InputError, match=r"end its name with \.png"):
        check(load("column", "ice.temperature=-depth/1000"), figure=tmp_path / "column.jpg")
