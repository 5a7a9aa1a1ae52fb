"""Sending rows to the ranks that should hold them."""

import numpy as np
from numpy.typing import NDArray

from caffe_fem.parallel import Comm


def send_rows(comm: Comm | None, ranks: NDArray, *arrays: NDArray) -> tuple[NDArray, ...]:
    """Send row i of each array to `ranks[i]`; return what arrives, by sender. Collective."""
    if comm is None or comm.size == 1:
        return arrays
    order = np.argsort(ranks, kind="stable")
    groups = np.split(order, np.searchsorted(ranks[order], np.arange(1, comm.size)))
    arrived = comm.alltoall([[array[rows] for array in arrays] for rows in groups])
    return tuple(np.concatenate(pieces) for pieces in zip(*arrived, strict=True))


def looked_up(comm: Comm | None, ids: NDArray, values: NDArray, wanted: NDArray) -> NDArray:
    """The row of `values` that any rank has under each `wanted` id, or -1. Collective.

    No rank sees more than its share.
    """
    rank, size = (0, 1) if comm is None else (comm.rank, comm.size)
    ids, values = send_rows(comm, ids % size, ids, values)
    places = np.arange(len(wanted))
    asked, askers, places = send_rows(comm, wanted % size, wanted, 0 * places + rank, places)
    order = np.append(np.argsort(ids), -1)
    rows = order[np.searchsorted(ids, asked, sorter=order[:-1])]
    is_known = np.append(ids, -1)[rows] == asked
    answers = np.full((len(asked), *values.shape[1:]), -1, values.dtype)
    answers[is_known] = values[rows[is_known]]
    places, answers = send_rows(comm, askers, places, answers)
    return answers[np.argsort(places)]
