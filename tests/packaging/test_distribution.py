import re
import tomllib
import zipfile
from pathlib import Path

import pytest

import caffe_fem

ROOT = Path(__file__).resolve().parents[2]
TYPING = ("caffe_fem/py.typed", "caffe_fem/__init__.pyi")  # the stub is read on import


def test_the_wheel_holds_the_demos_meshes_and_kernels(tmp_path, monkeypatch):
    backend = pytest.importorskip("hatchling.build")
    monkeypatch.chdir(ROOT)
    with zipfile.ZipFile(tmp_path / backend.build_wheel(str(tmp_path))) as wheel:
        shipped = {name.removeprefix("caffe_fem/bundled/") for name in wheel.namelist()}
    for pattern in ("demos/*.toml", "meshes/*.geo", "caffe_fem/**/*.[ch]", *TYPING):
        wanted = {path.relative_to(ROOT).as_posix() for path in ROOT.glob(pattern)}
        assert wanted and wanted <= shipped


def test_the_conda_environment_has_every_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = [*project["dependencies"], *project["optional-dependencies"]["gis"]]
    listed = re.findall(r"- ([\w-]+)", (ROOT / "environment.yml").read_text())
    names = {re.match(r"[\w-]+", requirement)[0].lower() for requirement in wanted}
    assert names <= {name.removesuffix("-base") for name in listed}


def test_the_citation_names_this_version():
    assert f"\nversion: {caffe_fem.__version__}\n" in (ROOT / "CITATION.cff").read_text()
