"""A flow run's stored fields, from which cores and figures are made."""

from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from caffe_fem.errors import InputError
from caffe_fem.parallel import Comm, together
from caffe_fem.parameters.fields import Array
from caffe_fem.results.distributions import fabric_name, moments_of
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.interpolation import boxes
from caffe_fem.results.snapshot import MESH, Snapshot, further_names, joined
from caffe_fem.results.store import MANIFEST, Store, write_store
from caffe_fem.sphere import moments

_NAME, COMPANIONS = "fields", "errors"
_SOURCES = {"enhancement": "log_enhancement", "cell_age": "age"}
_CELLS_AT_ONCE = 4096


def write_fields(
    folder: OutputFolder, comm: Comm | None, snapshot: Snapshot, name: str = _NAME
) -> None:
    """Collective; each rank writes its own cells."""
    with together(comm):
        arrays = {key: getattr(snapshot, key) for key in MESH}
        arrays |= snapshot.nodal | snapshot.pointwise
        header = {
            "cell_type": snapshot.cell_type,
            "time": snapshot.time,
            "node_reference": snapshot.node_reference,
            "point_reference": snapshot.point_reference,
            "nodal": list(snapshot.nodal),
            "pointwise": list(snapshot.pointwise),
            "attributes": snapshot.attributes,
        }
        low, high = boxes(snapshot.cell_type, snapshot.node_reference, snapshot.coordinates)
        about = {
            "extent": extent_of(snapshot.coordinates),
            "reach": extent_of(np.stack([low, high], axis=1)),
        }
    write_store(folder, comm, name, arrays, header, about_part=about)


def extent_of(coordinates: Array) -> Array:
    """The (2, dim) least and greatest of (cells, nodes, dim) coordinates."""
    least = coordinates.min(axis=(0, 1), initial=np.inf)
    return np.array([least, coordinates.max(axis=(0, 1), initial=-np.inf)])


def global_extent(comm: Comm | None, snapshot: Snapshot) -> Array:
    """The (2, dim) least and greatest coordinates of the whole mesh. Collective."""
    extent = extent_of(snapshot.coordinates)
    if comm is None:
        return extent
    return comm.allreduce(extent * [[1], [-1]], op=np.minimum) * [[1], [-1]]


class StoredFields:
    """Reads a finished run a few cells at a time, so memory does not grow with the mesh."""

    def __init__(self, path: Path | str, name: str = _NAME) -> None:
        self.path = Path(path)
        if not (self.path / _NAME / MANIFEST).is_file():
            raise InputError(f"{self.path}: {_why_no_fields(self.path)}")
        self._store = Store(self.path / name, "Run the case again; --resume saves the solve.")
        self._header = self._store.manifest
        self.attributes: dict[str, Any] = self._header["attributes"]
        self.time: float | None = self._header["time"]
        self.names = self._store.names
        self.further = further_names(self._header["pointwise"])
        self.extent = extent_of(np.array([part["extent"] for part in self._store.parts]))
        self.dimension = self.extent.shape[1]
        self.converged = bool(self.attributes.get("converged", True))

    def companion(self, name: str) -> "StoredFields":
        """One of the runs from which the error bars come."""
        return StoredFields(self.path, f"{COMPANIONS}/{Path(name).name}")

    def on_whole(self, names: Collection[str], work: Callable[[Snapshot], Any]) -> Any:
        """What `work` makes of the named fields on all cells."""
        low, high = self.extent[:, :-1]
        return work(joined(self.within(low, high, names)))

    def within(self, low: Array, high: Array, names: Collection[str]) -> Iterator[Snapshot]:
        """The named fields on the cells that may reach into a horizontal box."""
        header = self._header
        nodes, points = np.array(header["node_reference"]), np.array(header["point_reference"])
        names = {_SOURCES.get(name, name) for name in names}
        lacks_a4 = "a4_zz" in names and "a4_zz" not in self.names  # as in format 1
        pointwise = [*header["pointwise"], "a4_zz"]

        for index, part in enumerate(self._store.parts):
            if not _overlaps(np.array(part["reach"]), low, high):
                continue
            for start in range(0, part["cells"], _CELLS_AT_ONCE):
                rows = np.arange(start, min(start + _CELLS_AT_ONCE, part["cells"]))
                coordinates = self._store.read(index, "coordinates", rows)
                rows = rows[_overlaps(boxes(header["cell_type"], nodes, coordinates), low, high)]
                if not len(rows):
                    continue
                read = {
                    name: self._store.read(index, name, rows)
                    for name in self.names
                    if name in names or name in MESH
                }
                if lacks_a4:
                    stored = self._store.read(index, name := fabric_name(self.names), rows)
                    read["a4_zz"] = moments.a4_zz_of(moments_of(name, stored, self.attributes))
                yield Snapshot(
                    cell_type=header["cell_type"],
                    time=self.time,
                    node_reference=nodes,
                    point_reference=points,
                    nodal={name: read[name] for name in header["nodal"] if name in read},
                    pointwise={name: read[name] for name in pointwise if name in read},
                    attributes=self.attributes,
                    **{name: read[name] for name in MESH},
                )


class LiveFields:
    """As `StoredFields`, for a snapshot that the ranks share. Every call is collective."""

    path = "the flow"

    def __init__(
        self, snapshot: Snapshot, comm: Comm, companions: Mapping[str, Snapshot] | None = None
    ) -> None:
        self._snapshot, self._comm, self._companions = snapshot, comm, companions or {}
        self.attributes, self.further = snapshot.attributes, further_names(snapshot.pointwise)
        self.extent, self.dimension = global_extent(comm, snapshot), snapshot.dimension
        self.time, self.names = snapshot.time, [*snapshot.nodal, *snapshot.pointwise]
        self.converged: bool = snapshot.attributes["converged"]

    def companion(self, name: str) -> "LiveFields":
        return LiveFields(self._companions[name], self._comm)

    def on_whole(self, names: Collection[str], work: Callable[[Snapshot], Any]) -> Any:
        pieces = self._comm.gather(self._snapshot.only(names))
        with together(self._comm):
            result = work(joined(pieces)) if pieces else None
        return self._comm.bcast(result)

    def within(self, low: Array, high: Array, names: Collection[str]) -> list[Snapshot]:
        snapshot = self._snapshot.only({_SOURCES.get(name, name) for name in names})
        reach = boxes(snapshot.cell_type, snapshot.node_reference, snapshot.coordinates)
        pieces = self._comm.allgather(snapshot.select(_overlaps(reach, low, high)))
        return [piece for piece in pieces if len(piece.cell_ids)]


Fields = StoredFields | LiveFields


def _overlaps(box: Array | tuple[Array, Array], low: Array, high: Array) -> NDArray:
    least, most = box
    return ((least[..., :-1] <= high) & (most[..., :-1] >= low)).all(axis=-1)


def _why_no_fields(path: Path) -> str:
    if not path.is_dir():
        return "is not a folder. Give the folder that a flow run wrote with -o."
    if (path / "checkpoint" / MANIFEST).exists():
        return "holds a flow run that has not finished. Finish it with --resume."
    return "holds no flow run's fields. Give the folder that a flow run wrote with -o."
