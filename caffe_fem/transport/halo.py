"""Copying cell values from their owners to the ranks that hold them as ghosts."""

import numpy as np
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
        self.ghosts = sum(map(len, received.values()))
        self.bytes_sent = 0

    @classmethod
    def across(cls, comm: Comm, behind: NDArray) -> tuple["Halo", NDArray[np.int32]]:
        """From the global numbers of the cells behind (owned cells, faces), or -1, to the halo and
        those cells' rows. It is found from the faces, as a script's mesh may have no ghosts."""
        starts = np.cumsum([0, *comm.allgather(len(behind))])
        owners = np.searchsorted(starts, behind, side="right") - 1
        is_foreign = (behind >= 0) & (owners != comm.rank)
        ghosts, which = np.unique(behind[is_foreign], return_inverse=True)
        rows = np.where(behind < 0, -1, behind - starts[comm.rank])
        rows[is_foreign] = len(behind) + which
        bounds = len(behind) + np.searchsorted(ghosts, starts)
        ranks = np.unique(owners[is_foreign]).tolist()
        sent = {rank: np.flatnonzero((owners == rank).any(axis=1)) for rank in ranks}
        received = {rank: np.arange(bounds[rank], bounds[rank + 1]) for rank in ranks}
        return cls(comm, sent, received), rows.astype(np.int32)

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
        values = np.empty((len(owned) + self.ghosts, *owned.shape[1:]), owned.dtype)
        values[: len(owned)] = owned
        self.fill(values)
        return values
