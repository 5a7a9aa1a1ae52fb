import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from caffe_fem import cache
from caffe_fem.cache import cache_directory, cached_file, processor_key

BUILD = """
import os, sys, time
from caffe_fem.cache import cached_file

def build(path):
    with open(sys.argv[1], "a") as log:
        log.write("built ")
    path.write_text("half")
    if sys.argv[2] == "die":
        os.kill(os.getpid(), 9)
    time.sleep(0.3)
    path.write_text("whole")

print(cached_file("kernel", build).read_text())
"""


@pytest.fixture(autouse=True)
def folders(tmp_path, monkeypatch):
    monkeypatch.setenv("CAFFE_FEM_CACHE", str(tmp_path / "chosen"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    cache._private_directory.cache_clear()
    yield
    cache._private_directory.cache_clear()


def start(tmp_path, fate):
    command = [sys.executable, "-c", BUILD, tmp_path / "log", fate]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


def test_processes_that_share_a_cache_build_once(tmp_path):
    processes = [start(tmp_path, "live") for _ in range(3)]
    assert [process.communicate(timeout=60)[0] for process in processes] == ["whole\n"] * 3
    assert (tmp_path / "log").read_text() == "built "


def test_a_killed_build_leaves_nothing_in_the_way(tmp_path):
    killed = start(tmp_path, "die")
    killed.communicate(timeout=60)
    assert killed.returncode == -signal.SIGKILL
    assert start(tmp_path, "live").communicate(timeout=60)[0] == "whole\n"
    assert not any(path.is_dir() for path in cache_directory().iterdir())


def test_a_read_only_cache_is_read_and_new_files_go_elsewhere(tmp_path, monkeypatch):
    ahead = cached_file("old", lambda path: path.write_text("old"))
    assert ahead == tmp_path / "chosen" / processor_key() / "old"
    # Root may write anywhere, whatever a folder's mode.
    monkeypatch.setattr(os, "access", lambda path, mode: Path(path) != ahead.parent)
    assert cached_file("old", lambda path: pytest.fail("built again")) == ahead
    assert tmp_path / "home" in cached_file("new", lambda path: path.write_text("new")).parents


def test_without_a_home_the_cache_is_private(tmp_path):
    (tmp_path / "chosen").touch()
    (tmp_path / "home").touch()
    assert cache_directory().parent == tmp_path / f"caffe-fem-{os.getuid()}"
    assert cache_directory().parent.stat().st_mode & 0o777 == 0o700


def test_a_temporary_folder_that_others_can_write_to_is_passed_over(tmp_path):
    (tmp_path / "chosen").touch()
    (tmp_path / "home").touch()
    shared = tmp_path / f"caffe-fem-{os.getuid()}"
    shared.mkdir()
    shared.chmod(0o777)
    assert shared not in cache_directory().parents
