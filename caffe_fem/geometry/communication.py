"""What ranks share: a communicator that outlives the meshes, and sums over DOLFINx's index maps."""

import atexit
import sys
import time
from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from caffe_fem.meshing.reference import Indices
from caffe_fem.parallel import Comm
from caffe_fem.parameters.fields import Array

_LASTING: list[Comm] = []


def lasting_copy(comm: Comm) -> Comm:
    """One communicator for these ranks, however many meshes they make. Collective.

    In parallel, PETSc frees an object only when asked to on its communicator, and a mesh's own
    communicator is gone by then.
    """
    kept = next((kept for kept in _LASTING if kept.Compare(comm) == MPI.CONGRUENT), None)
    if kept is None:
        _LASTING.append(kept := comm.Dup())
    free_dropped_solvers(kept)
    return kept


@atexit.register
def _end_all_ranks_after_an_exception() -> None:
    """`python -m mpi4py` promises this, but PETSc's clean-up comes first, and waits for them."""
    if hasattr(sys, "last_value") and "mpi4py.run" in sys.modules and MPI.COMM_WORLD.size > 1:
        sys.stdout.flush()
        time.sleep(0.5)  # or the launcher may drop the end of the traceback
        MPI.COMM_WORLD.Abort(1)


def free_dropped_solvers(comm: Comm) -> None:
    """Collective."""
    PETSc.garbage_cleanup(comm)


class Sums:
    """Adds up all ranks' values by their indices in one map, ghosts included. Collective."""

    def __init__(self, index_map: Any) -> None:
        self._map = index_map
        self._vectors: dict[int, Any] = {}  # kept, as each sets up communicators of its own

    def total(self, indices: Indices, values: Array) -> Array:
        """`values` has the shape of `indices`, and may have more axes."""
        shape = values.shape[indices.ndim :]
        width = int(np.prod(shape))
        if width not in self._vectors:
            self._vectors[width] = dolfinx.la.vector(self._map, width)
        vector = self._vectors[width]
        places = indices.reshape(-1, 1).astype(np.int64) * width + np.arange(width)
        vector.array[:] = np.bincount(places.ravel(), values.ravel(), len(vector.array))
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        vector.scatter_forward()
        return vector.array.reshape(len(vector.array) // width, *shape).copy()

    def counted(self, indices: Indices, values: Array) -> tuple[Array, Array]:
        """The `total` of one number for each index, and how many went into it."""
        totals, counts = self.total(indices, np.stack([values, np.ones(values.shape)], axis=-1)).T
        return totals, counts
