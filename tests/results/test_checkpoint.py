import errno
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import zipfile
from itertools import count
from pathlib import Path

import numpy as np
import pytest

from caffe_fem.errors import CaffeError, InputError
from caffe_fem.results import store
from caffe_fem.results.checkpoint import read_checkpoint, write_checkpoint
from caffe_fem.results.folder import OutputFolder

CELLS = 7 * np.arange(120)

# Forks a writer for each number on its input, which kills itself at that step of a checkpoint.
KILLED_WRITER = """
import itertools, os, signal, sys
from tests.results.test_checkpoint import write
for line in sys.stdin:
    last, step = map(int, line.split())
    if not os.fork():
        events = itertools.count()
        def count(event, arguments):
            if event in ("open", "os.rename", "os.remove", "os.mkdir") and next(events) == last:
                os.kill(os.getpid(), signal.SIGKILL)
        sys.addaudithook(count)
        write(sys.argv[1], step)
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
"""


def state(cells, step):
    return {
        "f": np.sin(cells[:, None, None] + np.arange(4 * 160).reshape(4, 160) + step),
        "age": (cells + step).astype(np.float32),
        "nothing": np.empty((len(cells), 0)),
    }


def write(path, step, cells=CELLS, comm=None):
    with OutputFolder(path, comm) as folder:
        attributes = {"step": np.int64(step), "changes": [np.inf, 0.1 + 0.2]}
        write_checkpoint(folder, comm, "mesh", cells, state(cells, step), attributes)


def stored_step(path, cells=CELLS[::-1], comm=None):
    """The checkpoint's step, once all of its arrays are seen to be of that step."""
    arrays, attributes = read_checkpoint(path, comm, "mesh", cells)
    expected = state(cells, attributes["step"])
    assert arrays.keys() == expected.keys() and attributes["changes"] == [np.inf, 0.1 + 0.2]
    for name, values in expected.items():
        np.testing.assert_array_equal(arrays[name], values, strict=True)
    return attributes["step"]


def part_of(path):
    return next((path / "checkpoint").glob("*.npz"))


def test_only_the_last_checkpoint_is_kept_and_numpy_opens_it(tmp_path):
    assert read_checkpoint(tmp_path, None, "mesh", CELLS) is None
    write(tmp_path, 1)
    write(tmp_path, 2)
    assert stored_step(tmp_path) == 2
    assert len(list((tmp_path / "checkpoint").iterdir())) == 2
    np.testing.assert_array_equal(np.load(part_of(tmp_path))["f"], state(CELLS, 2)["f"])


