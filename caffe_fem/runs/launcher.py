"""What the launcher says about this process, and MPI for the runs that need it."""

import os
import sys

from caffe_fem.errors import InputError
from caffe_fem.parallel import Comm

INSTALL_SOLVER = (
    'install it with `pip install "caffe-fem[solver]"` (Python 3.12 or newer, on x86-64 Linux), '
    "or use conda-forge's fenics-dolfinx=0.11"
)
# Each launcher's variables for the rank and the number of ranks: Hydra, Open MPI, MVAPICH, srun.
_LAUNCHERS = (
    ("PMI_RANK", "PMI_SIZE"),
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)


def launched() -> tuple[int, int]:
    """This process's rank and the number of ranks, without importing MPI."""
    for names in _LAUNCHERS:
        rank, size = (os.environ.get(name, "") for name in names)
        if rank.isdecimal() and size.isdecimal():
            return int(rank), int(size)
    return 0, 1


def limit_threads() -> None:
    """Ranks already fill the cores, and our matrices are too small for threads to pay."""
    count = os.environ.setdefault("OMP_NUM_THREADS", "1")
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, count)
    # MPICH's ranks spin while they wait, which starves the others where they outnumber the cores.
    neighbours = os.environ.get("MPI_LOCALNRANKS", "")
    if neighbours.isdecimal() and int(neighbours) > (os.cpu_count() or 1):
        os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
        os.environ.setdefault("MPIR_CVAR_POLLS_BEFORE_YIELD", "10")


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
    if comm is None and everyone.size == 1 and (size := launched()[1]) > 1:
        beside = os.path.join(os.path.dirname(sys.executable), "mpiexec")
        ours = beside if os.path.exists(beside) else "the mpiexec of the MPI that DOLFINx uses"
        raise InputError(
            f"the launcher started {size} processes that cannot see each other, so it belongs to "
            f"another MPI; use {ours}, or `srun --mpi=pmi2`"
        )
    return everyone if comm is None else comm
