"""Check an installation by using it. Each trial has a process of its own, as it may crash."""

import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Literal

from caffe_fem import __version__
from caffe_fem.cache import cache_directory
from caffe_fem.runs.launcher import INSTALL_SOLVER, rank_and_size

_PATIENCE = 120  # s, for one trial

_LIBRARIES = """
import matplotlib, numpy, pydantic_core, rich, scipy, tomli_w
print(", ".join(f"{m.__name__} {m.__version__}" for m in (numpy, scipy, matplotlib)))
"""
_SOLVER = """
from mpi4py import MPI
import dolfinx, numpy
from petsc4py import PETSc
assert dolfinx.__version__.startswith("0.11"), f"DOLFINx is {dolfinx.__version__}, not 0.11"
assert PETSc.ScalarType == numpy.float64, "PETSc is not built for real numbers of 64 bits"
assert PETSc.Sys.hasExternalPackage("mumps"), "PETSc is built without MUMPS"
print(f"DOLFINx {dolfinx.__version__}, with MUMPS and {MPI.get_vendor()[0]}")
"""
_COMPILER = """
from mpi4py import MPI
import dolfinx, os, tempfile, ufl
from caffe_fem.dolfinx_internals import compile_form
mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 2)
with tempfile.TemporaryDirectory() as os.environ["CAFFE_FEM_CACHE"]:
    length = compile_form(1 * ufl.dx(mesh), mesh.comm)
assert abs(dolfinx.fem.assemble_scalar(length) - 1) < 1e-12, "a compiled form is wrong"
print("compiles and assembles a form")
"""
_RANKS = """
from mpi4py import MPI
assert MPI.COMM_WORLD.allreduce(1) == 2, "its two processes do not see each other"
print("starts two ranks that see each other")
"""
_GMSH = "import gmsh; gmsh.initialize(); gmsh.finalize(); print(gmsh.__version__)"
_RASTERS = "import netCDF4, rasterio; print('rasterio and netCDF4')"


@dataclass(frozen=True)
class Finding:
    subject: str
    verdict: Literal["ok", "absent", "broken"]  # only optional parts can be absent
    detail: str
    cure: str = ""


def doctor() -> list[Finding]:
    """Try each part of the installation."""
    return list(examine())


def examine() -> Iterator[Finding]:
    python = ".".join(map(str, sys.version_info[:3]))
    yield Finding("caffe-fem", "ok", f"{__version__}, on Python {python} ({sys.executable})")
    yield _tried("libraries", _LIBRARIES, "Run `pip install --force-reinstall caffe-fem`.")
    yield _cache()
    if find_spec("rasterio") and find_spec("netCDF4"):
        yield _tried("rasters", _RASTERS, "Run `pip install --force-reinstall rasterio netCDF4`.")
    else:
        cure = 'Run `pip install "caffe-fem[gis]"`.'
        yield Finding("rasters", "absent", "needed only for GeoTIFF and NetCDF files", cure)
    if not find_spec("dolfinx"):
        yield Finding(
            "solver", "absent", "needed only for flow runs", f"To run them, {INSTALL_SOLVER}."
        )
        return
    yield (solver := _tried("solver", _SOLVER, f"In a new environment, {INSTALL_SOLVER}."))
    if solver.verdict == "ok":
        cure = "Install a C compiler, as with `apt install gcc libc6-dev`, or name it in CC."
        yield _tried("compiler", _COMPILER, cure)
        yield _launcher()
    if find_spec("gmsh"):
        libraries = "libglu1-mesa libgl1 libxcursor1 libxinerama1 libxft2 libxrender1"
        yield _tried("gmsh", _GMSH, f"Install its libraries, as with `apt install {libraries}`.")
    else:
        yield Finding(
            "gmsh", "absent", "needed for outlines and mesh files", "Run `pip install gmsh`."
        )


def _cache() -> Finding:
    cure = "Set CAFFE_FEM_CACHE to a folder that you can write to, with room to spare."
    try:
        folder = cache_directory()
        free = shutil.disk_usage(folder).free
    except OSError as error:
        return Finding("cache", "broken", str(error), cure)
    if free < 50e6:
        return Finding("cache", "broken", f"{folder} has {free / 1e6:.0f} MB free", cure)
    return Finding("cache", "ok", str(folder))


def _launcher() -> Finding:
    if (size := rank_and_size()[1]) > 1:
        return Finding(
            "mpiexec", "ok", f"started {size} processes; run `doctor` without it to try it"
        )
    on_path = shutil.which("mpiexec")
    program = shutil.which("mpiexec", path=Path(sys.executable).parent) or on_path
    cure = "Put the mpiexec of the MPI that DOLFINx was built with first on PATH."
    if program is None:
        return Finding("mpiexec", "absent", "needed only for several ranks", cure)
    found = _tried("mpiexec", _RANKS, cure, (program, "-n", "2"))
    advice = found.cure
    if found.verdict == "ok" and not (on_path and os.path.samefile(on_path, program)):
        advice = "It is not the first on PATH: call it by this name, or activate its environment."
    return Finding("mpiexec", found.verdict, f"{program} {found.detail}", advice)


def _tried(subject: str, script: str, cure: str, launcher: tuple[str, ...] = ()) -> Finding:
    # A trial must not join the MPI job that we may be part of.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("PMI", "OMPI_COMM"))}
    try:
        trial = subprocess.Popen(
            [*launcher, sys.executable, "-c", script],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            env=environment,
            start_new_session=True,
        )
    except OSError as error:
        return Finding(subject, "broken", f"does not start: {error.strerror}", cure)
    try:
        output, errors = trial.communicate(timeout=_PATIENCE)
    except subprocess.TimeoutExpired:
        return Finding(subject, "broken", f"gave no answer in {_PATIENCE} s", cure)
    finally:
        if trial.poll() is None:
            os.killpg(trial.pid, signal.SIGKILL)
            trial.wait()
    if trial.returncode:
        last = errors.strip().rpartition("\n")[2] or f"exit status {trial.returncode}"
        return Finding(subject, "broken", f"fails: {last}", cure)
    return Finding(subject, "ok", output.strip().rpartition("\n")[2])
