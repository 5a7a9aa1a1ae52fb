"""Task farms, other launchers' variables, and the ways in which a job is ended."""

import json
import os
import pty
import signal
import subprocess
import sys

import pytest

pytest.importorskip("dolfinx")

import caffe_fem
from caffe_fem.flow import memory
from caffe_fem.runs import launcher as launching
from tests.cli.test_failures import SLAB
from tests.on_ranks import launcher, our_lines

pytestmark = pytest.mark.slow
CAFFE = [sys.executable, "-m", "caffe_fem"]
SECOND_TASK = {"SLURM_PROCID": "1", "SLURM_STEP_NUM_TASKS": "4"}
ENDLESS = ["--set", "time.end=1e6", "--set", "time.step=1"]
SAMPLE = "depth,lam1,lam2,lam3\n100,0.5,0.3,0.2\n"


@pytest.fixture
def slab(write, tmp_path):
    return ["run", write(SLAB, "slab.toml"), "-o", tmp_path / "out", "--no-figures"]


def status_in(folder):
    return json.loads((folder / "out" / "summary.json").read_text())["status"]


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        (
            {"PMI_RANK": 0, "PMI_SIZE": 1, "OMPI_COMM_WORLD_RANK": 1, "OMPI_COMM_WORLD_SIZE": 2},
            (1, 2),
        ),
        ({"PMI_RANK": 1, "PMI_SIZE": 4, **SECOND_TASK}, None),
        ({"PMI_RANK": 1, "PMI_SIZE": 8, "MPI_LOCALNRANKS": 2, **SECOND_TASK}, (1, 8)),
        (SECOND_TASK, None),
    ],
    ids=["open-mpi-in-a-step", "srun-pmi2", "mpich-in-a-step", "srun"],
)
def test_only_an_mpiexec_says_that_processes_are_one_job(monkeypatch, variables, expected):
    for name, value in variables.items():
        monkeypatch.setenv(name, str(value))
    assert launching.launched() == expected


def test_every_task_of_a_farm_does_its_own_work(caffe, slab, write, texts, tmp_path):
    done = caffe(*slab, env=SECOND_TASK)
    assert done.returncode == 0 and status_in(tmp_path) == "converged"
    assert "runs by itself" in done.stderr and "--mpi=pmix" in done.stderr
    parcel = write(texts["parcel"], "parcel.toml")
    assert (
        caffe("run", parcel, "-o", tmp_path / "own", "--no-figures", env=SECOND_TASK).returncode
        == 0
    )
    assert (tmp_path / "own" / "history.csv").exists()
    assert "0.5000" in caffe("fabric", write(SAMPLE), env=SECOND_TASK).stdout


def under_mpiexec(script, folder):
    command = [
        *launcher(2),
        "sh",
        "-c",
        f"n=${{OMPI_COMM_WORLD_RANK:-$PMI_RANK}}; {script}",
        *CAFFE,
    ]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)


def test_no_rank_skips_a_command_that_only_it_was_given(write, tmp_path):
    for rank in "01":
        write(SAMPLE, f"{rank}/core.csv")
    in_a_script = under_mpiexec('cd $n; "$0" "$@" fabric core.csv >said; true', tmp_path)
    assert in_a_script.returncode == 0
    assert all("0.5000" in (tmp_path / rank / "said").read_text() for rank in "01")
    as_one_job = under_mpiexec('cd $n; exec "$0" "$@" fabric core.csv', tmp_path)
    (line,) = our_lines(as_one_job.stderr)
    assert as_one_job.returncode == 2 and "different commands or folders" in line


def test_an_mpiexec_of_another_mpi_is_refused(caffe, slab, tmp_path):
    done = caffe(*slab, env={"MV2_COMM_WORLD_RANK": "1", "MV2_COMM_WORLD_SIZE": "4"})
    assert done.returncode == 2 and "4 processes that cannot see each other" in done.stderr
    assert not (tmp_path / "out").exists()


def test_a_terminal_that_the_launcher_made_gets_every_step(slab):
    ours, theirs = pty.openpty()
    environment = os.environ | {
        "MV2_COMM_WORLD_RANK": "0",
        "MV2_COMM_WORLD_SIZE": "1",
        "TERM": "xterm",
    }
    subprocess.run([*CAFFE, *slab], stdout=theirs, env=environment, check=True, timeout=120)
    said = os.read(ours, 10_000)
    assert b"Picard step   1" in said and b"\x1b" not in said
    for descriptor in (ours, theirs):
        os.close(descriptor)


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM], ids=lambda number: number.name)
def test_a_signal_to_the_launcher_leaves_a_checkpoint(slab, tmp_path, number):
    from mpi4py import MPI

    if number == signal.SIGTERM and MPI.get_vendor()[0] == "Open MPI":
        pytest.skip("Open MPI's launcher kills its ranks at once")
    with subprocess.Popen(
        [*launcher(2), *CAFFE, *slab, *ENDLESS],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as run:
        try:
            assert "change" in run.stdout.readline() and status_in(tmp_path) == "running"
            run.send_signal(number)
            output = run.communicate(timeout=120)[0]
        finally:
            if run.poll() is None:
                os.killpg(run.pid, signal.SIGKILL)
    assert output.count("--resume") == 1 and run.returncode == 128 + number
    assert status_in(tmp_path) == "interrupted"
    assert (tmp_path / "out" / "checkpoint" / "manifest.json").is_file()


def test_a_run_stops_at_its_wall_time_and_can_go_on(caffe, slab, tmp_path):
    done = caffe(*slab, *ENDLESS, "--set", "solver.wall_time=1", ranks=2)
    assert done.returncode == 124 and "at solver.wall_time" in done.stdout
    assert status_in(tmp_path) == "interrupted"
    later = ["time.end=1e6", "time.step=5e5", "time.output_every=1e6"]
    resumed = caffe_fem.run(slab[1], tmp_path / "out", overrides=later, resume=True, figures=False)
    assert resumed.converged and "Resumed from" in " ".join(resumed.summary["notes"])


@pytest.mark.parametrize(
    ("listing", "file"),
    [
        (
            "5:cpu,cpuacct:/a\n4:memory:/slurm/job_7/step_0\n0::/",
            "memory/slurm/job_7/memory.limit_in_bytes",
        ),
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("4:memory:/docker/3f2a", "memory/memory.limit_in_bytes"),
    ],
    ids=["slurm-v1", "slurm-v2", "container-v1"],
)
def test_the_memory_limit_of_a_job_is_found(write, tmp_path, listing, file):
    write(listing, "proc/self/cgroup")
    write("max\n", "sys/fs/cgroup/memory.max")
    write("2000000000\n", f"sys/fs/cgroup/{file}")
    assert list(memory._group_limits(tmp_path)) == [2_000_000_000]


def test_a_factor_that_does_not_fit_is_named_as_the_cause(slab, tmp_path):
    starved = ["geometry.cells=40,20", "solver.linear=direct", "solver.petsc.mat_mumps_icntl_23=1"]
    with pytest.raises(caffe_fem.CaffeError, match="MUMPS ran out of memory"):
        caffe_fem.run(slab[1], tmp_path / "out", overrides=starved, figures=False)
