"""The order in which cells are solved: downstream, and pipelined from rank to rank.

Each rank works through rounds of cells and sends what it has finished. It waits only for cells
that lie upstream of its next round, so one sweep carries the ice across any number of ranks.
"""

import heapq
from collections import defaultdict, deque
from collections.abc import Callable, Iterable

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from caffe_fem.parameters.fields import Array
from caffe_fem.transport.advection import Advection, Faces
from caffe_fem.transport.halo import Halo

_WEAK = 1e-3  # a smaller share of a cell's inflow is not worth waiting for
_PIPELINE_ROUNDS = 64
_WAITING = np.iinfo(np.int64).max


class Schedule:
    """Collective. Among cells that are ready, those of lowest `priority` go first.

    An `earlier` one on the same mesh saves the sorting, if the cells wait for the same neighbours.
    """

    rounds: list[NDArray[np.int32]]
    _round_of: NDArray

    def __init__(
        self, advection: Advection, halo: Halo, priority: Array, earlier: Iterable["Schedule"] = ()
    ) -> None:
        self.halo = halo
        inflow, neighbours = advection.inflow, advection.neighbours
        total = np.maximum(advection.own.sum(axis=(1, 2)), inflow.sum(axis=1))
        share = inflow / np.maximum(total, 1e-300)[:, None]
        strong = (share > _WEAK) & (inflow > advection.outflow)
        awaited = strong & ~advection.seams
        self._awaited: NDArray = awaited
        for other in earlier:
            is_like = not other.has_loops and np.array_equal(awaited, other._awaited)
            if halo.comm.allreduce(is_like, MPI.LAND):
                self.rounds, self._round_of = other.rounds, other._round_of
                break
        else:
            self.rounds, self._round_of = _plan(neighbours, awaited, share, priority, halo)

        owned = len(neighbours)
        self.order = np.concatenate(self.rounds)
        position = np.zeros(len(self._round_of), dtype=int)
        position[self.order] = np.arange(owned)
        fresh = np.where(
            neighbours < owned,
            position[neighbours] < position[:owned, None],
            awaited & (self._round_of[neighbours] < self._round_of[:owned, None]),
        )
        lagged = np.where(fresh, 0, share).sum(axis=1)
        squares, cells = halo.comm.allreduce(np.array([lagged @ lagged, owned]))
        self.lagged_share = (squares / cells) ** 0.5  # of the inflow, as a root mean square
        # The cells whose values from the last sweep close a loop of the flow.
        self.loop_ends = np.unique(neighbours[strong & ~fresh])
        self.has_loops: bool = halo.comm.allreduce(len(self.loop_ends) > 0, MPI.LOR)

        owner = np.full(len(self._round_of), -1)
        for rank, ghosts in halo.received.items():
            owner[ghosts] = rank
        self._needed: dict[int, set[tuple[int, int]]] = defaultdict(set)
        for cell, face in zip(*np.nonzero(fresh & (neighbours >= owned)), strict=True):
            ghost = neighbours[cell, face]
            self._needed[self._round_of[cell]].add((owner[ghost], self._round_of[ghost]))
        self._outgoing = self._by_round(halo.sent)
        self._incoming = self._by_round(halo.received)

    def _by_round(self, shared: dict[int, NDArray]) -> dict[int, list[tuple[int, NDArray]]]:
        messages = defaultdict(list)
        for rank, cells in shared.items():
            for number in np.unique(self._round_of[cells]):
                messages[number].append((rank, cells[self._round_of[cells] == number]))
        return dict(sorted(messages.items()))

    def run(self, solve: Callable[[NDArray[np.int32]], None], values: Array) -> None:
        """Call `solve` on each round of cells, keeping the ghosts of `values` up to date."""
        posted: dict[int, deque] = defaultdict(deque)
        for number, messages in self._incoming.items():
            for rank, cells in messages:
                posted[rank].append((number, cells, *self.halo.receive(values, len(cells), rank)))

        def take(rank: int, last_round: int) -> None:
            while posted[rank] and posted[rank][0][0] <= last_round:
                _, cells, buffer, request = posted[rank].popleft()
                request.Wait()
                values[cells] = buffer

        sends = []
        for number, cells in enumerate(self.rounds):
            for rank, their_round in self._needed.get(number, ()):
                take(rank, their_round)
            solve(cells)
            for rank, finished in self._outgoing.get(number, ()):
                sends.append(self.halo.send(values[finished], rank))
            MPI.Request.Testall(sends)  # large messages move only inside MPI calls
        for rank in list(posted):
            take(rank, _WAITING)
        MPI.Request.Waitall(sends)


def schedule_on(faces: Faces, advection: Advection) -> Schedule:
    """Collective."""
    schedule = Schedule(advection, faces.halo, faces.priority, faces.schedules)
    faces.schedules.appendleft(schedule)
    return schedule


def _plan(
    neighbours: NDArray, awaited: NDArray, share: Array, priority: Array, halo: Halo
) -> tuple[list[NDArray[np.int32]], NDArray]:
    """Kahn's topological sort, a batch of cells at a time on every rank."""
    owned = len(neighbours)
    round_of = halo.extended(np.full(owned, _WAITING))
    downstream: list[list[int]] = [[] for _ in round_of]
    for cell, source in zip(
        np.nonzero(awaited)[0].tolist(), neighbours[awaited].tolist(), strict=True
    ):
        downstream[source].append(cell)
    missing, keys = awaited.sum(axis=1).tolist(), priority.tolist()
    ready = sorted((keys[cell], cell) for cell in range(owned) if not missing[cell])

    def finish(source: int) -> None:
        for cell in downstream[source]:
            missing[cell] -= 1
            if missing[cell] == 0:
                heapq.heappush(ready, (keys[cell], cell))

    batch = owned if halo.comm.size == 1 else max(4, owned // _PIPELINE_ROUNDS)
    rounds: list[NDArray[np.int32]] = []
    left, cuts = owned, 1.0
    while True:
        cells: list[int] = []
        while ready and len(cells) < batch:
            cells.append(heapq.heappop(ready)[1])
            finish(cells[-1])
        left -= len(cells)
        round_of[cells] = len(rounds)
        rounds.append(np.array(cells, dtype=np.int32))
        halo.fill(round_of)
        for ghost in np.flatnonzero(round_of[owned:] == len(rounds) - 1).tolist():
            finish(owned + ghost)
        counts = np.array([left, len(ready)])
        halo.comm.Allreduce(MPI.IN_PLACE, counts)
        if counts[0] == 0:
            return rounds, round_of
        if counts[1] == 0:
            # A loop. Cut it where least is lagged; cut more each time, in case there are many.
            blocked = np.flatnonzero(round_of[:owned] == _WAITING)
            unknown = awaited[blocked] & (round_of[neighbours[blocked]] == _WAITING)
            lagged = np.sum(share[blocked] * unknown, axis=1)
            for cell in blocked[np.argsort(lagged, kind="stable")[: int(cuts)]].tolist():
                missing[cell] = 0
                heapq.heappush(ready, (keys[cell], cell))
            cuts *= 1.05
