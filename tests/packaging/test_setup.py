"""scripts/setup.sh, among stand-ins for Pythons, so that nothing is downloaded."""

import os
import platform
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
pytestmark = pytest.mark.skipif(
    (platform.system(), platform.machine()) != ("Linux", "x86_64"), reason="the wheel's platform"
)

# It has DOLFINx once its pip has run, and its pip fails while the file `offline` exists.
WORKING_PYTHON = """#!/bin/sh
case "$*" in
--version) echo Python 3.12.0 ;;
"-m venv .venv") mkdir .venv/bin && cp "$0" .venv/bin/python ;;
"-m pip install"*)
    echo "$*" >>pip.log
    [ ! -e offline ] || exit 1
    cp "$0" .venv/bin/caffe-fem && cp "$0" .venv/bin/mpiexec ;;
*"dolfinx"*) [ -e .venv/bin/mpiexec ] ;;
esac
"""


def program(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    path.chmod(0o755)


@pytest.fixture
def clone(tmp_path):
    """A checkout on a machine where every Python on PATH is a shim that fails."""
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    for name in ("python", "python3", "python3.12", "python3.13", "python3.14", "cc"):
        program(tmp_path / "shims" / name, "#!/bin/sh\nexit 127\n")
    program(tmp_path / ".pyenv/versions/3.12.0/bin/python3", WORKING_PYTHON)
    return tmp_path


def set_up(clone, **variables):
    path = f"{clone / 'shims'}:{os.environ['PATH']}"
    return subprocess.run(
        ["sh", clone / "scripts" / "setup.sh"],
        env={"PATH": path, "HOME": str(clone), **variables},
        capture_output=True,
        text=True,
    )


def test_a_python_is_found_behind_failing_shims_and_installed_into_once(clone):
    assert set_up(clone).returncode == 0
    assert set_up(clone).returncode == 0
    (call,) = (clone / "pip.log").read_text().splitlines()
    assert "[solver," in call


def test_what_is_missing_is_named(clone):
    assert "C compiler" in set_up(clone, CC="no-such-compiler").stderr
    shutil.rmtree(clone / ".pyenv")
    done = set_up(clone)
    assert done.returncode == 1
    assert "Python 3.12 or newer" in done.stderr


def test_an_interrupted_set_up_is_begun_again(clone):
    (clone / "offline").touch()
    assert set_up(clone).returncode == 1
    (clone / ".venv" / "half-written").touch()
    (clone / "offline").unlink()
    assert set_up(clone).returncode == 0
    assert not (clone / ".venv" / "half-written").exists()


def test_a_finished_venv_is_never_cleared(clone):
    set_up(clone)
    theirs = clone / ".venv" / "theirs"
    theirs.touch()
    (clone / "pyproject.toml").write_text("# changed")
    (clone / "offline").touch()
    assert set_up(clone).returncode == 1
    (clone / "offline").unlink()
    assert set_up(clone).returncode == 0
    program(clone / ".venv/bin/python", "#!/bin/sh\nexit 127\n")
    assert "does not run" in set_up(clone).stderr
    assert theirs.exists()
