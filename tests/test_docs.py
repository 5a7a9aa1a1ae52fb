"""The manual's commands and snippets work.

Each page runs in a folder of its own. A comment on the line above a block can say:

    <!-- file: NAME -->          save the block under that name
    <!-- needs: MODULE -->       skip the rest of the page without it
    <!-- not tested: REASON -->  only parse the block
"""

import inspect
import json
import os
import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import caffe_fem
from caffe_fem.case.document import read_document
from caffe_fem.case.validation import validated
from caffe_fem.cli.arguments import parse

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(?:<!-- ([a-z ]+): (.*?) -->\n)?```(\w*)\n((?s:.*?))^```$", re.MULTILINE)
# These install or build the project, or need a scheduler or a checkout.
ELSEWHERE = re.compile(
    r"(?<![\w-])(make|pip|docker|git|conda|mamba|apt|apt-get|sbatch|srun|SBATCH)\s|-m benchmarks"
)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def call(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        command,
        cwd=folder,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, f"{command[-1]}\n{done.stdout}{done.stderr}"


def parse_commands(script):
    subprocess.run(["bash", "-n", "-c", script], check=True)
    for line in script.replace("\\\n", " ").splitlines():
        found = re.search(
            r"(?:^|[ /])caffe-fem ((?:run|demo|check|core|radar|export|plot|fabric|fit)\b[^|;&>]*)",
            line,
        )
        if found and not line.lstrip().startswith("#") and "--help" not in line:
            parse(shlex.split(found[1], comments=True))


@each_page
@pytest.mark.slow
def test_blocks(page, tmp_path):
    snippets = []
    try:
        for mark, detail, language, text in BLOCK.findall(page.read_text()):
            if mark == "needs":
                pytest.importorskip(detail)
            if mark == "file":
                (tmp_path / detail).write_text(text)
            runs = mark not in ("not tested", "file")
            if language == "toml" and "kind" in tomllib.loads(text):
                (tmp_path / ".block.toml").write_text(text)
                validated(read_document(tmp_path / ".block.toml"))
            elif language in ("sh", "bash"):
                parse_commands(text)
                if runs and not ELSEWHERE.search(text):
                    call(["bash", "-e", "-c", text], tmp_path)
            elif language == "python":
                compile(text, page.name, "exec")
                snippets += [text] if runs else []
    finally:
        if snippets:
            call([sys.executable, "-c", "\n".join(snippets)], tmp_path)


@each_page
def test_links(page):
    for target in re.findall(r"\]\((?!https?:|#)([^)#\s]+)", BLOCK.sub("", page.read_text())):
        assert (page.parent / target).exists(), target


@pytest.mark.slow
def test_the_notebook_runs_and_shows_what_it_says(tmp_path):
    pytest.importorskip("dolfinx")
    cells = json.loads((ROOT / "docs" / "parcel-to-flowline.ipynb").read_text())["cells"]
    code = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    flank = "np.interp(depth[3], core['depth'], core['a_zz'])"
    near_the_surface = f"assert abs({flank} - parcel.a2[0, 3, 2, 2]) < 0.03"
    script = ["import matplotlib; matplotlib.use('Agg')", *code, near_the_surface]
    call([sys.executable, "-c", "\n".join(script)], tmp_path)


def test_type_checkers_see_the_public_names():
    stub = (ROOT / "caffe_fem" / "__init__.pyi").read_text()
    assert sorted(["__version__", *re.findall(r" as (\w+)", stub)]) == dir(caffe_fem)


def test_the_page_of_case_keys_is_current():
    page = runpy.run_path(ROOT / "docs" / "make_case_keys.py")["page"]()
    assert (ROOT / "docs" / "case-keys.md").read_text() == page, "run docs/make_case_keys.py"


@pytest.mark.parametrize(
    "name",
    [
        *dir(caffe_fem),
        *(f"{m}.{n}" for m in ("physics", "observables") for n in getattr(caffe_fem, m).__all__),
    ],
)
def test_every_public_name_is_documented_with_its_arguments(name):
    page = (ROOT / "docs" / "api.md").read_text()
    if name in ("Fabric", "Flow"):
        pytest.importorskip("dolfinx")
    owner, _, name = name.rpartition(".")
    value = getattr(getattr(caffe_fem, owner) if owner else caffe_fem, name)
    if inspect.isfunction(value) or name in ("Fabric", "Flow"):
        written = re.search(rf"`{name}\((.*?)\)`", page.replace("=()", ""))[1]
        names = [part.partition("=")[0] for part in written.split(", ") if part not in ("*", "")]
        assert names == list(inspect.signature(value).parameters)
    elif name != "__version__":
        assert f"`{name}`" in page


@pytest.mark.slow
def test_dome_c_runs_from_its_files_as_they_are(measurements, tmp_path):
    pytest.importorskip("dolfinx")
    for mark, name, _, text in BLOCK.findall((ROOT / "docs" / "dome-c.md").read_text()):
        if mark == "file":
            (tmp_path / name).write_text(text)
    for file in (*measurements.glob("dome-c/*"), measurements / "ice-cores/edc-orientations.csv"):
        (tmp_path / file.name).symlink_to(file)
    coarse = [
        "geometry.cells=10,6",
        "fabric.refinement=2",
        "time.step=25000",
        "output.errors=false",
    ]
    result = caffe_fem.run(
        tmp_path / "dome-c.toml", tmp_path / "out", overrides=coarse, figures=False
    )
    assert result.converged and result.summary["time"]["reached"] == 0
    assert result.summary["misfit"] < 0.09
