import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from caffe_fem.errors import InputError
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.tables import bounded_a2, fabric_columns, read_csv, write_csv
from caffe_fem.sphere import moments


def test_a_table_reads_back_and_its_text_is_no_formula(tmp_path):
    labels = ["=1+1", ' @a,"b"\nc', "-2\r=3", "plain"]
    with OutputFolder(tmp_path) as folder:
        write_csv(folder, "a.csv", {"age": [-0.0, -1 / 3, np.inf, 1e6 + 1e-4], "+label": labels})
    table = read_csv(tmp_path / "a.csv")
    assert table["age"] == pytest.approx([0, -1 / 3, np.inf, 1e6 + 1e-4], rel=1e-11)
    assert list(table["'+label"]) == ["'=1+1", '\' @a,"b"\nc', "'-2 =3", "plain"]
    assert (tmp_path / "a.csv").read_text().splitlines()[1] == "0,'=1+1"


@pytest.mark.parametrize(("text", "reason"), [("", "empty"), ("a,b\n1,2\n3", "line 3")])
def test_a_damaged_table_is_refused(tmp_path, text, reason):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=reason):
        read_csv(tmp_path / "a.csv")


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(st.lists(st.floats(-1, 1), min_size=6, max_size=6))
def test_a2_is_bounded_by_the_nearest_valid_tensor(entries):
    a2 = moments.unpack(np.array(entries))
    a2 += (1 - np.trace(a2)) / 3 * np.eye(3)
    (bounded,), (eigenvalues,) = bounded_a2(a2[None])
    assert eigenvalues.min() >= 0 and eigenvalues.sum() == pytest.approx(1)
    assert np.linalg.eigvalsh(bounded)[::-1] == pytest.approx(eigenvalues, abs=1e-12)
    # The condition for a projection onto the convex hull of all single crystals.
    assert np.linalg.eigvalsh(a2 - bounded).max() <= np.sum((a2 - bounded) * bounded) + 1e-12


def test_fabric_columns_keep_their_bounds_and_hide_no_nan():
    a2 = np.array([np.diag([0.2, 0.1, 0.7]), np.full((3, 3), np.nan)])
    columns = fabric_columns(a2, [2.6, np.nan], 1.0)
    first, second = np.array(list(columns.values())).T
    assert first == pytest.approx([0.2, 0.1, 0.7, 0, 0, 0, 0.7, 0.2, 0.1, 2.5, 1])
    assert np.isnan(second[:-1]).all()
