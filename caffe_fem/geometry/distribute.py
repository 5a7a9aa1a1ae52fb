"""DOLFINx meshes whose cells go to the ranks we choose, and each have their own nodes.

Separate nodes let the two sides of a periodic seam share vertices yet lie apart.
"""

from collections.abc import Callable
from typing import Any

import basix.ufl
import dolfinx
import numpy as np

from caffe_fem.dolfinx_internals import destinations, joined_mesh
from caffe_fem.meshing.reference import Indices, ReferenceCell
from caffe_fem.parallel import Comm
from caffe_fem.parameters.fields import Array

_NODE_MAP_TAG = 1301  # any MPI tag that DOLFINx does not use itself


def share(count: int, comm: Comm) -> Indices:
    """This rank's even, contiguous share of `count` numbers."""
    return np.arange(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def distribute_cells(
    comm: Comm,
    cell: ReferenceCell,
    vertices: Indices,
    vertex_count: int,
    owner: Callable[[Indices], Indices],
) -> Any:
    """Build the topology, with ghosts across facets.

    Cells are numbered as they come, rank after rank; `owner` maps those numbers to ranks.
    """
    first = comm.scan(len(vertices)) - len(vertices)

    def partition(_comm: Comm, _parts: int, neighbours: Any, _ghosts: bool) -> Any:
        cells = np.arange(len(vertices))
        owners = owner(first + cells)
        rows = np.repeat(cells, np.diff(neighbours.offsets))
        beside = owner(np.asarray(neighbours.array))
        pairs = np.unique((rows * comm.size + beside)[beside != owners[rows]])
        rows = np.concatenate([cells, pairs // comm.size])
        ranks = np.concatenate([owners, pairs % comm.size])[np.argsort(rows, kind="stable")]
        offsets = np.concatenate([[0], np.bincount(rows, minlength=len(cells)).cumsum()])
        return destinations(ranks, offsets)

    partitioner = None
    if comm.size > 1:
        ghosts = dolfinx.mesh.GhostMode.shared_facet
        partitioner = dolfinx.mesh.create_cell_partitioner(partition, ghosts, 2)
    element = basix.ufl.element("Lagrange", cell.name, 1, shape=(cell.dimension,))
    unplaced = np.zeros((len(share(vertex_count, comm)), cell.dimension))
    return dolfinx.mesh.create_mesh(comm, vertices, element, unplaced, partitioner).topology


def place_cells(comm: Comm, topology: Any, nodes: Array) -> Any:
    """Give a topology the degree-2 geometry `nodes`: (owned and ghost cells, nodes, axes)."""
    count, per_cell, dimension = nodes.shape
    cells = topology.index_map(dimension)
    within = np.arange(per_cell)
    node_map = dolfinx.common.IndexMap(
        comm,
        cells.size_local * per_cell,
        (cells.ghosts[:, None] * per_cell + within).ravel(),
        np.repeat(cells.owners, per_cell),
        _NODE_MAP_TAG,
    )
    element = basix.ufl.element("Lagrange", topology.cell_name(), 2, shape=(dimension,))
    geometry = dolfinx.mesh.create_geometry(
        node_map,
        np.arange(count * per_cell, dtype=np.int32).reshape(count, per_cell),
        dolfinx.fem.coordinate_element(element.basix_element),
        np.ascontiguousarray(nodes.reshape(-1, dimension)),
        (topology.original_cell_index[:, None] * per_cell + within).ravel(),
    )
    return joined_mesh(comm, topology, geometry, element)
