"""Parcels, columns and the EDML study, from the command line without DOLFINx or MPI."""

import json
import subprocess
import sys

import numpy as np
import pytest

import caffe_fem

pytestmark = pytest.mark.slow

WITHOUT_SOLVER = (
    "import sys; sys.modules.update(dict.fromkeys("
    "['dolfinx', 'mpi4py', 'petsc4py', 'ufl', 'basix', 'gmsh']));"
)


def without_solver(*arguments, code="from caffe_fem.cli import main; sys.exit(main())"):
    command = [sys.executable, "-c", WITHOUT_SOLVER + code, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return done


def write_core(folder, depths, eigenvalues):
    table = np.column_stack([depths, eigenvalues])
    np.savetxt(folder / "core.csv", table, "%.5f", ",", header="depth,lam1,lam2,lam3", comments="")


def test_the_parcel_demo_and_its_redrawing(tmp_path):
    without_solver("demo", "parcel", "-o", tmp_path)
    drawn = (tmp_path / "parcel.png").read_bytes()
    assert json.loads((tmp_path / "summary.json").read_text())["fabric"]["negative_mass"] < 1e-3
    (tmp_path / "parcel.png").unlink()
    caffe_fem.plot(tmp_path)
    assert len((tmp_path / "parcel.png").read_bytes()) == pytest.approx(len(drawn), rel=0.01)
    (tmp_path / "distributions.npz").write_bytes(b"damaged")
    with pytest.raises(caffe_fem.InputError, match=r"distributions\.npz: is missing or damaged"):
        caffe_fem.plot(tmp_path)


def test_the_edml_demo_says_that_its_fabric_is_idealised(tmp_path):
    done = without_solver("demo", "edml", "-o", tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["idealised"]
    assert "idealised from the paper's words" in done.stderr
    assert any(text.startswith("transverse: the shear rate") for text in summary["notes"])
    speeds = {name: variant["surface_speed"] for name, variant in summary["variants"].items()}
    assert speeds["isotropic"] == pytest.approx(0.2397, rel=2e-3)
    assert speeds["transverse"] == pytest.approx(1.1565, rel=5e-3)
    assert min(speeds["r13"], speeds["r23"]) > 5 * speeds["isotropic"]
    (tmp_path / "edml.png").unlink()
    caffe_fem.plot(tmp_path)
    assert {path.name for path in tmp_path.glob("*.png")} == {"edml.png", "edml-setting.png"}


def test_measurements_replace_the_idealised_fabric(tmp_path):
    write_core(tmp_path, [0, 2000], [[0.34, 0.33, 0.33], [0.34, 0.33, 0.33]])
    overrides = [f"fabric.file={tmp_path / 'core.csv'}", "fabric.iota=1"]
    summary = caffe_fem.demo("edml", tmp_path / "out", overrides=overrides, figures=False).summary
    assert not summary["idealised"]
    assert summary["variants"]["r23"]["surface_speed"] == pytest.approx(0.24, rel=0.03)


def test_many_parcels_need_neither_the_solver_nor_a_compiler(tmp_path, monkeypatch):
    code = (
        "import caffe_fem, numpy as np;"
        "fabric, shear = caffe_fem.FabricModel(refinement=3), np.eye(3, k=2)[None, None];"
        "print(caffe_fem.advance_parcels([0, 1], shear, fabric=fabric).a2[0, -1, 0, 2])"
    )
    compiled = without_solver(code=code)
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setenv("CAFFE_FEM_CACHE", str(tmp_path))
    plain = without_solver(code=code)
    assert "one by one" in plain.stderr
    assert not compiled.stderr
    assert float(plain.stdout) == pytest.approx(float(compiled.stdout), abs=1e-4)
    assert float(plain.stdout) < -0.08


@pytest.mark.parametrize(
    ("model", "thickness", "said"),
    [
        ("exact", 3000, "fabric.file gives only that at the surface"),
        ("prescribed", 2750, "1 of its samples below the bed"),
    ],
)
def test_a_column_says_which_samples_it_leaves_unused(tmp_path, model, thickness, said):
    rows = "".join(f"{depth},0.5,0.3,0.2\n" for depth in np.linspace(100, 2800, 40))
    (tmp_path / "core.csv").write_text(f"depth,e1,e2,e3\n{rows}")
    (tmp_path / "dome.toml").write_text(
        'kind = "column"\n'
        f"column = {{ thickness = {thickness}, accumulation = 0.1, slope = 0 }}\n"
        f'fabric = {{ file = "core.csv", model = "{model}" }}'
    )
    case = caffe_fem.load_case(tmp_path / "dome.toml")
    caffe_fem.run(case, tmp_path, figures=False)
    assert said in (tmp_path / "summary.json").read_text()


def test_a_script_keeps_the_help_of_matplotlib(tmp_path):
    (tmp_path / "parcel.toml").write_text(
        'kind = "parcel"\n[[stage]]\nduration = 1\nvelocity_gradient = [[0,0,1], [0,0,0], [0,0,0]]'
    )
    code = (
        "import caffe_fem; caffe_fem.run(*sys.argv[1:]);"
        "from matplotlib.axes import Axes; assert 'xlabel' in Axes.set.__doc__"
    )
    without_solver(tmp_path / "parcel.toml", tmp_path / "out", code=code)
