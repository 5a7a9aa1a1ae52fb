"""End every rank with the same status and one message, whatever went wrong on whichever."""

import argparse
import gc
import os
import signal
import sys
import time
import traceback
from contextlib import suppress
from typing import NamedTuple, NoReturn

from caffe_fem.cli import commands
from caffe_fem.cli.console import Console, printable
from caffe_fem.errors import CaffeError, InputError
from caffe_fem.parallel import Comm, completes, on_every_rank, together
from caffe_fem.runs.launcher import joined_world
from caffe_fem.runs.signals import SIGNALS, handled_by

_BROKEN_PIPE = 141  # as from SIGPIPE, which Windows lacks
_PATIENCE = 3.0  # s that a failed rank waits for the others to fail too


class _Ending(NamedTuple):
    status: int
    message: str = ""
    shared: bool = False  # every rank is known to be ending


class _Stopped(KeyboardInterrupt):
    """A signal came outside a flow's loop, where there is nothing to save."""


def supervised(options: argparse.Namespace) -> int:
    """Run a command on this rank, and return its exit status."""
    gc.set_threshold(50_000, 20, 20)  # imports make many objects and no garbage
    comm = joined_world(options.command in commands.COLLECTIVE)
    rank = 0 if comm is None else comm.rank
    # Failed ranks meet apart from the messages that the others may be stuck in.
    alarm = None if comm is None else comm.Dup()
    with handled_by(_stop):
        ending = _attempt(options, Console(speaks=rank == 0), comm)
        if alarm is not None:
            ending = _agreed(alarm, ending)
        if rank == 0:
            _report(ending)
    gc.freeze()  # nothing is worth collecting on the way out
    return ending.status


def _attempt(options: argparse.Namespace, console: Console, comm: Comm | None) -> _Ending:
    try:
        with console:
            if comm is not None:
                _require_one_command(options, comm)
                if comm.rank > 0 and options.command not in commands.COLLECTIVE:
                    return _Ending(0)  # it waits for the first rank, and takes its status
            return _Ending(getattr(commands, options.command)(options, console, comm))
    except (Exception, KeyboardInterrupt) as error:
        return _Ending(*_described(error, comm), on_every_rank(error))
    finally:
        _ignore_signals()  # this rank only waits now, for those that have heard the signal too


def _require_one_command(options: argparse.Namespace, comm: Comm) -> None:
    """The same words in another working folder are another command."""
    paths = [getattr(options, name, None) for name in ("case", "folder", "file")]
    paths += [getattr(options, "output", None) or "output", *getattr(options, "cases", ())]
    mine = vars(options), [os.path.abspath(path) for path in paths if path]
    others = comm.allgather(mine)
    with together(comm):
        if any(other != mine for other in others):
            raise InputError(
                "the ranks of one MPI job were given different commands or folders; launch each "
                "by itself, or under Slurm with `srun --mpi=none`"
            )


def _stop(number: int, frame: object) -> NoReturn:
    _ignore_signals()
    raise _Stopped(number)


def _ignore_signals() -> None:
    for number in SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def _described(error: BaseException, comm: Comm | None) -> tuple[int, str]:
    if os.environ.get("CAFFE_FEM_TRACEBACK"):
        traceback.print_exception(error)
    if isinstance(error, CaffeError):
        return error.exit_status, str(error)
    if isinstance(error, KeyboardInterrupt):
        number = error.args[0] if isinstance(error, _Stopped) else signal.SIGINT
        return 128 + number, f"stopped by {signal.Signals(number).name}"
    if isinstance(error, BrokenPipeError):  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE, ""
    where = "" if comm is None or on_every_rank(error) else f" on rank {comm.rank}"
    if isinstance(error, MemoryError):
        return 1, f"out of memory{where}; use fewer cells, a lower fabric.refinement or more nodes"
    if isinstance(error, OSError) and error.strerror:
        name = f"{error.filename}: " if error.filename else ""
        return 1, f"{name}{error.strerror}{where}; check the disk's space, quota and permissions"
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return 1, (
        f"unexpected {type(error).__name__}{where}, at {os.path.basename(frame.filename)}:"
        f"{frame.lineno}: {error}. Please report it, with the traceback that "
        "CAFFE_FEM_TRACEBACK=1 prints"
    )


def _report(ending: _Ending) -> None:
    if ending.message:
        with suppress(OSError):
            print(f"error: {printable(ending.message)}", file=sys.stderr, flush=True)


def _agreed(alarm: Comm, mine: _Ending) -> _Ending:
    """Wait for the other ranks. If one has failed and they do not come, end them."""
    patience = _PATIENCE * (20 if mine.shared else 1) if mine.message else float("inf")
    arrival = alarm.Ibarrier()
    if not completes(arrival, patience):
        # Tell the higher ranks, so that only the lowest of those that failed speaks.
        sent = [alarm.isend(None, dest=rank) for rank in range(alarm.rank + 1, alarm.size)]
        if not completes(arrival, _PATIENCE / 3):
            if alarm.iprobe():
                time.sleep(10 * _PATIENCE)  # that rank is about to end us
            _abort(alarm, mine)
        del sent
    endings = alarm.allgather(mine)
    return max(endings, key=lambda ending: (bool(ending.message), bool(ending.status)))


def _abort(alarm: Comm, ending: _Ending) -> None:
    _report(ending)
    time.sleep(0.3)  # for the launcher to pass the message on
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI would add its own
    alarm.Abort(ending.status)
