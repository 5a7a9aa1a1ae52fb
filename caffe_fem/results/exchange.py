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
