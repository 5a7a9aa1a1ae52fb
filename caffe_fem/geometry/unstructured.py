"""Domains from users' gmsh files, which the first rank reads and deals out."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.geometry.distribute import distribute_cells, place_cells
from caffe_fem.geometry.domain import Domain
from caffe_fem.geometry.field_values import sample_width
from caffe_fem.inputs.crs import refuse_if_degrees
from caffe_fem.meshing.facets import check_cells, name_facets, orient
from caffe_fem.meshing.gmsh_cells import Cells, read_cells
from caffe_fem.meshing.partition import bisect
from caffe_fem.meshing.reference import ReferenceCell, reference_cell
from caffe_fem.messages import note
from caffe_fem.parallel import Comm, together
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.geometry import HIGHEST, MeshFile

Table = dict[str, Any]

_LEAST_SECTION, _TALLEST_SECTION = 5.0, 2000.0  # m
_STEEPEST_SECTION = 0.1  # height over length
_IF_A_MAP = (
    "If it is a footprint in map view, give geometry.bed, geometry.surface and "
    "geometry.cells = [layers] too, and it is extruded"
)


def read_domain(geometry: MeshFile, comm: Comm) -> Domain:
    facts: Table = {}
    by_cell: Table = {}
    with together(comm):
        if comm.rank == 0:
            facts, by_cell = _read(Path(geometry.path), geometry.size_factor)
    facts = comm.bcast(facts)
    cell = reference_cell(facts.pop("cell_name"))
    if cell.dimension == 2 and geometry.keys_of_y:
        raise InputError(
            f"{geometry.keys_of_y[0]}: it depends on y, but {Path(geometry.path).name} is a 2-D "
            "mesh, whose second axis is z; write z for y, or give a table of x and value"
        )

    vertices, owners = np.zeros((0, len(cell.vertices)), np.int64), np.zeros(0, np.int64)
    if comm.rank == 0:
        vertices = by_cell.pop("vertices")
        owners = bisect(by_cell["nodes"][..., :-1].mean(axis=1), comm.size)
    topology = distribute_cells(comm, cell, vertices, facts.pop("vertex_count"), owners.__getitem__)
    wanted = comm.gather(np.array(topology.original_cell_index))
    mine = comm.scatter(wanted and [{k: v[ids] for k, v in by_cell.items()} for ids in wanted])

    nodes, width = mine.pop("nodes"), None
    if geometry.width is not None:
        inside = cell.shapes(cell.quadrature(6)[0])
        width = sample_width(comm, geometry.width, nodes[..., :-1], inside)
    return Domain(
        place_cells(comm, topology, nodes),
        width=width,
        minimum_thickness=geometry.minimum_thickness,
        tilt=geometry.tilt,
        **facts,
        **mine,
    )


def _read(path: Path, size_factor: float) -> tuple[Table, Table]:
    """What all ranks need to know, and the arrays by cell."""
    try:
        cells = read_cells(path, size_factor)
    except InputError as error:
        raise InputError(f"geometry.mesh: {error}") from None
    cell = reference_cell(cells.cell_name)
    try:
        vertices, nodes = orient(cell, cells.vertices, _coordinates(cell, cells))
        _check_place(cells, nodes, path.name)
        check_cells(cell, vertices, nodes)
        boundaries, tags, top, bottom = name_facets(cell, vertices, nodes, cells.groups, path.name)
    except InputError as error:
        raise InputError(f"geometry.mesh: {path}: {error}") from None

    used, numbers = np.unique(vertices, return_inverse=True)
    facts = {"cell_name": cell.name, "vertex_count": len(used), **asdict(boundaries)}
    return facts, {
        "vertices": numbers.reshape(vertices.shape),
        "nodes": nodes,
        "cell_facet_tags": tags,
        "top": top,
        "bottom": bottom,
    }


def _check_place(cells: Cells, nodes: Array, name: str) -> None:
    """A map, or a mesh in degrees, would otherwise pass for ice of an odd shape."""
    (low, high), is_flat = (nodes[..., -1].min(), nodes[..., -1].max()), nodes.shape[-1] == 2
    heights = f"from z = {low:.8g} to {high:.8g} m"
    is_named = {"bed", "surface"} & {group.lower() for group in cells.groups}
    may_be_map = is_flat and not is_named and np.ptp(cells.nodes[..., 1]) > 0
    if max(-low, high) > HIGHEST:
        beyond = f"{heights}, beyond the limit of {HIGHEST:g} m"
        if is_flat:
            raise InputError(f"a flat mesh is read as an x-z section, here {beyond}. {_IF_A_MAP}")
        raise InputError(f"it reaches {beyond}; its third axis must be the height, in metres")
    if not is_flat:
        refuse_if_degrees(nodes[..., :2])
    elif may_be_map:
        if high - low < _LEAST_SECTION:
            refuse_if_degrees(nodes, f"project them to metres. {_IF_A_MAP}")
        if high - low > min(_TALLEST_SECTION, _STEEPEST_SECTION * np.ptp(nodes[..., 0])):
            note(
                f"{name} is read as a vertical x-z section, {heights}. {_IF_A_MAP}; if not, "
                "groups named bed and surface end this note."
            )


def _coordinates(cell: ReferenceCell, cells: Cells) -> Array:
    """Drop the axis along which a 2-D mesh is flat."""
    if cell.dimension == 3:
        return cells.nodes
    extent = np.ptp(cells.nodes, axis=(0, 1))
    for flat, axes in ((2, [0, 1]), (1, [0, 2])):
        if extent[flat] <= 1e-9 * extent.max():
            return cells.nodes[..., axes]
    raise InputError(
        "it has no volume cells, yet does not lie in the x-y plane; draw a 2-D section in that "
        "plane, or put a 3-D mesh's volume in a Physical Volume"
    )
