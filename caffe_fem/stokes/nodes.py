"""The nodes of a finite element space, shared among ranks and numbered for the linear solver."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from caffe_fem.geometry.communication import Sums
from caffe_fem.geometry.domain import Domain
from caffe_fem.meshing.reference import Indices
from caffe_fem.parameters.fields import Array


def grouped(points: Array, along: Sequence[int]) -> Indices:
    """The nodes of a quadrilateral or hexahedron, a row for each line or plane along these axes."""
    across = [axis for axis in range(points.shape[1]) if axis not in along]
    order = np.lexsort(points.round(6).T[[*along, *across]])
    return order.reshape(-1, len(np.unique(points.round(6))) ** len(along))


class Nodes(Sums):
    """Arrays by node hold this rank's own nodes, then its ghosts, as in a DOLFINx function.

    The solver's `numbers` differ from DOLFINx's on an extruded mesh: each vertical line of nodes
    belongs to one rank, and runs from the bed up. Elsewhere each node is a line of its own.
    """

    def __init__(self, domain: Domain, space: Any) -> None:
        super().__init__(space.dofmap.index_map)
        self.comm = domain.comm
        self.owned: int = self._map.size_local
        self.count: int = self.owned + self._map.num_ghosts
        self.of_cells: Indices = space.dofmap.list[: domain.owned_cells]

        points = space.element.interpolation_points
        foot, height = np.arange(self.count), np.zeros(self.count)
        self.line_length = 1
        if domain.layers is not None and domain.layer_count is not None:
            degree = space.ufl_element().degree
            self.line_length = degree * domain.layer_count + 1
            in_cell = grouped(points, along=[domain.dimension - 1])
            for layer in range(domain.layer_count):
                lines = self.of_cells[domain.layers[: domain.owned_cells] == layer]
                lines = lines[:, in_cell]
                foot[lines] = foot[lines[..., :1]]
                height[lines] = degree * layer + np.arange(degree + 1)

        # A line goes to the rank that owns its foot.
        height = self.mean(self.of_cells, height[self.of_cells])
        feet = np.flatnonzero(height[: self.owned] == 0)
        self.size = len(feet) * self.line_length
        self.first: int = self.comm.exscan(self.size) or 0
        start = self.total(feet, self.first + self.line_length * np.arange(len(feet), dtype=float))
        numbers = self.mean(self.of_cells, (start[foot] + height)[self.of_cells])
        self.numbers: Indices = np.rint(numbers).astype(np.int64)

    def mean(self, nodes: Indices, values: Array) -> Array:
        """As `total`, but the mean; zero at nodes that have no value."""
        counts = self.total(nodes, np.ones(nodes.shape))
        return (self.total(nodes, values).T / np.maximum(counts, 1)).T.copy()
