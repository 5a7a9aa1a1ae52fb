import gc
import json
import os
import subprocess
import sys
from importlib.util import find_spec

import pytest

import caffe_fem
from caffe_fem.cli import main
from caffe_fem.results.tables import read_csv
from tests.on_ranks import our_lines

PARCEL = """kind = "parcel"
[fabric]
model = "exact"
[[stage]]
velocity_gradient = [[1e-4, 0, 0], [0, 0, 0], [0, 0, -1e-4]]
duration = 5000
"""
SLAB = """kind = "flow"
[geometry]
x = [-3000, 0]
bed = 0
surface = 1000
cells = [3, 4]
periodic = ["x"]
tilt = 0.5
[ice]
rate_factor = 10
[fabric]
model = "isotropic"
"""
needs_solver = pytest.mark.skipif(not find_spec("dolfinx"), reason="needs DOLFINx")


@pytest.fixture
def here(tmp_path, monkeypatch):
    (tmp_path / "parcel.toml").write_text(PARCEL)
    (tmp_path / "slab.toml").write_text(SLAB)
    (tmp_path / "core.csv").write_text("depth,e1,e2,e3\n500,0.2,0.3,0.5\n")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def command(here, capsys):
    def command(line, status=0):
        assert main(line.split()) == status
        gc.unfreeze()
        return capsys.readouterr()

    return command


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def python(script, *arguments):
    return subprocess.run(
        [sys.executable, "-c", script, *arguments], capture_output=True, text=True
    )


def test_a_run_writes_a_summary_and_a_case_that_runs_again(command, here):
    said = command("run parcel.toml --no-figures --set fabric.iota=1 --set ice.stress_smoothing=5")
    folder = here / "output" / "parcel"
    summary = summary_of(folder)
    assert (summary["converged"], summary["ranks"], summary["version"]) == (
        True,
        1,
        caffe_fem.__version__,
    )
    assert {"total", "flow", "fabric"} <= summary["seconds"].keys()
    assert said.err == f"note: {summary['notes'][0]}\n"
    assert not list(folder.glob("*.png"))
    command("run output/parcel/case.toml -o again --no-figures")
    assert (here / "again" / "history.csv").read_text() == (folder / "history.csv").read_text()
    command("plot again")
    assert list((here / "again").glob("*.png"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run parcle.toml", "did you mean parcel.toml"),
        ("run parcel.toml --set fabric.iotta=1", "parcel.toml: fabric.iotta: unknown key"),
        ("run parcel.toml --set ice.temperature=-sqrt(100-t)", "parcel.toml: ice.temperature"),
        ("check parcel.toml --set ice.temperature=-sqrt(100-t)", "parcel.toml: ice.temperature"),
        ("run parcel.toml -o slab.toml", "it is a file"),
        ("run parcel.toml --start-from .", "not a flow"),
        ("demo divid", "did you mean divide"),
        ("core . --at 0", "no finished run"),
        ("plot nowhere", "no finished run"),
        ("fabric slab.toml", "slab.toml"),
        ("run parcel.toml --set \x1b[2J=1", "unknown key"),
    ],
)
def test_bad_input_gives_one_message_and_status_2(command, line, message):
    (said,) = command(line, status=2).err.splitlines()
    assert said.startswith("error: ") and message in said and said.isprintable()


def test_a_failed_run_does_not_leave_an_earlier_summary(command, here, monkeypatch):
    command("run parcel.toml -o out --no-figures")
    monkeypatch.setattr("caffe_fem.runs.parcel.solve_parcel", lambda problem: 1 / 0)
    assert "ZeroDivisionError" in command("run parcel.toml -o out", status=1).err
    assert summary_of(here / "out")["converged"] is False
    assert "did not finish" in command("plot out", status=2).err


@pytest.mark.parametrize(
    ("change", "message"), [({"format": 2}, "newer"), ({"kind": "os"}, "damaged")]
)
def test_a_newer_or_damaged_summary_is_refused(command, here, change, message):
    summary = {"format": 1, "kind": "flow", "status": "converged"} | change
    (here / "summary.json").write_text(json.dumps(summary))
    assert message in command("plot .", status=2).err


