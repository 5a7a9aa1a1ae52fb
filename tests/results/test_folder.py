import errno
import fcntl
import json
import os
import subprocess
import sys
import time

import numpy as np
import pytest

from caffe_fem.errors import CaffeError, InputError
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.ledger import LEDGER

HOLDER = """
import errno, fcntl, sys
from caffe_fem.results.folder import OutputFolder
def unsupported(*arguments):
    raise OSError(errno.ENOSYS, "no locks")
if sys.argv[2] == "False":
    fcntl.flock = unsupported
with OutputFolder(sys.argv[1]) as folder:
    folder.write_text("surface.csv", "whole")
    with folder.file("summary.json") as path:
        path.write_text("half")
        print("holding", flush=True)
        sys.stdin.read()
"""


def run(path, files, case="kind = 'flow'", **options):
    with OutputFolder(path) as folder:
        folder.start_run("flow", case, **options)
        for name, text in files.items():
            folder.write_text(name, text)


def contents(path):
    files = (file for file in path.rglob("*") if file.is_file() and file.name != LEDGER)
    return {file.relative_to(path).as_posix(): file.read_text() for file in files}


def remove_flock(monkeypatch):
    def unsupported(*arguments):
        raise OSError(errno.ENOSYS, "no locks")

    monkeypatch.setattr(fcntl, "flock", unsupported)


@pytest.mark.parametrize("has_flock", [True, False])
def test_a_second_run_is_refused_until_the_first_is_killed(tmp_path, monkeypatch, has_flock):
    if not has_flock:
        remove_flock(monkeypatch)
    command = [sys.executable, "-c", HOLDER, tmp_path, str(has_flock)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as first:
        assert first.stdout.readline() == b"holding\n"
        for _ in range(2):  # a refusal must not free the lock
            with pytest.raises(InputError, match=rf"another run \(process {first.pid} on"):
                run(tmp_path, {})
        first.kill()
    run(tmp_path, {"summary.json": "{}"}, case="new")
    assert contents(tmp_path) == {"summary.json": "{}", "case.toml": "new"}


def test_another_machines_claim_lapses_when_it_falls_silent(tmp_path, monkeypatch):
    remove_flock(monkeypatch)
    claim = tmp_path / ".caffe-fem.claim"
    claim.write_text("1 another-node\n")
    with pytest.raises(InputError, match="If it has ended, delete"):
        run(tmp_path, {})
    os.utime(claim, (0, time.time() - 3600))
    run(tmp_path, {}, case="new")
    assert contents(tmp_path) == {"case.toml": "new"}


def test_a_new_run_replaces_our_results_and_keeps_the_users_files(tmp_path):
    run(tmp_path, {"surface.csv": "old", "core.png": "old", "series/1.vtu": "old", "a/b": "old"})
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "series" / "view.py").write_text("mine")
    run(tmp_path, {"surface.csv": "new"}, case="new")
    ours = {"surface.csv": "new", "case.toml": "new"}
    assert contents(tmp_path) == ours | {"notes.txt": "mine", "series/view.py": "mine"}
    assert not (tmp_path / "a").exists()


def test_a_run_that_writes_nothing_leaves_everything_as_it_was(tmp_path):
    run(tmp_path, {"surface.csv": "old"}, case="old")
    run(tmp_path, {}, case="bad")
    assert contents(tmp_path) == {"surface.csv": "old", "case.toml": "old"}
    with OutputFolder(tmp_path / "unused"):
        pass
    assert not (tmp_path / "unused").exists()


def test_drawing_again_removes_nothing(tmp_path):
    run(tmp_path, {"surface.csv": "old", "core.png": "old"}, case="old")
    with OutputFolder(tmp_path) as folder:
        folder.write_text("core.png", "new")
    assert contents(tmp_path) == {"surface.csv": "old", "core.png": "new", "case.toml": "old"}


def test_only_resuming_or_starting_from_here_keeps_the_checkpoint(tmp_path):
    earlier = {"checkpoint/manifest.json": "1", "series.pvd": "2", "summary.json": "3"}
    for options, kept in [({"resume": True}, 2), ({"start_from": tmp_path}, 1), ({}, 0)]:
        run(tmp_path, earlier)
        run(tmp_path, {"new": ""}, **options)
        assert set(contents(tmp_path)) == {"new", "case.toml", *list(earlier)[:kept]}


