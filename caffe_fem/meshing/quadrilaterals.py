"""A footprint of quadrilaterals in any arrangement, and the names of its edges."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from caffe_fem.meshing.facets import exterior_facets, group_names
from caffe_fem.meshing.names import NUNATAKS, numbered
from caffe_fem.meshing.partition import bisect
from caffe_fem.meshing.reference import Indices, Mask, reference_cell
from caffe_fem.messages import note
from caffe_fem.parallel import Comm, together
from caffe_fem.parameters.fields import Array

QUAD = reference_cell("quadrilateral")


class FlatMesh(NamedTuple):
    vertices: Indices
    nodes: Array
    groups: dict[str, Indices]  # of edges, as (edges, vertices)
    source: str  # as notes name it


class Quadrilaterals:
    """Every rank holds it whole. Making one is collective, and the first rank calls `mesh`."""

    cell = QUAD

    def __init__(self, mesh: Callable[[], FlatMesh], comm: Comm) -> None:
        made = None
        with together(comm):
            if comm.rank == 0:
                flat = mesh()
                made = flat.vertices, flat.nodes, *_named_edges(flat)
        vertices, self._nodes, self._side_tags, self.tags, self.walls = comm.bcast(made)
        used, numbers = np.unique(vertices, return_inverse=True)
        self.count, self.vertex_count = len(vertices), len(used)
        self._vertices = numbers.reshape(vertices.shape)
        self._owners = bisect(self._nodes.mean(axis=1), comm.size)

    def vertices(self, columns: Indices) -> Indices:
        return self._vertices[columns]

    def nodes(self, columns: Indices) -> Array:
        return self._nodes[columns]

    def side_tags(self, columns: Indices) -> Indices:
        return self._side_tags[columns]

    def owners(self, columns: Indices, ranks: int) -> Indices:
        return self._owners[columns]


def _named_edges(mesh: FlatMesh) -> tuple[Indices, dict[str, int], tuple[str, ...]]:
    """Each cell's edges' tags, the tags by name, and the names that are walls of rock."""
    exterior = exterior_facets(QUAD, mesh.vertices)
    edges = mesh.vertices[:, QUAD.facet_vertices][exterior]
    on_hole = _on_holes(edges, mesh.nodes[:, QUAD.facet_vertices, 0][exterior])
    names = group_names(edges, mesh.groups, mesh.source)
    for name in sorted(set(names[on_hole]) & set(names[~on_hole]) - {"", NUNATAKS}):
        note(f"In {mesh.source}, the part of {name!r} that lies around holes is {NUNATAKS!r}.")
        names[on_hole & (names == name)] = ""
    names[on_hole & np.isin(names, ("", "sides"))] = NUNATAKS
    names[names == ""] = "sides"
    tags = numbered(set(names))
    walls = tuple(name for name in tags if name == NUNATAKS or name in set(names[on_hole]))
    for name in set(walls) - {NUNATAKS}:
        note(f"In {mesh.source}, the group {name!r} lies around a hole, and is taken as rock.")
    side_tags = np.zeros(exterior.shape, dtype=np.int64)
    side_tags[exterior] = [tags[name] for name in names]
    return side_tags, tags, walls


def _on_holes(edges: Indices, x: Array) -> Mask:
    """Whether each edge of the boundary is apart from the loop that reaches furthest west."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    ends = np.unique(edges, return_inverse=True)[1].reshape(edges.shape)
    links = coo_array((np.ones(len(ends)), tuple(ends.T)), (ends.max() + 1,) * 2)
    loops = connected_components(links, directed=False)[1][ends[:, 0]]
    return loops != loops[x.min(axis=1).argmin()]
