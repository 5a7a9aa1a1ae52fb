"""Flows that solve, but are unlikely to be what was meant, end with a note that says why."""

import pytest

pytest.importorskip("dolfinx")

from caffe_fem import run

SLAB = """kind = "flow"
geometry = { x = [0, 300], bed = -100, surface = 0, cells = [3, 2], tilt = 1 }
fabric.model = "isotropic"
"""
DOUBTS = ("kilometres", "faster than any glacier", "bed never moves")


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ({}, []),
        ({"geometry.bed": -3}, ["kilometres"]),
        ({"boundaries.bed": {"type": "slip", "friction": 1e-8}}, ["faster than any glacier"]),
        ({"boundaries.bed.type": "ocean", "boundaries.sides.type": "no_slip"}, ["bed never moves"]),
    ],
)
def test_a_doubtful_flow_gets_its_note(tmp_path, overrides, expected):
    (tmp_path / "slab.toml").write_text(SLAB)
    result = run(tmp_path / "slab.toml", tmp_path / "out", overrides=overrides, figures=False)
    notes = " ".join(result.summary["notes"])
    assert [doubt for doubt in DOUBTS if doubt in notes] == expected


@pytest.mark.slow
def test_a_core_of_the_wrong_dimension_does_not_fail_a_solved_run(tmp_path):
    (tmp_path / "box.geo").write_text(
        'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 200, 100}; Mesh.MeshSizeMin = 100;'
    )
    (tmp_path / "box.toml").write_text(
        'kind = "flow"\ngeometry = { mesh = "box.geo", tilt = 1 }\n'
        'fabric.model = "isotropic"\noutput.cores = [[5, 5]]\n'
    )
    result = run(tmp_path / "box.toml", tmp_path / "out")
    assert result.converged
    assert any("output.cores as in [x1, x2]" in note for note in result.summary["notes"])
    assert (result.folder / "sections.png").exists()
