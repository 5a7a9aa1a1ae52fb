"""Checking a whole unstructured mesh, and naming its boundary. Nothing here is collective."""

from dataclasses import dataclass

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.meshing.names import ENDS, STANDARD_TAGS, numbered
from caffe_fem.meshing.reference import Indices, Mask, ReferenceCell
from caffe_fem.messages import note
from caffe_fem.parameters.fields import Array

UPRIGHT = 0.2  # the largest |n_z| of a side: about 11 degrees from the vertical


@dataclass(frozen=True)
class Boundaries:
    """As in `Domain`."""

    tags: dict[str, int]
    beds: tuple[str, ...]
    surfaces: tuple[str, ...]
    sides: tuple[str, ...]


def orient(cell: ReferenceCell, vertices: Indices, nodes: Array) -> tuple[Indices, Array]:
    """Mirror the cells that are numbered the other way round."""
    mirrored = cell.handedness(nodes) < 0
    swap = cell.node_at(cell.nodes[:, [1, 0, 2][: cell.dimension]])
    return (
        np.where(mirrored[:, None], vertices[:, swap[: len(cell.vertices)]], vertices),
        np.where(mirrored[:, None, None], nodes[:, swap], nodes),
    )


def number_rows(rows: Indices) -> Indices:
    """Number sets of vertices from 0, so that equal sets have equal numbers."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    numbers = np.zeros(len(rows), dtype=np.int64)
    numbers[order[1:]] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1).cumsum()
    return numbers


def exterior_facets(cell: ReferenceCell, vertices: Indices) -> Mask:
    """Which facets, as (cells, facets of a cell), belong to one cell only."""
    numbers = number_rows(vertices[:, cell.facet_vertices].reshape(-1, len(cell.facet.vertices)))
    return (np.bincount(numbers)[numbers] == 1).reshape(len(vertices), -1)


def outward_normals(cell: ReferenceCell, nodes: Array) -> Array:
    """Of the flat facets through the vertices, as (cells, facets, axes); as long as the area."""
    corners = nodes[:, cell.facet_vertices]

    def normals(c: Array) -> Array:
        if cell.dimension == 2:
            return (c[..., 1, :] - c[..., 0, :])[..., ::-1] * (1, -1)
        return np.cross(c[..., -1, :] - c[..., 0, :], c[..., 2, :] - c[..., 1, :]) / 2

    reference = cell.vertices[cell.facet_vertices]
    outward = reference.mean(axis=1) - cell.vertices.mean(axis=0)
    return normals(corners) * np.sign((normals(reference) * outward).sum(axis=1))[:, None]


def check_cells(cell: ReferenceCell, vertices: Indices, nodes: Array) -> None:
    """Refuse cells that are inside out or overlap, and ice that is not in one piece."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    def refuse(which: Indices, problem: str) -> None:
        if len(which):
            place = ", ".join(f"{value:.8g}" for value in nodes[which[0]].mean(axis=0))
            raise InputError(f"near ({place}), {problem}")

    tangled = "the mesh is tangled: {}; mesh it again, more finely there"
    refuse(np.flatnonzero(cell.tangled(nodes)), tangled.format("a cell is flat or inside out"))
    per_cell = len(cell.facet_vertices)
    numbers = number_rows(vertices[:, cell.facet_vertices].reshape(-1, len(cell.facet.vertices)))
    uses = np.bincount(numbers)[numbers]
    refuse(np.flatnonzero(uses > 2) // per_cell, tangled.format("three cells share a facet"))
    order = np.argsort(numbers, kind="stable")
    one, other = order[uses[order] == 2].reshape(-1, 2).T
    normals = outward_normals(cell, nodes).reshape(-1, cell.dimension)
    folded = (normals[one] * normals[other]).sum(axis=1) >= 0
    refuse(one[folded] // per_cell, tangled.format("a cell is folded over its neighbour"))

    join = "join the parts with Coherence or BooleanFragments"
    links = coo_array((np.ones(len(one)), (one // per_cell, other // per_cell)), (len(nodes),) * 2)
    piece = connected_components(links, directed=False)[1]
    refuse(np.flatnonzero(piece), f"the mesh has a piece that is not joined to the rest; {join}")
    outer = np.flatnonzero(uses == 1)
    middles = nodes[outer[:, None] // per_cell, cell.facet_vertices[outer % per_cell]].mean(axis=1)
    places = np.rint((middles - middles[0]) / np.ptp(middles, axis=0).max() * 1e9)
    _, first, counts = np.unique(places, axis=0, return_index=True, return_counts=True)
    refuse(outer[first[counts > 1]] // per_cell, f"the mesh has a crack of doubled nodes; {join}")


def name_facets(
    cell: ReferenceCell, vertices: Indices, nodes: Array, groups: dict[str, Indices], source: str
) -> tuple[Boundaries, Indices, Mask, Mask]:
    """The boundaries, then each cell's facets' tags and whether they are top or bottom."""
    exterior = exterior_facets(cell, vertices)
    normals = outward_normals(cell, nodes)[exterior]
    areas = np.linalg.norm(normals, axis=1)
    names = group_names(vertices[:, cell.facet_vertices][exterior], groups, source)
    facing = _facing(normals / areas[:, None])
    unnamed = names == ""
    if unnamed.any():
        # A side that the user named keeps to the facets they chose.
        taken = set(names) - {"bed", "surface"}
        names[unnamed] = ["sides" if name in taken else name for name in facing[unnamed]]
        which = "its boundary has" if unnamed.all() else f"{unnamed.sum()} boundary facets have"
        note(
            f"In {source}, {which} no physical group, so the facets' normals were used to tell "
            f"{', '.join(sorted(set(names[unnamed]), key=STANDARD_TAGS.__getitem__))}."
        )

    tags = numbered(set(names))
    roles = {name: name if name in ("bed", "surface") else "sides" for name in tags}
    for name in sorted(set(tags) - set(STANDARD_TAGS)):
        for role in ("bed", "surface"):
            if areas[(names == name) & (facing == role)].sum() > 0.75 * areas[names == name].sum():
                roles[name] = role
                note(f"In {source}, the group {name!r} is taken as part of the {role}.")
    beds, surfaces, sides = (
        tuple(name for name in tags if roles[name] == role) for role in ("bed", "surface", "sides")
    )

    cell_tags = np.zeros(exterior.shape, dtype=np.int64)
    cell_tags[exterior] = [tags[name] for name in names]
    top, bottom = np.zeros_like(exterior), np.zeros_like(exterior)
    for face, members, role, sign in ((top, surfaces, "surface", 1), (bottom, beds, "bed", -1)):
        chosen = np.isin(names, members) if members else facing == role
        face[exterior] = chosen
        if not sign * normals[chosen, -1].sum() > 0.05 * areas[chosen].sum():
            raise InputError(
                f"its {role} does not face {'up' if sign > 0 else 'down'}; the vertical is the "
                f"mesh's {('second', 'third')[cell.dimension - 2]} axis, so check that and the "
                "names of its physical groups"
            )
    return Boundaries(tags, beds, surfaces, sides), cell_tags, top, bottom


def _facing(normals: Array) -> Array:
    """The standard name that each unit normal suggests."""
    axis = np.abs(normals[:, :-1]).argmax(axis=1)
    ends = np.array(list(ENDS.values()), dtype=object)
    names = ends[axis, (normals[np.arange(len(axis)), axis] > 0).astype(int)]
    names[normals[:, -1] > UPRIGHT] = "surface"
    names[normals[:, -1] < -UPRIGHT] = "bed"
    return names


def group_names(facets: Indices, groups: dict[str, Indices], source: str) -> Array:
    """Each facet's group, or "". Where groups overlap, the smaller one holds."""
    names = np.full(len(facets), "", dtype=object)
    for name, members in sorted(groups.items(), key=lambda item: -len(item[1])):
        numbers = number_rows(np.concatenate([facets, members]))
        inside = np.isin(numbers[: len(facets)], numbers[len(facets) :])
        if not inside.any():
            note(f"In {source}, the group {name!r} is not on the boundary, and is ignored.")
        for larger in sorted(set(names[inside]) - {""}):
            note(f"In {source}, facets in both {name!r} and {larger!r} count as {name!r}.")
        names[inside] = name.lower() if name.lower() in STANDARD_TAGS else name
    return names
