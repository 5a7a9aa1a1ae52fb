"""The command line, with one function made to fail on some ranks.

Usage: faulty.py MODULE:FUNCTION RANKS FAULT COMMAND...
"""

import errno
import importlib
import os
import sys

from caffe_fem.cli import main, supervision
from caffe_fem.errors import SolverError
from caffe_fem.runs.launcher import launched, world

FAULTS = {
    "bug": RuntimeError("injected"),
    "full": OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)),
    "diverged": SolverError("injected"),
}


def fail(*arguments, **options):
    raise FAULTS[fault]


if __name__ == "__main__":
    target, ranks, fault, *command = sys.argv[1:]
    module, names = target.split(":")
    *path, name = names.split(".")
    world()
    owner = importlib.import_module(f"caffe_fem.{module}")
    for part in path:
        owner = getattr(owner, part)
    assert hasattr(owner, name)
    if str((launched() or [0])[0]) in ranks:
        setattr(owner, name, fail)
    supervision._PATIENCE = 1.0
    sys.exit(main(command))