def test_a_clash_with_the_users_table_is_refused_at_the_start(tmp_path):
    (tmp_path / "surface.csv").write_text("mine")
    with pytest.raises(InputError, match=r"surface\.csv: this file is yours.*Rename it"):
        run(tmp_path, {})
    assert contents(tmp_path) == {"surface.csv": "mine"}


def test_a_result_that_the_case_reads_is_never_lost(tmp_path):
    run(tmp_path, {"surface.csv": "old", "profile.csv": "old"})
    with pytest.raises(InputError, match="the case reads this file"):
        run(tmp_path, {"summary.json": ""}, inputs=[tmp_path / "surface.csv"])
    run(tmp_path, {"summary.json": ""}, inputs=[tmp_path / "profile.csv"])
    assert contents(tmp_path)["profile.csv"] == "old"


def test_an_edited_result_is_the_users(tmp_path, caplog):
    run(tmp_path, {"surface.csv": "old", "core.png": "old"})
    for name in ("surface.csv", "core.png"):
        times = (tmp_path / name).stat()
        (tmp_path / name).write_text("odd")
        os.utime(tmp_path / name, ns=(times.st_atime_ns, times.st_mtime_ns))
    run(tmp_path, {"surface.csv": "new"}, case="")
    kept = {"surface.kept-1.csv": "odd", "core.png": "odd"}
    assert contents(tmp_path) == kept | {"surface.csv": "new", "case.toml": ""}
    assert "kept as surface.kept-1.csv" in caplog.text


def test_links_and_files_in_the_way_are_set_aside(tmp_path):
    (tmp_path / "mine").write_text("mine")
    (tmp_path / "core.png").symlink_to(tmp_path / "mine")
    (tmp_path / "fields").write_text("list")
    run(tmp_path, {"core.png": "new", "fields/part": "new"}, case=None)
    kept = {"mine": "mine", "core.kept-1.png": "mine", "fields.kept-1": "list"}
    assert contents(tmp_path) == kept | {"core.png": "new", "fields/part": "new"}


def test_the_users_own_case_file_stays_where_it_is(tmp_path):
    (tmp_path / "case.toml").write_text("mine")
    for text in ("first", "second"):
        run(tmp_path, {"summary.json": ""}, case=text, inputs=[tmp_path / "case.toml"])
    expected = {"case.toml": "mine", "case.filled.toml": "second", "summary.json": ""}
    assert contents(tmp_path) == expected


def test_our_case_file_can_be_run_again(tmp_path):
    run(tmp_path, {"summary.json": ""}, case="first")
    run(tmp_path, {"summary.json": ""}, case="longer", resume=True, inputs=[tmp_path / "case.toml"])
    assert contents(tmp_path) == {"case.toml": "longer", "summary.json": ""}


def test_a_damaged_ledger_removes_nothing_it_should_not(tmp_path):
    outside = tmp_path / "outside"
    outside.write_text("old")
    run(tmp_path / "run", {"inside": "old"}, case=None)
    ledger = tmp_path / "run" / LEDGER
    entry = ledger.read_text()
    ledger.write_text(entry + entry.replace("inside", "../outside") + '\n[3]\n{}\n["cut", 1')
    run(tmp_path / "run", {"new": ""}, case=None)
    assert contents(tmp_path) == {"outside": "old", "run/new": ""}


def test_a_failed_write_leaves_the_last_file(tmp_path):
    with OutputFolder(tmp_path) as folder:
        folder.write_text("surface.csv", "whole")
        message = r"surface\.csv: cannot be written \(No space"
        with pytest.raises(CaffeError, match=message), folder.file("surface.csv") as path:
            path.write_text("half")
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    assert contents(tmp_path) == {"surface.csv": "whole"}


def test_a_file_is_no_folder(tmp_path):
    (tmp_path / "file").write_text("")
    with pytest.raises(InputError, match="it is a file"):
        run(tmp_path / "file", {})


def test_json_is_strict(tmp_path):
    with OutputFolder(tmp_path) as folder:
        folder.write_json("summary.json", {"a": np.array([1, np.inf]), "b": (np.bool_(True),)})
    assert json.loads((tmp_path / "summary.json").read_text()) == {"a": [1, None], "b": [True]}
