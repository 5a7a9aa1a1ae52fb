"""Fields for ParaView: VTK's XML files, with quadratic cells and one piece for each rank."""

import math
import re
import struct
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from caffe_fem.parallel import Comm, together
from caffe_fem.parameters.fields import Array
from caffe_fem.results.core import in_three_axes
from caffe_fem.results.fields import global_extent
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.interpolation import Sampler
from caffe_fem.results.snapshot import Snapshot, further_names
from caffe_fem.results.surface import node_keys
from caffe_fem.results.tables import bounded_a2
from caffe_fem.sphere import moments

# VTK's number for each cell, and its nodes in VTK's order, as doubled reference coordinates.
_CELLS = {
    "triangle": (22, "00 20 02 10 11 01"),
    "quadrilateral": (28, "00 20 22 02 10 21 12 01 11"),
    "tetrahedron": (24, "000 200 020 002 100 110 010 001 101 011"),
    "hexahedron": (
        29,
        "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 "
        "001 201 221 021 011 211 101 121 110 112 111",
    ),
}
_COMPONENTS = {
    "velocity": 3,
    "pressure": 1,
    "temperature": 1,
    "depth": 1,
    "a2": 6,
    "eigenvalues": 3,
    "deformability": 1,
    "enhancement": 1,
    "stress": 1,
    "age": 1,
}
_VTK_TENSOR_ORDER = [0, 1, 2, 3, 5, 4]  # xx, yy, zz, xy, yz, xz
_TYPES = {"<f8": "Float64", "<f4": "Float32", "<i8": "Int64", "|u1": "UInt8"}
_COLLECTION = "series.pvd"


def write_paraview(
    folder: OutputFolder, comm: Comm | None, snapshot: Snapshot, name: str, pieces: str
) -> None:
    """Write `name`, a `.pvtu`, and its pieces, whose names begin with `pieces`. Collective."""
    extent = global_extent(comm, snapshot)
    piece = f"{pieces}-{0 if comm is None else comm.rank}.vtu" if len(snapshot.cell_ids) else None
    folder.write_parts(piece, lambda path: _write_piece(path, snapshot, extent))
    everyone = [piece] if comm is None else comm.gather(piece)
    with together(comm):
        if folder.is_writer:
            written = [each for each in everyone if each]
            sources = [Path(each).relative_to(Path(name).parent) for each in written]
            folder.write_text(name, _index(sources, further_names(snapshot.pointwise)))
            folder.remove(f"{pieces}-", keep=set(written))  # of a run on more ranks


class TimeSeries:
    """`series.pvd`, which ParaView plays. Making one and appending to it are collective.

    With a `resume_time` it continues the folder's series, less any frames after that time.
    """

    def __init__(self, folder: OutputFolder, comm: Comm | None, resume_time: float | None) -> None:
        self._folder, self._comm = folder, comm
        times: list[float] = []
        with together(comm):
            if folder.is_writer and resume_time is not None:
                listed = _listed_times(folder.path)
                times = [time for time in listed if not _precedes(resume_time, time)]
                if times != listed:
                    self._write_collection(times)
                # Killed runs leave frames too, listed or not.
                for index in range(len(times), len(listed) + 1):
                    folder.remove(_frame(index))
        self._times: list[float] = times if comm is None else comm.bcast(times)

    def append(self, snapshot: Snapshot) -> None:
        time = float(snapshot.time or 0.0)
        # A frame for the same time replaces the last one.
        self._times = [*(earlier for earlier in self._times if _precedes(earlier, time)), time]
        frame = _frame(len(self._times) - 1)
        write_paraview(self._folder, self._comm, snapshot, f"{frame}.pvtu", frame)
        with together(self._comm):
            self._write_collection(self._times)

    def _write_collection(self, times: list[float]) -> None:
        frames = "".join(
            f'<DataSet timestep="{time!r}" file="{_frame(index)}.pvtu"/>\n'
            for index, time in enumerate(times)
        )
        self._folder.write_text(
            _COLLECTION, _opening("Collection") + frames + _closing("Collection")
        )


def _precedes(first: float, second: float) -> bool:
    """By more than rounding. Times before the present are negative."""
    return first < second and not math.isclose(first, second, rel_tol=1e-12)


def _frame(index: int) -> str:
    return f"series/{index:05d}"


def _listed_times(folder: Path) -> list[float]:
    path = folder / _COLLECTION
    text = path.read_text(errors="replace") if path.is_file() else ""
    return [float(time) for time in re.findall(r'timestep="(-?\d+(?:\.\d*)?(?:e[-+]?\d+)?)"', text)]


