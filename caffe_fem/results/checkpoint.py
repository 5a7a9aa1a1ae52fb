"""Checkpoints, written on any number of ranks and read on any other."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from caffe_fem.errors import InputError
from caffe_fem.parallel import Comm, together
from caffe_fem.results.exchange import looked_up
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.store import MANIFEST, Store, write_store

CHECKPOINT, SAVED_FABRIC = "checkpoint", "fabric"  # a run's, and that of `Fabric.save`
_AFRESH = {CHECKPOINT: ", or start afresh without --resume and --start-from.", SAVED_FABRIC: "."}


def write_checkpoint(
    folder: OutputFolder,
    comm: Comm | None,
    fingerprint: str,
    cell_ids: NDArray,
    arrays: Mapping[str, NDArray],
    attributes: Mapping[str, Any],
    name: str = CHECKPOINT,
) -> None:
    """Store arrays with a row for each owned cell, and rank 0's JSON attributes. Collective.

    The last checkpoint stays whole until this one is on the disk.
    """
    header = {"fingerprint": fingerprint, "attributes": attributes}
    arrays = {**arrays, "cell_ids": np.asarray(cell_ids, dtype=np.int64)}
    write_store(folder, comm, name, arrays, header, durable=True)


def read_checkpoint(
    path: Path, comm: Comm | None, fingerprint: str, cell_ids: NDArray, name: str = CHECKPOINT
) -> tuple[dict[str, NDArray], dict[str, Any]] | None:
    """The arrays on these cells, and the attributes, of the run in the folder `path`. Collective.

    Returns None if it has no checkpoint.
    """
    store = None
    with together(comm):
        if comm is None or comm.rank == 0:
            store = _open(Path(path), fingerprint, name)
    store = store if comm is None else comm.bcast(store)
    if store is None:
        return None
    starts = np.cumsum([0, *(part["cells"] for part in store.parts)])
    rows = _stored_rows(store, starts, comm, np.asarray(cell_ids, dtype=np.int64))
    with together(comm):
        if (rows < 0).any():
            raise _other_mesh(store)
        names = (name for name in store.names if name != "cell_ids")
        arrays = {name: _read_rows(store, starts, name, rows) for name in names}
    return arrays, store.manifest["attributes"]


def stored_digest(path: Path) -> str | None:
    """Of the case whose checkpoint is in the folder `path`, if there is one."""
    store = _open(path, None, CHECKPOINT)
    return store.manifest["attributes"].get("case") if store else None


def _open(path: Path, fingerprint: str | None, name: str) -> Store | None:
    if path.name == name and (path / MANIFEST).exists():
        path = path.parent
    if not (path / name / MANIFEST).exists():
        return None
    store = Store(path / name, "Restore it from a copy" + _AFRESH[name])
    if fingerprint and store.manifest["fingerprint"] != fingerprint:
        raise _other_mesh(store)
    return store


def _other_mesh(store: Store) -> InputError:
    cells = sum(part["cells"] for part in store.parts)
    return InputError(
        f"{store.path}: is from another mesh, of {cells} cells. Give the geometry that it was "
        f"made with{_AFRESH[store.path.name]}"
    )


def _stored_rows(store: Store, starts: NDArray, comm: Comm | None, cell_ids: NDArray) -> NDArray:
    """Each cell's row in the parts laid end to end, or -1."""
    rank, size = (0, 1) if comm is None else (comm.rank, comm.size)
    share = np.arange(starts[-1] * rank // size, starts[-1] * (rank + 1) // size)
    with together(comm):
        stored = _read_rows(store, starts, "cell_ids", share)
    return looked_up(comm, stored, share, cell_ids)


def _read_rows(store: Store, starts: NDArray, name: str, rows: NDArray) -> NDArray:
    values = store.empty(name, len(rows))
    parts = np.searchsorted(starts, rows, side="right") - 1
    for part in np.flatnonzero(np.bincount(parts)).tolist():
        places = np.flatnonzero(parts == part)
        store.read_into(values, places, part, name, rows[places] - starts[part])
    return values
