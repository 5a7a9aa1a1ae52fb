import dataclasses
import shutil

import numpy as np
import pytest

from benchmarks import references, verify

CHECK = {"column": "vx", "along": "depth", "at": [0.5], "values": [2.0], "relative": 0.01}


def share(depth, vx, check=CHECK):
    (deviation,) = references.compare(check, {"depth": np.array(depth), "vx": np.array(vx)})
    return deviation.share


def test_an_error_is_a_share_of_its_tolerance():
    assert share([1.0, 0.0], [3.0, 1.02]) == pytest.approx(0.5)


def test_a_nan_or_a_short_table_cannot_pass():
    assert share([0.0, 1.0], [np.nan, 2.0]) == np.inf
    assert share([0.0, 0.4], [2.0, 2.0]) == np.inf
    largest = {"column": "vx", "reduce": "max", "value": 2.0, "absolute": 1.0}
    assert share([0.0, 1.0], [2.0, np.nan], largest) == np.inf


@pytest.mark.parametrize("group", references.groups())
def test_every_case_has_expected_values(group):
    files = {path.stem for path in (references.CASES / group).glob("*.toml")}
    assert files == {name for name, one in references.load(group).items() if one.checks}


@pytest.fixture
def page(tmp_path):
    return shutil.copy(verify.PAGE, tmp_path / "page.md")


@pytest.mark.slow
def test_a_wrong_answer_changes_its_own_row_and_the_status(page, monkeypatch):
    name = "two-stages-exact"
    assert verify.main([name, "--page", str(page)]) == 0
    passing = page.read_text().splitlines()

    right = references.load("parcel")[name]
    checks = [{**right.checks[0], "values": [0.3, 0.3, 0.3]}]
    wrong = {name: dataclasses.replace(right, checks=checks)}
    monkeypatch.setattr(references, "load", lambda group: wrong if group == "parcel" else {})
    assert verify.main([name, "--page", str(page)]) == 1
    lines = zip(passing, page.read_text().splitlines(), strict=True)
    ((before, after),) = [pair for pair in lines if pair[0] != pair[1]]
    assert before.startswith(f"| `{name}` |") and before.endswith("| yes |")
    assert after.endswith("| **no** |")


def test_a_case_without_its_measurements_keeps_its_row(page, monkeypatch, capsys):
    monkeypatch.delenv("CAFFE_FEM_DATA", raising=False)
    assert verify.main(["dome-c", "--page", str(page)]) == 0
    assert page.read_text() == verify.PAGE.read_text()
    assert "Skipped dome-c: set CAFFE_FEM_DATA" in capsys.readouterr().err
