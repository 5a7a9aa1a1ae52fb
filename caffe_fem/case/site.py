"""Where a case lies: its coordinate system, and what its mesh needs of a grid."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from pathlib import Path

from caffe_fem.case.keys import Document
from caffe_fem.inputs.crs import run_system
from caffe_fem.inputs.outlines import declared_crs
from caffe_fem.messages import about


class CaseSite:
    def __init__(self, document: Document) -> None:
        self._geometry = document.get("geometry", {})

    @cached_property
    def crs(self) -> str | None:
        declared = {}
        if "outline" in self._geometry:
            path = Path(self._geometry["outline"])
            with about("geometry.outline"):
                if system := declared_crs(path):
                    declared[path.name] = system
        with about("geometry.crs"):
            return run_system(self._geometry.get("crs"), declared)


_BEING_READ: ContextVar[CaseSite | None] = ContextVar("site", default=None)


@contextmanager
def reading(document: Document) -> Iterator[CaseSite]:
    """While a case is built, all of its fields share one site."""
    token = _BEING_READ.set(site := CaseSite(document))
    try:
        yield site
    finally:
        _BEING_READ.reset(token)


def site_of(document: Document) -> CaseSite:
    return _BEING_READ.get() or CaseSite(document)
