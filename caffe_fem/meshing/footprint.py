"""The horizontal meshes that columns of ice stand on."""

import math
from typing import Protocol

import numpy as np

from caffe_fem.meshing.names import ENDS, STANDARD_TAGS
from caffe_fem.meshing.reference import Indices, ReferenceCell, reference_cell
from caffe_fem.parameters.fields import Array


class Footprint(Protocol):
    """Cells numbered alike on any number of ranks. The methods take those numbers."""

    cell: ReferenceCell
    count: int
    vertex_count: int
    tags: dict[str, int]  # of its edges, by name
    walls: tuple[str, ...]  # those that are rock, like the bed; the others are sides

    def vertices(self, columns: Indices) -> Indices: ...

    def nodes(self, columns: Indices) -> Array:
        """Coordinates, as (columns, nodes, horizontal axes)."""

    def side_tags(self, columns: Indices) -> Indices:
        """The tag of each facet, or 0 inside the ice."""

    def owners(self, columns: Indices, ranks: int) -> Indices: ...


class Grid:
    """An evenly divided interval or rectangle, which stores nothing for each cell."""

    def __init__(
        self, bounds: list[tuple[float, float]], shape: tuple[int, ...], periodic: tuple[str, ...]
    ) -> None:
        self.cell = reference_cell("interval" if len(shape) == 1 else "quadrilateral")
        self.count = math.prod(shape)
        self._low, self._high = np.array(bounds, dtype=float).T
        self._shape = shape
        axes = "xy"[: len(shape)]
        self._open = [(index, axis) for index, axis in enumerate(axes) if axis not in periodic]
        self._vertex_shape = tuple(
            n + (a not in periodic) for a, n in zip(axes, shape, strict=True)
        )
        self.vertex_count = math.prod(self._vertex_shape)
        self.tags = {name: STANDARD_TAGS[name] for _, axis in self._open for name in ENDS[axis]}
        self.walls: tuple[str, ...] = ()

    def _positions(self, columns: Indices, points: Array) -> Array:
        """Where reference points lie, counted in cells from the low corner."""
        return np.stack(np.unravel_index(columns, self._shape), axis=-1)[:, None] + points

    def vertices(self, columns: Indices) -> Indices:
        corners = np.rint(self._positions(columns, self.cell.vertices)).astype(np.int64)
        by_axis = tuple(np.moveaxis(corners, -1, 0))
        return np.ravel_multi_index(by_axis, self._vertex_shape, mode="wrap")

    def nodes(self, columns: Indices) -> Array:
        fraction = self._positions(columns, self.cell.nodes) / self._shape
        return np.where(fraction == 1, self._high, self._low + fraction * (self._high - self._low))

    def side_tags(self, columns: Indices) -> Indices:
        middles = self._positions(columns, self.cell.vertices[self.cell.facet_vertices].mean(1))
        tags = np.zeros(middles.shape[:2], dtype=np.int64)
        for index, axis in self._open:
            for name, end in zip(ENDS[axis], (0, self._shape[index]), strict=True):
                tags[middles[..., index] == end] = STANDARD_TAGS[name]
        return tags

    def owners(self, columns: Indices, ranks: int) -> Indices:
        """Cut the rectangle into strips along its longer axis, and those into even pieces."""
        shape = (*self._shape, 1)[:2]
        along, across = np.unravel_index(columns, shape)
        length, breadth = shape
        if breadth > length:
            along, across, length, breadth = across, along, breadth, length
        strips = min(max(round(math.sqrt(ranks * breadth / length)), 1), breadth)
        first_rank = np.arange(strips + 1) * ranks // strips
        first_row = np.rint(first_rank * breadth / ranks).astype(np.int64)
        strip = np.searchsorted(first_row, across, side="right") - 1
        rows, pieces = np.diff(first_row)[strip], np.diff(first_rank)[strip]
        place = along * rows + across - first_row[strip]
        return first_rank[strip] + place * pieces // (rows * length)
