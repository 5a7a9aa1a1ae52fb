"""Notes, and the wording that messages about users' input share."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from difflib import get_close_matches

from caffe_fem.errors import InputError
from caffe_fem.parallel import Comm

LOG = logging.getLogger("caffe_fem")


def note(text: str, comm: Comm | None = None) -> None:
    """Tell the user of a doubt. Where all ranks of `comm` have it, only the first speaks."""
    if comm is None or comm.rank == 0:
        LOG.warning(text)


def quoted(value: object, longest: int = 60) -> str:
    """A user's value, short and free of control characters."""
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= longest else text[: longest - 3] + "..."


def listed(words: Iterable[str], joint: str = "and") -> str:
    *first, last = list(words) or ["none"]
    return f"{', '.join(first)} {joint} {last}" if first else last


def nearest(word: str, names: Iterable[str], cutoff: float = 0.6) -> str | None:
    spelling = {name.lower(): name for name in names}
    close = get_close_matches(word.lower()[:100], spelling, n=1, cutoff=cutoff)
    return spelling[close[0]] if close else None


@contextmanager
def about(subject: object) -> Iterator[None]:
    """Start the message of any InputError with its subject, unless it does so already."""
    try:
        yield
    except InputError as error:
        if subject and not str(error).startswith((f"{subject}:", f"{subject},", f"{subject} ")):
            error.args = (f"{subject}: {error}",)
        raise


@contextmanager
def collected_notes(notes: list[str], *, shown: bool = True) -> Iterator[None]:
    """Add each note to the list, and let it through to the log only the first time."""

    def is_new(record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return shown
        if (text := record.getMessage()) in notes:
            return False
        notes.append(text)
        return shown

    LOG.addFilter(is_new)
    try:
        yield
    finally:
        LOG.removeFilter(is_new)


@contextmanager
def _before_any_list(sieve: Callable[[logging.LogRecord], bool]) -> Iterator[None]:
    LOG.filters.insert(0, sieve)
    try:
        yield
    finally:
        LOG.filters.remove(sieve)


def silenced() -> AbstractContextManager[None]:
    """Drop all notes."""
    return _before_any_list(lambda record: False)


def notes_about(subject: object) -> AbstractContextManager[None]:
    """Start each note with its subject, if there is one and the note does not do so already."""

    def headed(record: logging.LogRecord) -> bool:
        if subject and not (text := record.getMessage()).startswith(f"{subject}:"):
            record.msg, record.args = f"{subject}: {text}", ()
        return True

    return _before_any_list(headed)


def gather_notes(notes: list[str], comm: Comm) -> None:
    """Let the first rank tell what only others have noted. Collective."""
    for others in comm.gather(notes if comm.rank else []) or ():
        for text in others:
            note(text)
