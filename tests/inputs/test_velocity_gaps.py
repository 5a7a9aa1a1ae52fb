"""Gaps in a velocity mosaic."""

import numpy as np
import pytest

from caffe_fem import load_case
from caffe_fem.errors import InputError

X, Y = np.meshgrid(np.arange(0, 10001, 100.0), np.arange(0, 6001, 100.0))
HOLE = np.hypot(X - 4000, Y - 3000) < 900
CORNER = X + Y > 15000
CASE = 'kind = "flow"\n[geometry]\nx = [0, 10000]\nbed = 0\nsurface = 1000\n'


@pytest.fixture
def mosaic(write):
    def load(values, gaps, cells=(50, 30, 1)):
        head = "ncols 101\nnrows 61\nxllcenter 0\nyllcenter 0\ncellsize 100\nNODATA_value -9999\n"
        rows = np.where(gaps, -9999, values)[::-1]
        write(head + "\n".join(" ".join(map(str, row)) for row in rows), "vx.asc")
        text = f'{CASE}y = [0, 6000]\ncells = {list(cells)}\n[velocity]\nvx = {{ file = "vx.asc" }}'
        return load_case(write(text, "case.toml")).problem.velocity.vx

    return load


@pytest.mark.parametrize("cells", [(50, 30, 1), (5, 3, 1)], ids=["as it is", "averaged"])
def test_a_uniform_strain_goes_on_through_holes_and_past_edges(mosaic, cells, caplog):
    speed = 1 + 7e-4 * X - 2e-4 * Y
    field = mosaic(speed, HOLE | CORNER, cells)
    field({"x": X[:, :20], "y": Y[:, :20]})
    assert "has gaps" not in caplog.text
    assert field({"x": X, "y": Y}) == pytest.approx(speed, abs=1e-6)
    assert "has gaps under the mesh" in caplog.text


def test_a_hole_is_spanned_by_a_membrane(mosaic):
    saddle = 50 + 1e-6 * ((X - 3000) ** 2 - Y**2)
    assert mosaic(saddle, HOLE)({"x": X, "y": Y}) == pytest.approx(saddle, abs=1e-5)


def test_a_gap_that_is_too_wide_is_refused(mosaic):
    with pytest.raises(InputError, match="filled only up to 1000 m from its data"):
        mosaic(1 + 1e-4 * X, X > 7000)({"x": X, "y": Y})


def test_a_flowline_is_bridged_likewise(write):
    def load(half_width):
        rows = [f"{x},{x / 1e3 if abs(x - 4000) > half_width else 'NaN'}" for x in X[0]]
        write("\n".join(["x,vx", *rows]), "vx.csv")
        text = CASE + 'cells = [4, 1]\n[velocity]\nvx = { file = "vx.csv" }'
        return load_case(write(text, "case.toml")).problem.velocity.vx

    assert load(800)({"x": X[0]}) == pytest.approx(X[0] / 1e3)
    with pytest.raises(InputError, match="does not cover the mesh"):
        load(1200)
