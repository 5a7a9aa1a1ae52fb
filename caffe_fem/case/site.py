"""Where a case lies: its coordinate system, and what its mesh needs of a grid."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from caffe_fem.case.keys import Document
from caffe_fem.errors import InputError
from caffe_fem.inputs.child_process import children_kept
from caffe_fem.inputs.crs import note_stretch, run_system
from caffe_fem.inputs.grids import declared_system
from caffe_fem.inputs.outlines import declared_crs, read_outline
from caffe_fem.inputs.request import Extent, FileOptions, Lookup, Request
from caffe_fem.messages import about, silenced
from caffe_fem.parameters.fields import Array

_NODES_IN_A_CELL = 2  # along each side, as cells are of degree 2


class CaseSite:
    def __init__(self, document: Document) -> None:
        self._document, self._geometry = document, document.get("geometry", {})
        self.lookups: list[tuple[Request, Lookup]] = []  # what fields have read so far

    @cached_property
    def crs(self) -> str | None:
        declared = {}
        if "crs" not in self._geometry and {"y", "outline", "mesh"} & self._geometry.keys():
            declared = self._declared_systems()
        with about("geometry.crs"):
            return run_system(self._geometry.get("crs"), declared)

    def _declared_systems(self) -> dict[str, str]:
        found: dict[str, str | None] = {}
        if "outline" in self._geometry:
            with about("geometry.outline"):
                found[self._geometry["outline"]] = declared_crs(Path(self._geometry["outline"]))
        for name, given in files_of_fields(self._document):
            with about(name):
                system = declared_system(
                    Path(given["file"]), options_of(given), self.quantity(name)
                )
            found[given["file"]] = found.get(given["file"]) or system
        return {file: system for file, system in found.items() if system}

    def quantity(self, name: str) -> str:
        """What a key's values stand for."""
        last = "" if name.startswith("tables.") else name.rpartition(".")[2]
        if last.startswith("value["):
            count = len(self._document["boundaries"][name[len("boundaries.") : -9]]["value"])
            return ("vx", "vy", "vz")[int(last[6]) - 1] if count == 3 else "speed"
        return last

    def is_over_flat_bed(self, name: str) -> bool:
        return name == "geometry.surface" and self._geometry.get("bed") == 0

    @cached_property
    def outline(self) -> list[Array]:
        """Its outer ring, and then those of its nunataks."""
        path, crs = Path(self._geometry["outline"]), self.crs
        with about("geometry.outline"):
            return read_outline(path, crs, self._geometry.get("feature"))

    @cached_property
    def extent(self) -> Extent:
        geometry = self._geometry
        if "mesh" in geometry:
            return self._extent_of_mesh()
        if "outline" in geometry:
            corners, sizes = self.outline[0], np.full(2, geometry["cell_size"])
        else:
            corners = np.array([geometry["x"], geometry["y"]]).T
            sizes = np.ptp(corners, axis=0) / geometry["cells"][:2]
            # An average would reach past the ends, or stop short of them, and no longer repeat.
            sizes *= [axis not in geometry["periodic"] for axis in "xy"]
        return Extent(corners.min(axis=0), corners.max(axis=0), sizes / _NODES_IN_A_CELL)

    def _extent_of_mesh(self) -> Extent:
        """Each rank reads the mesh for itself here, so all get the same window."""
        from caffe_fem.meshing.gmsh_cells import read_cells

        geometry = self._geometry
        is_footprint = "cells" in geometry
        with about("geometry.mesh"), silenced():
            cells = read_cells(
                Path(geometry["mesh"]), geometry.get("size_factor", 1.0), is_footprint
            )
        if cells.cell_name in ("triangle", "quadrilateral") and not is_footprint:
            raise InputError("it covers x and y, but the mesh is 2-D; give a table of x and value")
        places = cells.nodes[..., :2]
        # The finer cells set it, as they are where the detail is wanted.
        size = np.quantile(np.ptp(places, axis=1).min(axis=1), 0.1)
        low, high = places.min(axis=(0, 1)), places.max(axis=(0, 1))
        return Extent(low, high, np.full(2, size / _NODES_IN_A_CELL))

    def window_digests(self) -> dict[str, str]:
        """By file, for those that are known by the part read, as hashing them would take long."""
        digests: dict[str, list[str]] = {}
        for request, lookup in self.lookups:
            digests.setdefault(str(request.path), []).append(lookup.window_digest or "")
        return {path: " ".join(sorted(each)) for path, each in digests.items() if all(each)}

    def averaged_keys(self) -> tuple[str, ...]:
        return tuple(sorted({request.key for request, lookup in self.lookups if lookup.averaged}))

    def note_stretch(self) -> None:
        is_at_hand = {"y", "outline"} & self._geometry.keys() or "extent" in vars(self)
        if self.crs and is_at_hand:
            note_stretch(self.crs, (self.extent.low + self.extent.high) / 2)


def options_of(given: Document) -> FileOptions:
    return FileOptions(**{name: value for name, value in given.items() if name != "file"})


def files_of_fields(value: Any, name: str = "") -> Iterator[tuple[str, Document]]:
    if isinstance(value, list):
        for number, item in enumerate(value, 1):
            yield from files_of_fields(item, f"{name}[{number}]")
    elif isinstance(value, dict) and name not in ("solver", "output"):
        if "." in name and isinstance(value.get("file"), str):
            yield name, value
        for key, item in value.items():
            yield from files_of_fields(item, f"{name}.{key}".removeprefix("."))


_BEING_READ: ContextVar[CaseSite | None] = ContextVar("site", default=None)


@contextmanager
def reading(document: Document) -> Iterator[CaseSite]:
    """While a case is built, all of its fields share one site."""
    token = _BEING_READ.set(site := CaseSite(document))
    try:
        with children_kept():
            if "outline" in document.get("geometry", {}):
                site.outline  # noqa: B018  so that its faults are not blamed on the first grid
            yield site
    finally:
        _BEING_READ.reset(token)


def site_of(document: Document) -> CaseSite:
    return _BEING_READ.get() or CaseSite(document)
