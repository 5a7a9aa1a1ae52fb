"""Failing together. Nothing here imports MPI, so serial models can use it too."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from caffe_fem.errors import CaffeError

Comm = Any  # mpi4py.MPI.Comm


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
    first = comm.allreduce(comm.size if error is None else comm.rank, op=min)
    if first == comm.size:
        return
    portable = error
    if error is not None and not isinstance(error, CaffeError | OSError):
        portable = CaffeError(f"rank {comm.rank} failed: {type(error).__name__}: {error}")
    shared = comm.bcast(portable, root=first)
    shared.on_every_rank = True
    raise shared from (None if shared is error else error)


def on_every_rank(error: BaseException) -> bool:
    """Whether `together` has raised this error on all ranks."""
    return getattr(error, "on_every_rank", False)
