"""What the launcher says about this process, and MPI for the runs that need it."""

import os
import sys

from caffe_fem.errors import InputError
from caffe_fem.messages import note
from caffe_fem.parallel import Comm

INSTALL_SOLVER = (
    'install it with `pip install "caffe-fem[solver]"` (Python 3.12 or newer, on x86-64 Linux), '
    "or use conda-forge's fenics-dolfinx=0.11"
)
# Each mpiexec's variables for the rank and the number of ranks. Open MPI's come first, as a
# scheduler may have left a PMI_SIZE of 1 behind.
_MPIEXEC = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
)
_SRUN = "`srun --mpi=pmix` for Open MPI or `srun --mpi=pmi2` for MPICH"
# MPICH's ranks spin while they wait. With these they soon offer their core to the others.
PATIENT_RANKS = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "300",
}


def launched() -> tuple[int, int] | None:
    """This process's rank and the number of ranks, if an mpiexec started it. Needs no MPI."""
    for names in _MPIEXEC:
        rank, size = (os.environ.get(name, "") for name in names)
        # Slurm sets PMI's variables too, even in a task farm; MPICH's own launcher adds another.
        is_slurms = names[0] == "PMI_RANK" and slurm_tasks() and "MPI_LOCALNRANKS" not in os.environ
        if rank.isdecimal() and size.isdecimal() and not is_slurms:
            return int(rank), int(size)
    return None


def rank_and_size() -> tuple[int, int]:
    return launched() or (0, 1)


def slurm_tasks() -> int:
    """In this step. Only MPI can tell whether they are one job, or each has work of its own."""
    count = os.environ.get("SLURM_STEP_NUM_TASKS", "")
    return int(count) if count.isdecimal() else 0


def is_mpiexecs_command() -> bool:
    """Rather than one line of a script that it started, whose ranks may each go their own way."""
    return launched() is not None and hasattr(os, "getpgrp") and os.getpgrp() == os.getpid()


def joined_world(is_collective: bool) -> Comm | None:
    """All ranks, if this command may be one of several that belong together."""
    has_others = (launched() or (0, slurm_tasks()))[1] > 1
    everyone = world() if has_others and (is_collective or is_mpiexecs_command()) else None
    return everyone if everyone is not None and everyone.size > 1 else None


def limit_threads() -> None:
    """Ranks already fill the cores, and our matrices are too small for threads to pay."""
    count = os.environ.setdefault("OMP_NUM_THREADS", "1")
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, count)
    neighbours = os.environ.get("MPI_LOCALNRANKS", "")
    if neighbours.isdecimal() and int(neighbours) > (os.cpu_count() or 1):
        for name, value in PATIENT_RANKS.items():
            os.environ.setdefault(name, value)


def world() -> Comm | None:
    """All ranks, or None where MPI is not installed."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):  # mpi4py without a library to load
        return None
    return MPI.COMM_WORLD


def solver_communicator(comm: Comm | None) -> Comm:
    """Load the flow solver's libraries, or say how to get them."""
    everyone: Comm = world()  # DOLFINx does not load where there is none
    try:
        import dolfinx  # noqa: F401
        from petsc4py import PETSc  # noqa: F401  (it takes over signals, so load it before we do)
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"a flow run needs the solver, DOLFINx and MPI ({error}); {INSTALL_SOLVER}"
        ) from None
    if comm is None and everyone.size == 1 and (size := rank_and_size()[1]) > 1:
        beside = os.path.join(os.path.dirname(sys.executable), "mpiexec")
        ours = beside if os.path.exists(beside) else "the mpiexec of the MPI that DOLFINx uses"
        raise InputError(
            f"the launcher started {size} processes that cannot see each other, so it belongs to "
            f"another MPI; use {ours}"
        )
    if comm is None and everyone.size == 1 and not launched() and slurm_tasks() > 1:
        note(
            f"This is one of {slurm_tasks()} Slurm tasks, and runs by itself. If they were to "
            f"share one run, start them with {_SRUN}."
        )
    return everyone if comm is None else comm
