"""Copying cell values from their owners to the ranks that hold them as ghosts."""

import numpy as np
from dolfinx.mesh import Mesh
from mpi4py import MPI
from numpy.typing import NDArray

from caffe_fem.parallel import Comm

HALO_TAG = 7301


class Halo:
    """For each neighbouring rank, the owned cells it needs and the ghosts it provides."""

    def __init__(self, comm: Comm, sent: dict[int, NDArray], received: dict[int, NDArray]) -> None:
        self.comm = comm
        self.sent = sent
        self.received = received
        self.bytes_sent = 0

    @classmethod
    def of(cls, mesh: Mesh) -> "Halo":
        cells = mesh.topology.index_map(mesh.topology.dim)
        ghosts = [np.flatnonzero(cells.owners == rank) for rank in range(mesh.comm.size)]
        wanted = mesh.comm.alltoall([cells.ghosts[chosen] for chosen in ghosts])
        first = cells.local_range[0]
        return cls(
            mesh.comm,
            {rank: numbers - first for rank, numbers in enumerate(wanted) if len(numbers)},
            {rank: cells.size_local + chosen for rank, chosen in enumerate(ghosts) if len(chosen)},
        )

    @classmethod
    def serial(cls) -> "Halo":
        return cls(MPI.COMM_SELF, {}, {})

    def send(self, values: NDArray, rank: int) -> MPI.Request:
        self.bytes_sent += values.nbytes
        return self.comm.Isend(np.ascontiguousarray(values), rank, HALO_TAG)

    def receive(self, like: NDArray, count: int, rank: int) -> tuple[NDArray, MPI.Request]:
        buffer = np.empty((count, *like.shape[1:]), like.dtype)
        return buffer, self.comm.Irecv(buffer, rank, HALO_TAG)

    def fill(self, values: NDArray) -> None:
        """Overwrite the ghost rows of an array with one row for each cell. Collective."""
        posted = [self.receive(values, len(cells), rank) for rank, cells in self.received.items()]
        sends = [self.send(values[cells], rank) for rank, cells in self.sent.items()]
        MPI.Request.Waitall([request for _, request in posted] + sends)
        for cells, (buffer, _) in zip(self.received.values(), posted, strict=True):
            values[cells] = buffer

    def extended(self, owned: NDArray) -> NDArray:
        """Append the ghost rows to an array over the owned cells. Collective."""
        ghosts = sum(map(len, self.received.values()))
        values = np.concatenate([owned, np.empty((ghosts, *owned.shape[1:]), owned.dtype)])
        self.fill(values)
        return values
