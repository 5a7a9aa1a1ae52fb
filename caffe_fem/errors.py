"""The failures that caffe-fem reports in one message, without a traceback."""


class CaffeError(Exception):
    """A failure whose message tells the user all they need."""

    exit_status = 1


class InputError(CaffeError, ValueError):
    """Bad input. The message names the file, the key or line, and the cure."""

    exit_status = 2


class SolverError(CaffeError):
    """A solve broke down. The message says where, and what to try."""

    exit_status = 3