@pytest.mark.ranks(3)
def test_any_rank_count_reads_its_share_of_any_other(shared_path, monkeypatch):
    from mpi4py import MPI

    world, fetched, read = MPI.COMM_WORLD, [], store._read
    monkeypatch.setattr(store, "_read", lambda *at: fetched.append(at[2]) or read(*at))
    for writers, readers in [(1, 3), (3, 1), (3, 2), (2, 3)]:
        shuffled = np.random.default_rng(writers).permutation(CELLS)
        comm = world.Split(world.rank < writers)
        if world.rank < writers:  # of three, the first has no cell
            shares = [CELLS[:0]] * (writers // 3) + np.array_split(shuffled, min(writers, 2))
            write(shared_path, writers, shares[comm.rank], comm)
        world.barrier()
        comm = world.Split(world.rank < readers)
        if world.rank < readers:
            fetched.clear()
            mine = np.array_split(CELLS, readers)[comm.rank]
            assert stored_step(shared_path, mine, comm) == writers
            assert sum(fetched) < 1.05 * state(mine, 0)["f"].nbytes
        world.barrier()

    # A fault on one rank is one error on all, and costs no checkpoint.
    with monkeypatch.context() as patch:
        if world.rank == 2:
            patch.setattr(zipfile, "ZipFile", no_space)
        with pytest.raises(CaffeError, match="No space left"):
            write(shared_path, 9, mine, world)
    assert stored_step(shared_path, mine, world) == 2
    with pytest.raises(InputError, match="another mesh"):
        stored_step(shared_path, mine + (world.rank == 1), world)


def no_space(*arguments, **options):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.slow
def test_a_kill_at_any_step_leaves_a_whole_checkpoint_and_no_litter(tmp_path):
    write(tmp_path, 0)
    command = [sys.executable, "-c", KILLED_WRITER, tmp_path]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    survivors = set()
    with subprocess.Popen(command, cwd=Path(__file__).parents[2], **pipes) as writers:
        for moment in count():
            print(moment, 1, file=writers.stdin, flush=True)
            status = int(writers.stdout.readline())
            if status == 0:
                break
            assert status == -signal.SIGKILL
            survivors.add(stored_step(tmp_path))
            write(tmp_path, 0)
            assert len(list(tmp_path.rglob("*"))) == 4, "a ledger, a folder, a manifest, a part"
    assert survivors == {0, 1}


@pytest.mark.parametrize("call", ["fsync", "replace", "mkdir"])
def test_a_full_disk_at_any_step_leaves_a_whole_checkpoint(tmp_path, monkeypatch, call):
    write(tmp_path, 0)
    real, failures = getattr(os, call), 0
    for moment in range(8):
        calls = count()

        def failing(*arguments, calls=calls, moment=moment, **options):
            return (no_space if next(calls) == moment else real)(*arguments, **options)

        with monkeypatch.context() as patch:
            patch.setattr(os, call, failing)
            try:
                write(tmp_path, moment + 1)
            except CaffeError as error:
                assert "No space left" in str(error)
                failures += 1
                assert stored_step(tmp_path) <= moment
            else:
                assert stored_step(tmp_path) == moment + 1
    assert failures or call == "mkdir"


def test_unfinished_checkpoints_do_not_pile_up(tmp_path, monkeypatch):
    write(tmp_path, 0)
    monkeypatch.setattr(OutputFolder, "write_text", no_space)
    for step in (1, 2, 3):
        with pytest.raises(OSError):
            write(tmp_path, step)
    assert len(list(tmp_path.glob("checkpoint/*.npz"))) == 2 and stored_step(tmp_path) == 0


def test_a_part_that_outgrows_the_quota_leaves_the_last_checkpoint(tmp_path):
    write(tmp_path, 0)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(CaffeError, match="cannot be written"):
            write(tmp_path, 1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert stored_step(tmp_path) == 0


@pytest.mark.parametrize("target", ["part", "manifest"])
@pytest.mark.slow
def test_no_damage_gives_a_wrong_value(tmp_path, target):
    cells = CELLS[:3]
    write(tmp_path, 5, cells)
    path = part_of(tmp_path) if target == "part" else tmp_path / "checkpoint" / "manifest.json"
    sound, random, refusals = path.read_bytes(), np.random.default_rng(0), 0
    for at in {*range(0, 200, 3), *range(-400, 0, 3), *random.integers(len(sound), size=60)}:
        flipped = bytearray(sound)
        flipped[at % len(sound)] ^= 1 << int(random.integers(8))
        for damaged in (flipped, sound[:at]):
            path.write_bytes(damaged)
            try:
                assert stored_step(tmp_path, cells) == 5
            except InputError as error:
                assert "is damaged" in str(error) or "newer" in str(error)
                refusals += 1
    assert refusals > 200


def test_a_missing_part_or_another_checkpoints_is_refused(tmp_path):
    write(tmp_path / "a", 1)
    write(tmp_path / "b", 2)
    shutil.copy(part_of(tmp_path / "b"), part_of(tmp_path / "a"))
    with pytest.raises(InputError, match=r"is damaged \(the checksum of \w+ is wrong"):
        stored_step(tmp_path / "a")
    part_of(tmp_path / "b").unlink()
    with pytest.raises(InputError, match="it is missing"):
        stored_step(tmp_path / "b")


def test_a_newer_format_and_another_mesh_are_refused(tmp_path):
    write(tmp_path, 1)
    with pytest.raises(InputError, match="another mesh, of 120 cells"):
        read_checkpoint(tmp_path, None, "other", CELLS)
    manifest = {"format": store.FORMAT + 1, "written_by": "9.0"}
    (tmp_path / "checkpoint" / "manifest.json").write_text(json.dumps(manifest))
    with pytest.raises(InputError, match=r"newer caffe-fem 9\.0.*Upgrade"):
        stored_step(tmp_path)
