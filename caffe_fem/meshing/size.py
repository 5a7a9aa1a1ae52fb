"""How many cells a geometry has, told without meshing it."""

import math
from dataclasses import replace

import numpy as np

from caffe_fem.errors import CaffeError
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.geometry import Extrusion, Geometry

# With fewer, two different facets would have the same vertices.
FEWEST_PERIODIC_CELLS = 3
# gmsh meshes on one rank. Extrusion multiplies an outline's cells by the layers.
MOST_GMSH_CELLS = 3_000_000
MOST_OUTLINE_CELLS = 500_000
_GMSH_EXCESS = 1.15  # its quadrilaterals are a little smaller than asked


def cell_count(geometry: Extrusion) -> int:
    """Exact for a rectangle, and an estimate for an outline. Only gmsh knows a mesh's."""
    if geometry.outline is None:
        return math.prod(horizontal_cells(geometry)) * geometry.cells[-1]
    assert geometry.cell_size
    across = (
        math.sqrt(max(area_within([geometry.outline, *geometry.nunataks]), 0)) / geometry.cell_size
    )
    return math.ceil(_GMSH_EXCESS * min(across, 1e15) ** 2) * geometry.cells[-1]


def horizontal_cells(geometry: Extrusion) -> tuple[int, ...]:
    """The cells along x, or x and y, of a rectangle."""
    return tuple(
        max(count, FEWEST_PERIODIC_CELLS) if axis in geometry.periodic else count
        for axis, count in zip("xy", geometry.cells[:-1], strict=False)
    )


def scaled_geometry(geometry: Geometry, scale: float) -> Geometry:
    """With `scale` times the cells each way."""
    if scale == 1:
        return geometry
    path = geometry.mesh if isinstance(geometry, Extrusion) else geometry.path
    if path and path.suffix.lower() != ".geo":
        raise CaffeError("a .msh file has only one size. Compare with a finer one.")
    geometry = replace(geometry, size_factor=geometry.size_factor / scale)
    if not isinstance(geometry, Extrusion):
        return geometry
    cells = tuple(math.ceil(scale * count - 0.25) for count in geometry.cells)
    return replace(
        geometry, cells=cells, cell_size=geometry.cell_size and geometry.cell_size / scale
    )


def area_within(rings: list[Array]) -> float:
    """Inside the first ring, and outside the others."""
    return abs(signed_area(rings[0])) - sum(abs(signed_area(ring)) for ring in rings[1:])


def signed_area(polygon: Array) -> float:
    """Positive where the corners run anticlockwise."""
    x, y = (polygon - polygon[0]).T
    return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2
