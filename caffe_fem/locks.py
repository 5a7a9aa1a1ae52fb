"""Locks on files that the kernel releases when their process ends."""

import errno


def lock_file(descriptor: int, wait: bool) -> None:
    """Raises BlockingIOError if another holds it, and another OSError where there are no locks."""
    try:
        import fcntl
    except ImportError:
        raise OSError(errno.ENOSYS, "Windows has no flock") from None
    fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
