"""The command line. It imports little until a command is known, so that `--help` is quick."""

import sys

from caffe_fem.cli.arguments import parse
from caffe_fem.runs.launcher import limit_threads


def main(arguments: list[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    limit_threads()
    options = parse(sys.argv[1:] if arguments is None else arguments)
    from caffe_fem.cli.supervision import supervised

    return supervised(options)
