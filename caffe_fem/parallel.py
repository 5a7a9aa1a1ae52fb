"""Failing together. Nothing here imports MPI, so serial models can use it too."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from typing import Any

from caffe_fem.errors import CaffeError

Comm = Any  # mpi4py.MPI.Comm
_BRIEF = 0.02  # seconds


@contextmanager
def together(comm: Comm | None) -> Iterator[None]:
    """Run rank-local work; if it fails on any rank, raise that one error on every rank.

    Collective. The block itself must hold no collective call, as a failing rank would skip it.
    """
    if comm is None or comm.size == 1:
        yield
        return
    error: Exception | None = None
    try:
        yield
    except Exception as raised:
        error = raised
    own, failed = bytes([error is not None]), bytearray(comm.size)
    request = comm.Iallgather(own, failed)
    try:
        completes(request)
    finally:
        request.Wait()  # after Ctrl-C too, as MPI may still write to the buffer
    if (first := failed.find(True)) < 0:
        return
    portable = error
    if error is not None and not isinstance(error, CaffeError | OSError):
        portable = CaffeError(f"rank {comm.rank} failed: {type(error).__name__}: {error}")
    shared = comm.bcast(portable, root=first)
    shared.on_every_rank = True
    raise shared from (None if shared is error else error)


def completes(request: Any, patience: float = inf) -> bool:
    """Wait for an MPI request. MPI itself would fill a core while another rank draws or meshes."""
    start = time.monotonic()
    while not request.Test():
        if (waited := time.monotonic() - start) > patience:
            return False
        if waited > _BRIEF:
            time.sleep(_BRIEF / 20)
    return True


def on_every_rank(error: BaseException) -> bool:
    """Whether `together` has raised this error on all ranks."""
    return getattr(error, "on_every_rank", False)
