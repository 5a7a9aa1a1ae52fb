"""What a key asks of a file, and what it gets."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from caffe_fem.parameters.fields import Array, Variables


@dataclass(frozen=True)
class Extent:
    """The rectangle around a mesh, along the run's x and y."""

    low: Array
    high: Array
    spacing: Array  # between the mesh's nodes; 0 along an axis where nothing may be averaged


class Site(Protocol):
    """Finding these out may mean reading other files, so only maps ask for them."""

    @property
    def crs(self) -> str | None: ...

    @property
    def extent(self) -> Extent: ...


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """The keys beside `file`."""

    column: int | str | None = None
    variable: str | None = None
    record: int | str | None = None
    unit: str = ""
    crs: str | None = None
    no_data: float | None = None
    average: bool = True


@dataclass(frozen=True, kw_only=True)
class Request:
    key: str
    path: Path
    options: FileOptions
    quantity: str  # what the values stand for, as in "bed"; "" if the case does not say
    is_over_flat_bed: bool  # a surface over a bed at 0, which is the thickness as well
    unit: str | None  # None: whichever of the project's units fits
    density: float  # of the ice
    variables: tuple[str, ...]  # that the key may depend on in this case
    site: Site
    x: tuple[float, float] | None  # the mesh's extent, if the case gives it
    span: tuple[float, float] | None  # the run's first and last time

    @property
    def source(self) -> str:
        return f"{self.key}: {self.path.name}"


@dataclass(frozen=True, eq=False)
class Lookup:
    """A file's values as a field."""

    sample: Callable[[Variables], Array]
    names: tuple[str, ...]  # of the variables that it reads
    times: tuple[float, ...] = ()  # of its rows
    axes: str | None = None  # the system along whose axes a vector would lie, if not the run's
    averaged: bool = False
    window_digest: str | None = None  # of the part read, for a file too large to hash
