import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from caffe_fem.errors import InputError
from caffe_fem.inputs.elevation import elevation_field

EAST, NORTH = 947_700.0, 2_104_850.0
X, Y = np.meshgrid(EAST + 10 * np.arange(30), NORTH + 10 * np.arange(20))


def plane(x, y):
    return 3000 + 0.2 * (x - EAST) - 0.1 * (y - NORTH)


def value(field, east, north):
    return field({"x": EAST + np.asarray(east), "y": NORTH + np.asarray(north)})


def assert_is_the_plane(field):
    east, north = np.random.default_rng(1).uniform(50, 140, (2, 7, 3))
    np.testing.assert_allclose(value(field, east, north), plane(EAST + east, NORTH + north))


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(0, 1000), st.sampled_from([0, 1e-3, 8]))
def test_a_plane_is_reproduced_from_any_layout_in_any_order(seed, jitter):
    random = np.random.default_rng(seed)
    order = random.permutation(X.size)
    x, y = (axis.ravel()[order] + random.uniform(-jitter, jitter, X.size) for axis in (X, Y))
    assert_is_the_plane(elevation_field(x, y, plane(x, y), "bed"))


def test_a_grid_is_bilinear_whichever_way_its_rows_run(caplog):
    field = elevation_field(X, Y[::-1], ((X - EAST) * (Y - NORTH))[::-1], "bed")
    np.testing.assert_allclose(value(field, [0, 13, 290], [0, 27, 190]), [0, 13 * 27, 290 * 190])
    assert not caplog.text


@pytest.mark.parametrize("mark", [-9999, np.nan, -3.4e38, -32768, 9.97e36, "left out"])
def test_a_small_gap_takes_the_nearest_value_and_a_large_one_is_refused(mark, caplog):
    hole = (X > EAST + 80) & (X < EAST + 250)
    if mark == "left out":
        hole &= (Y > NORTH) & (Y < NORTH + 190)
        field = elevation_field(X[~hole], Y[~hole], plane(X, Y)[~hole], "bed.txt")
    else:
        field = elevation_field(X, Y, np.where(hole, mark, plane(X, Y)), "bed.txt")
    assert value(field, 80, 95) == pytest.approx(plane(EAST + 80, NORTH + 95))
    assert not caplog.text
    np.testing.assert_allclose(value(field, [130, -50], 100), [3006, 2990])
    assert "bed.txt has no data at some points" in caplog.text
    for east in (131, -51):
        with pytest.raises(InputError, match=r"bed\.txt does not cover the mesh.* 51 m from"):
            value(field, east, 100)


def test_survey_lines_are_bridged_but_a_bay_without_data_is_not():
    x, y = np.meshgrid(EAST + np.arange(300.0), NORTH + 50 * np.arange(5))
    y = y + np.sin(x)
    assert_is_the_plane(elevation_field(x, y, plane(x, y), "bed"))
    x, y = np.random.default_rng(0).uniform(0, 1000, (2, 5000))
    kept = (x < 200) | (y < 200)
    field = elevation_field(EAST + x[kept], NORTH + y[kept], x[kept], "bed")
    with pytest.raises(InputError, match="does not cover"):
        value(field, 500, 500)


def test_repeated_points_are_averaged_with_a_note(caplog):
    field = elevation_field([0, 1, 0, 0], [0, 0, 1, 1], [0, 0, 1, 3], "bed")
    assert field({"x": 0.0, "y": 0.5}) == pytest.approx(1)
    assert "more than once" in caplog.text


@pytest.mark.parametrize(
    ("y", "values", "message"),
    [([0, 1, 2], [1, 2, 3], "one line"), ([0, 5, 2], [-9999] * 3, "missing")],
)
def test_tables_without_an_area_of_data_are_refused(y, values, message):
    with pytest.raises(InputError, match=message):
        elevation_field([0, 1, 2], y, values, "bed")
