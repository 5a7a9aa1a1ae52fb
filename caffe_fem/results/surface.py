"""`surface.csv` and `basal.csv`: a row for each node there, sorted by x and then y."""

import shutil

import numpy as np
from numpy.typing import NDArray

from caffe_fem.parallel import Comm, together
from caffe_fem.parameters.fields import Array
from caffe_fem.results.exchange import send_rows
from caffe_fem.results.fields import global_extent
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.snapshot import BED, Snapshot
from caffe_fem.results.tables import csv_text

_SORTING_BINS = 2**24


def write_surface(folder: OutputFolder, comm: Comm | None, snapshot: Snapshot) -> None:
    """Collective."""
    _write_nodes(folder, comm, snapshot, "surface.csv", snapshot.on_surface, ())
    if "melt_rate" in snapshot.nodal:
        on_bed = snapshot.nodal["boundary"] & BED > 0
        _write_nodes(folder, comm, snapshot, "basal.csv", on_bed, ("temperature", "melt_rate"))


def _write_nodes(
    folder: OutputFolder,
    comm: Comm | None,
    snapshot: Snapshot,
    name: str,
    chosen: NDArray,
    more: tuple[str, ...],
) -> None:
    """Each rank sorts and formats one strip of x, and rank 0 joins their files."""
    rank, size = (0, 1) if comm is None else (comm.rank, comm.size)
    extent = global_extent(comm, snapshot)
    with together(comm):
        keys, cells = node_keys(snapshot, extent)[chosen], snapshot.cell_ids[np.nonzero(chosen)[0]]
        fields = [snapshot.coordinates, *(snapshot.nodal[n] for n in ("velocity", *more))]
        rows = np.column_stack([values[chosen] for values in fields])
    keys, cells, rows = send_rows(comm, keys // 4 % size, keys, cells, rows)
    # A node's coordinates may differ in the last digit between cells, so the same one speaks.
    order = np.lexsort((cells, keys))
    rows = rows[order[np.diff(keys[order], prepend=-1) != 0]]
    (rows,) = send_rows(comm, _bins(rows, extent)[0] * size // (_SORTING_BINS + 1), rows)

    strip = folder.temporary(name)
    with together(comm), folder.reporting(name):
        dimension = snapshot.dimension
        rows = rows[np.lexsort((*rows.T[dimension - 1 :: -1], *_bins(rows, extent)[::-1]))]
        axes = "xz" if dimension == 2 else "xyz"
        columns = dict(zip([*axes, *(f"v{axis}" for axis in axes), *more], rows.T, strict=True))
        strip.write_text(csv_text(columns, header=rank == 0))
    strips = [strip] if comm is None else comm.gather(strip)
    with together(comm):
        if rank == 0:
            with folder.file(name) as path, path.open("wb") as whole:
                for strip in strips:
                    with strip.open("rb") as piece:
                        shutil.copyfileobj(piece, whole)
                    strip.unlink()


def node_keys(snapshot: Snapshot, extent: Array) -> NDArray:
    """(cells, nn) numbers for the nodes, which tell the two sides of a periodic seam apart."""
    low, high = extent[:, :-1]
    at_far_end = snapshot.coordinates[..., :-1] > high - 1e-9 * (high - low)
    return 4 * snapshot.node_ids.astype(np.int64) + at_far_end @ np.array([1, 2])[: len(low)]


def _bins(rows: Array, extent: Array) -> NDArray:
    """Horizontal positions, coarsened so that rounding errors do not decide the order."""
    low, high = extent[:, :-1]
    shares = (rows[:, : len(low)] - low) / (high - low)
    return np.rint(shares * _SORTING_BINS).astype(np.int64).T
