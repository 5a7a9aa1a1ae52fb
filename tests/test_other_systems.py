"""What Windows lacks, and what other compilers and processors make of the kernels."""

import shutil
import subprocess
import sys

import pytest

from tests.conftest import ROOT

pytestmark = pytest.mark.slow

AS_ON_WINDOWS = """
import os, signal, sys, matplotlib.figure, scipy.linalg, subprocess, tempfile
sys.modules.update(dict.fromkeys(["fcntl", "resource", "dolfinx", "mpi4py", "petsc4py"]))
for name in "uname getuid getpgrp killpg pread sysconf O_NOFOLLOW SIGPIPE SIGUSR1 SIGKILL".split():
    vars(signal if name.startswith("SIG") else os).pop(name)
import numpy as np, caffe_fem
from caffe_fem.cli import main
assert main(["demo", "parcel", "--no-figures", "--set", "fabric.refinement=2"]) == 0
fabric = caffe_fem.FabricModel(refinement=2)
caffe_fem.advance_parcels([0, 1], np.eye(3, k=2)[None, None], fabric=fabric)
assert len(caffe_fem.core(sys.argv[1], 1300)["age"]) > 200
"""
KERNELS = [
    ("sphere/batch.c", ""),
    ("sphere/harmonics.c", ""),
    *(
        (f"transport/fabric/kernels/{name}.c", f"POINTS={n}")
        for name in ("sphere", "exact")
        for n in (3, 8)
    ),
    ("stokes/linear/tangent.c", "DIM=2 NODES=9 VERTICES=4 POINTS=9 TUBE=1 GROUP=3"),
    ("stokes/linear/tangent.c", "DIM=3 NODES=27 VERTICES=8 POINTS=27 TUBE=0 GROUP=27"),
]
# Calls the sphere kernel's allocations with an `aligned_alloc` that is as strict as macOS's.
STRICT_ALLOCATION = """
#include <stdlib.h>
static void *strict(size_t step, size_t size) {
  return size % step ? NULL : aligned_alloc(step, size);
}
#define aligned_alloc strict
#include "sphere.c"
int main(void) {
  const int32_t ends[] = {0, 1}, rings[2 * RING] = {0, 1, [RING] = 1, 0};
  const double zeros[2 * RING] = {0};
  Problem problem = {.size = 2, .edges = 1, .edge_ends = ends, .rings = rings};
  problem.weights = problem.face_weights = problem.conductance = zeros;
  return !new_aligned(208) || !new_workspace(&problem);
}
"""


def test_parcels_and_stored_runs_need_nothing_that_windows_lacks(tmp_path):
    stored = ROOT / "tests/results/stored/format-1/steady"
    done = subprocess.run(
        [sys.executable, "-c", AS_ON_WINDOWS, stored], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert not list(tmp_path.rglob(".caffe-fem.*")), "the folder is free again"


@pytest.mark.parametrize(
    "compiler", ["gcc", "clang", "aarch64-linux-gnu-gcc", "clang --target=aarch64-linux-gnu"]
)
def test_the_kernels_compile_without_warnings(compiler, tmp_path):
    needed = [compiler.split()[0], *["aarch64-linux-gnu-gcc"] * ("aarch64" in compiler)]
    if not all(map(shutil.which, needed)):
        pytest.skip(f"needs {' and '.join(needed)}")
    # No vector passes between files, so the ABI for those is of no concern.
    flags = ["-Wall", "-Wextra", "-Werror", "-Wno-psabi", "-c", "-o", tmp_path / "kernel.o"]
    for source, sizes in KERNELS:
        command = [*compiler.split(), *flags, *(f"-D{size}" for size in sizes.split()), source]
        done = subprocess.run(command, cwd=ROOT / "caffe_fem", capture_output=True, text=True)
        assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("command", [("cc",), ("aarch64-linux-gnu-gcc", "qemu-aarch64")], ids=str)
def test_every_allocation_is_a_multiple_of_its_alignment(command, write, tmp_path):
    if not all(map(shutil.which, command)):
        pytest.skip(f"needs {' and '.join(command)}")
    compiler, *emulator = command
    source, kernels = (
        write(STRICT_ALLOCATION, "strict.c"),
        ROOT / "caffe_fem/transport/fabric/kernels",
    )
    flags = [
        "-w",
        "-DPOINTS=4",
        "-I",
        kernels,
        "-o",
        tmp_path / "strict",
        *["-static"] * len(emulator),
    ]
    subprocess.run([compiler, *flags, source, "-lm"], check=True, capture_output=True)
    assert subprocess.run([*emulator, tmp_path / "strict"]).returncode == 0
