"""Whole runs that are stopped, killed, resumed and started from one another."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import caffe_fem
from caffe_fem.errors import InputError
from tests.on_ranks import launcher

pytestmark = pytest.mark.slow

pytest.importorskip("dolfinx")

CASE = Path(__file__).with_name("stored") / "divide.toml"
TIGHT = ["solver.tolerance=1e-7"]
ENDLESS = ["solver.tolerance=1e-14"]
# The command line, dawdling from its third step on so that it is still going when a test acts.
SLOWED = """
import sys, time
from caffe_fem.cli import console, main
report = console.Console.progress
def progress(self, step):
    report(self, step)
    time.sleep(0.5 * (step.iteration >= 3))
console.Console.progress = progress
sys.exit(main())
"""
IN_TIME = [
    'boundaries.surface={type="free"}',
    "time={end=200.0, step=50.0, output_every=100.0, accumulation=0.1}",
    *TIGHT,
]


def run(folder, overrides, case=CASE, **options):
    return caffe_fem.run(case, folder, overrides=overrides, figures=False, **options)


def assert_same(folder, expected):
    ours, theirs = (caffe_fem.core(each, 1300.0) for each in (folder, expected))
    for name in ("z", "vx", "a_zz", "a_xz", "enhancement", "age"):
        assert ours[name] == pytest.approx(theirs[name], abs=1e-5 * np.abs(theirs[name]).max())


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


@contextmanager
def running(folder, ranks, overrides):
    """A run in its own process group, once it has taken three steps."""
    command = [sys.executable, "-c", SLOWED, "run", CASE, "-o", folder, "--no-figures"]
    command += [f"--set={override}" for override in overrides]
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen([*launcher(ranks), *command], start_new_session=True, **streams) as job:
        try:
            said = []
            while not said or not re.match(r"Picard step +3 ", said[-1]):
                said.append(job.stdout.readline())
                assert said[-1], "".join(said)
            yield job
        finally:
            if job.poll() is None:
                os.killpg(job.pid, signal.SIGKILL)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return run(tmp_path_factory.mktemp("finished"), TIGHT).folder


@pytest.mark.parametrize(("ranks", "number"), [(2, signal.SIGTERM), (3, signal.SIGINT)])
def test_a_signal_stops_all_ranks_with_a_checkpoint(caplog, tmp_path, finished, ranks, number):
    from mpi4py import MPI

    if MPI.get_vendor()[0] == "Open MPI":
        pytest.skip("Open MPI's launcher answers this signal by killing the ranks")
    with running(tmp_path, ranks, ENDLESS) as job:
        with pytest.raises(InputError, match="another run"):
            run(tmp_path, TIGHT)
        job.send_signal(number)
        said = job.communicate(timeout=120)[0]
    assert job.returncode == 128 + number, said
    assert said.count("--resume") == 1 and "Traceback" not in said
    stopped = summary_of(tmp_path)
    assert stopped["status"] == "interrupted" and not stopped["converged"]
    caffe_fem.core(tmp_path, 0.0)
    assert "interrupted before it converged" in caplog.text

    resumed = run(tmp_path, TIGHT, resume=True)
    assert resumed.converged
    assert f"Picard step {stopped['iterations']}" in " ".join(resumed.summary["notes"])
    assert_same(tmp_path, finished)


def test_a_killed_run_resumes_on_more_ranks_from_its_own_case_file(tmp_path, finished, caffe):
    (tmp_path / "notes.txt").write_text("mine")
    with running(tmp_path, 1, [*ENDLESS, "solver.checkpoint_every=1e-6"]) as job:
        job.kill()
    assert summary_of(tmp_path)["status"] == "running"
    options = ["--resume", "--no-figures", "--set", *TIGHT]
    done = caffe("run", tmp_path / "case.toml", "-o", tmp_path, *options, ranks=2)
    assert done.returncode == 0 and "Resumed" in done.stderr, done.stderr
    assert_same(tmp_path, finished)
    names = {path.name for path in tmp_path.iterdir()}
    assert names == {"notes.txt", *(path.name for path in finished.iterdir())}


def test_a_run_in_time_resumes_with_all_its_frames(tmp_path, caffe):
    whole, parts = run(tmp_path / "whole", IN_TIME), tmp_path / "parts"

    def stop_at(moment):
        times = []

        def progress(step):
            # The first report after the step to `moment` is of the velocity for its frame.
            if times and times[-1] == (moment, True):
                signal.raise_signal(signal.SIGTERM)
            times.append((step.time, step.change < 1e-7))

        return progress

    for moment in (12.5, 100.0, 200.0):  # the first step is a quarter of the given one
        stopped = run(parts, IN_TIME, resume=True, progress=stop_at(moment))
        assert stopped.summary["status"] == "interrupted"
    options = [f"--set={override}" for override in IN_TIME]
    done = caffe("run", CASE, "-o", parts, "--resume", "--no-figures", *options, ranks=2)
    assert done.returncode == 0, done.stderr
    assert_same(parts, whole.folder)
    frames = re.findall(r'timestep="(.*?)"', (parts / "series.pvd").read_text())
    assert list(map(float, frames)) == [0, 100, 200]


def test_a_finished_run_starts_another(tmp_path, finished):
    changed = [*TIGHT, "fabric.iota=0.99"]
    cold = run(tmp_path / "cold", changed)
    warm = run(tmp_path / "warm", changed, start_from=finished)
    first_changes = [each.table("convergence.csv")["change"][0] for each in (warm, cold)]
    assert first_changes[0] < 0.1 * first_changes[1]
    assert_same(warm.folder, cold.folder)


def test_a_checkpoint_that_does_not_fit_is_refused_and_costs_nothing(tmp_path, finished):
    folder = shutil.copytree(finished, tmp_path / "run")

    def assert_refused(reason, overrides):
        before = {path: path.read_bytes() for path in folder.rglob("*.*")}
        with pytest.raises(InputError, match=reason):
            run(folder, overrides, resume=True)
        assert {path: path.read_bytes() for path in folder.rglob("*.*")} == before

    assert_refused("another mesh", ["geometry.surface=1001.0"])
    assert_refused("other parameters", ["fabric.iota=0.5"])
    part = next(folder.glob("checkpoint/*.npz"))
    part.write_bytes(part.read_bytes()[:-500])
    assert_refused("is damaged", TIGHT)