def _write_piece(path: Path, snapshot: Snapshot, extent: Array) -> None:
    keys = node_keys(snapshot, extent)
    _, first, nodes = np.unique(keys.ravel(), return_index=True, return_inverse=True)
    number, order = _CELLS[snapshot.cell_type]
    spelt = ["".join(str(round(2 * x)) for x in node) for node in snapshot.node_reference]
    as_given = [spelt.index(node) for node in order.split()]
    mirrored = [spelt.index(node[1::-1] + node[2:]) for node in order.split()]
    turns = np.where(_is_right_handed(snapshot)[:, None], as_given, mirrored)
    cells = np.take_along_axis(nodes.reshape(keys.shape), turns, axis=1)
    positions = in_three_axes(snapshot.coordinates.reshape(-1, snapshot.dimension)[first])
    with np.errstate(over="ignore"):
        fields = {k: v.astype("<f4") for k, v in _point_data(snapshot, first, nodes).items()}
    sections: dict[str, Mapping[str, NDArray]] = {
        "Points": {"Points": positions.astype("<f8")},
        "Cells": {
            "connectivity": cells.ravel().astype("<i8"),
            "offsets": cells.shape[1] * np.arange(1, len(cells) + 1, dtype="<i8"),
            "types": np.full(len(cells), number, dtype="u1"),
        },
        "PointData": fields,
    }
    text = _opening("UnstructuredGrid")
    text += f'<Piece NumberOfPoints="{len(first)}" NumberOfCells="{len(cells)}">\n'
    offset = 0
    for section, arrays in sections.items():
        text += f"<{section}>\n"
        for name, values in arrays.items():
            described = _described(name, _TYPES[values.dtype.str], values[0].size)
            text += f'<DataArray {described} format="appended" offset="{offset}"/>\n'
            offset += 8 + values.nbytes
        text += f"</{section}>\n"
    with path.open("wb") as file:
        file.write(
            f'{text}</Piece>\n</UnstructuredGrid>\n<AppendedData encoding="raw">\n_'.encode()
        )
        for arrays in sections.values():
            for values in arrays.values():
                file.write(struct.pack("<Q", values.nbytes) + values.tobytes())
        file.write(b"\n</AppendedData>\n</VTKFile>\n")


def _is_right_handed(snapshot: Snapshot) -> NDArray:
    """DOLFINx takes cells of either hand, but VTK would give half of them a negative volume."""
    centre = snapshot.node_reference.mean(axis=0, keepdims=True)
    return np.linalg.det(Sampler(snapshot).quadratic.gradients(centre) @ snapshot.coordinates) > 0


def _point_data(snapshot: Snapshot, first: NDArray, nodes: NDArray) -> dict[str, Array]:
    """The discontinuous fields are averaged over the cells that meet at a node."""
    data = {
        name: values.reshape(-1, *values.shape[2:])[first]
        for name, values in snapshot.nodal.items()
        if name in _COMPONENTS
    }
    data["velocity"] = in_three_axes(data["velocity"])
    sampler, cells = Sampler(snapshot), np.arange(len(snapshot.cell_ids))
    weights = sampler.linear.values(snapshot.node_reference)
    counts, further = np.bincount(nodes), further_names(snapshot.pointwise)
    a2 = (weights @ snapshot.pointwise["a2"]).reshape(-1, 6)
    a2 = np.column_stack([np.bincount(nodes, entry) / counts for entry in a2.T])
    a2, data["eigenvalues"] = bounded_a2(moments.unpack(a2))
    data["a2"] = moments.pack(a2)[:, _VTK_TENSOR_ORDER]
    for name in ("deformability", "enhancement", "stress", "age", *further):
        by_node = [sampler.pointwise(name, cells, np.tile(row, (len(cells), 1))) for row in weights]
        values = np.transpose(by_node).ravel()
        data[name] = np.bincount(nodes, values) / counts
        if name == "age":  # a cell's straight line starts too young; see `without_dips`
            np.maximum.at(data[name], nodes, values)
    return {name: data[name] for name in (*_COMPONENTS, *further)}


def _index(pieces: list[Path], further: list[str]) -> str:
    sizes = _COMPONENTS | dict.fromkeys(further, 1)
    fields = (f"<PDataArray {_described(n, 'Float32', size)}/>\n" for n, size in sizes.items())
    return (
        _opening("PUnstructuredGrid")
        + f"<PPoints>\n<PDataArray {_described('Points', 'Float64', 3)}/>\n</PPoints>\n"
        + f'<PPointData Vectors="velocity" Tensors="a2">\n{"".join(fields)}</PPointData>\n'
        + "".join(f'<Piece Source="{piece.as_posix()}"/>\n' for piece in pieces)
        + _closing("PUnstructuredGrid")
    )


def _described(name: str, kind: str, components: int) -> str:
    return f'type="{kind}" Name="{name}" NumberOfComponents="{components}"'


def _opening(kind: str) -> str:
    return (
        f'<?xml version="1.0"?>\n<VTKFile type="{kind}" version="1.0" '
        f'byte_order="LittleEndian" header_type="UInt64">\n<{kind}>\n'
    )


def _closing(kind: str) -> str:
    return f"</{kind}>\n</VTKFile>\n"