def test_fabric_prints_nothing_but_json(command):
    said = command("fabric core.csv --json")
    assert json.loads(said.out) == {"samples": [{"depth": 500, "eigenvalues": [0.5, 0.3, 0.2]}]}
    assert "column 1 'depth' as depth" in said.err


def test_every_demo_is_listed_and_valid(command):
    listing = command("demo").out
    assert "divide" in caffe_fem.demos()
    for name, description in caffe_fem.demos().items():
        assert description and description in listing
        caffe_fem.load_case(caffe_fem.runs.demos.demo_path(name))


@needs_solver
def test_a_flow_from_check_to_core(command, here):
    assert json.loads(command("check slab.toml --json").out)["cells"] == 12
    said = command("run slab.toml -o out --no-figures --resume")
    assert "Picard step   1" in said.out and "\x1b" not in said.out
    assert "from the beginning" in said.err
    command("core out --at -1500 -o cores/middle.csv --measured core.csv --figure core.png")
    shear_stress_at_bed = 910 * 9.81e-6 * 1000 * 0.00872654
    speed = read_csv(here / "cores" / "middle.csv")["vx"][0]
    assert speed == pytest.approx(10 / 2 * shear_stress_at_bed**3 * 1000, rel=0.01)
    assert (here / "core.png").read_bytes().startswith(b"\x89PNG")
    assert command("core out --at -1.5e3").out == (here / "cores" / "middle.csv").read_text()
    assert caffe_fem.core("out", -1500)["vx"][0] == pytest.approx(speed)
    if os.path.exists("/dev/full"):
        assert "No space left" in command("core out --at -1500 -o /dev/full", status=1).err


@needs_solver
def test_a_run_that_does_not_converge(command, here):
    fabric = "--set fabric.model=prescribed --set fabric.a2=0.1,0.1,0.8"
    said = command(f"run slab.toml -o out --no-figures {fabric} --set solver.max_iterations=1", 3)
    assert said.err.count("not converged") == 1
    assert summary_of(here / "out")["converged"] is False
    assert (here / "out" / "surface.csv").is_file()


@needs_solver
@pytest.mark.slow
def test_under_mpiexec_a_parcel_runs_once(caffe, here):
    done = caffe("run", "parcel.toml", "-o", "out", "--no-figures", ranks=2)
    said = our_lines(done.stderr)
    assert (done.returncode, done.stdout.count("Done"), len(said)) == (0, 1, 1), done.stderr
    assert summary_of(here / "out")["ranks"] == 1


WITHOUT_SOLVER = """
import sys
sys.modules.update(dict.fromkeys(["dolfinx", "mpi4py", "petsc4py", "ufl", "basix", "gmsh"]))
from caffe_fem.cli import main
print(main("run parcel.toml --no-figures".split()), main(["run", "slab.toml"]))
"""


def test_without_the_solver_a_parcel_runs_and_a_flow_says_what_to_install(here):
    done = python(WITHOUT_SOLVER)
    assert done.stdout.endswith("0 2\n")
    assert 'pip install "caffe-fem[solver]"' in done.stderr


IMPORTS = """
import atexit, sys
atexit.register(lambda: print(*sys.modules))
from caffe_fem.cli import main
main()
"""


@pytest.mark.parametrize(
    ("line", "unwanted"),
    [
        ("--help", "numpy pydantic_core rich"),
        ("run parcel.toml --no-figures", "mpi4py dolfinx matplotlib pydantic rich"),
        pytest.param("check slab.toml", "matplotlib gmsh", marks=needs_solver),
    ],
)
@pytest.mark.slow
def test_a_command_imports_only_what_it_needs(here, line, unwanted):
    loaded = python(IMPORTS, *line.split()).stdout.splitlines()[-1].split()
    assert "caffe_fem.cli" in loaded
    assert not set(unwanted.split()) & set(loaded)


@needs_solver
@pytest.mark.slow
def test_doctor_finds_a_missing_compiler(caffe):
    done = caffe("doctor", env={"CC": "no-such-compiler"})
    verdicts = {words[1]: words[0] for words in map(str.split, done.stdout.splitlines())}
    assert (verdicts["solver:"], verdicts["compiler:"], done.returncode) == ("ok", "broken", 1)
    assert "apt install gcc" in done.stdout
