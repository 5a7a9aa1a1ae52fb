"""How many cells a geometry has, told without meshing it."""

import math

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.geometry import Extrusion, Geometry

# With fewer, two different facets would have the same vertices.
FEWEST_PERIODIC_CELLS = 3


def cell_count(geometry: Geometry) -> int:
    """Exact for a rectangle and an estimate for an outline."""
    if not isinstance(geometry, Extrusion):
        return 0
    if geometry.outline is None:
        return math.prod(horizontal_cells(geometry)) * geometry.cells[-1]
    if geometry.cell_size is None or not geometry.cell_size > 0:
        raise InputError("geometry.cell_size: an outline needs a positive cell size, in metres")
    across = math.sqrt(abs(signed_area(geometry.outline))) / geometry.cell_size
    return math.ceil(min(across, 1e15) ** 2) * geometry.cells[-1]


def horizontal_cells(geometry: Extrusion) -> tuple[int, ...]:
    """The cells along x, or x and y, of a rectangle."""
    return tuple(
        max(count, FEWEST_PERIODIC_CELLS) if axis in geometry.periodic else count
        for axis, count in zip("xy", geometry.cells[:-1], strict=False)
    )


def signed_area(polygon: Array) -> float:
    """Positive where the corners run anticlockwise."""
    x, y = (polygon - polygon[0]).T
    return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2
