"""The marker `ranks`, which runs a test under mpiexec.

Starting MPI and DOLFINx takes longer than most tests, so one launch runs all the tests for its
number of ranks. A failure ends that launch, as other ranks may be waiting, and the next goes on.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

# Set inside a launch: the folder in which each rank lists its outcomes.
OUTCOMES = os.environ.get("CAFFE_FEM_TEST_OUTCOMES")
_found = {}


def launcher(ranks):
    beside_python = shutil.which("mpiexec", path=Path(sys.executable).parent)
    return [beside_python or "mpiexec", "-n", str(ranks)] if ranks > 1 else []


def our_lines(text):
    """Without the banners between dashes that Open MPI's launcher adds when a rank fails."""
    return re.sub(r"(?ms)^-{70,}$.*?^-{70,}\n?", "", text).splitlines()


def ranks_of(item):
    return item.callspec.params["ranks"] if item.get_closest_marker("ranks") else 1


def pytest_generate_tests(metafunc):
    if marker := metafunc.definition.get_closest_marker("ranks"):
        if "ranks" not in metafunc.fixturenames:
            metafunc.fixturenames.append("ranks")
        metafunc.parametrize("ranks", marker.args, ids=lambda count: f"{count}-ranks")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if ranks_of(item) > 1:
            item.add_marker(pytest.mark.slow)
            item.add_marker(pytest.mark.xdist_group("ranks"))
    # After the quick tests both workers are free at once, so ranks then have the cores to
    # themselves, and find their forms compiled.
    items.sort(key=lambda item: (ranks_of(item) > 1, item.get_closest_marker("slow") is None))


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    if OUTCOMES or (ranks := ranks_of(pyfuncitem)) == 1:
        return None
    if _name(pyfuncitem) not in _found:
        others = [item for item in pyfuncitem.session.items if ranks_of(item) == ranks]
        names = dict.fromkeys(map(_name, [pyfuncitem, *others]))
        _launch([name for name in names if name not in _found], ranks, pyfuncitem.config.rootpath)
    outcome, text = _found[_name(pyfuncitem)]
    if outcome == "skipped":
        pytest.skip(text)
    if outcome == "failed":
        pytest.fail(text, pytrace=False)
    return True


def _name(item):
    return item.nodeid.removesuffix("@ranks")  # which xdist adds


def _launch(names, ranks, root):
    command = [sys.executable, "-m", "mpi4py", "-m", "pytest", "-qx", "-p", "no:cacheprovider"]
    environment = {k: v for k, v in os.environ.items() if not k.startswith("PYTEST_XDIST")}
    if ranks <= os.cpu_count():  # each has a core to itself
        environment["MPIR_CVAR_CH4_PROGRESS_THROTTLE"] = "0"
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run(
            [*launcher(ranks), *command, *names],
            cwd=root,
            env=environment | {"CAFFE_FEM_TEST_OUTCOMES": folder},
            capture_output=True,
            text=True,
            timeout=600,
        )
        rows = [json.loads(row) for path in Path(folder).iterdir() for row in path.open()]
    for name in names:
        reasons = [reason for test, reason in rows if test == name]
        if len(reasons) < ranks:
            _found[name] = "failed", done.stdout + done.stderr
            return
        _found[name] = ("skipped", max(reasons)) if any(reasons) else ("passed", "")


def pytest_runtest_logreport(report):
    if OUTCOMES and report.failed:
        from mpi4py import MPI

        print(report.longreprtext, flush=True)
        time.sleep(0.5)  # for the launcher to pass that on
        MPI.COMM_WORLD.Abort(1)  # on the way out, PETSc would wait for the other ranks
    if OUTCOMES and (report.skipped or (report.when == "call" and report.passed)):
        from mpi4py import MPI

        reason = report.longrepr[2].removeprefix("Skipped: ") or "?" if report.skipped else ""
        with Path(OUTCOMES, str(MPI.COMM_WORLD.rank)).open("a") as file:
            print(json.dumps([report.nodeid, reason]), file=file)
        MPI.COMM_WORLD.barrier()  # so that a failure in the next test cannot cut this one short
