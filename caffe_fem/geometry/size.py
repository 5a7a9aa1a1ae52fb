"""How many cells a geometry has, told without meshing it."""

import math
import mmap
from pathlib import Path

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.geometry import Extrusion, Geometry

# With fewer, two different facets would have the same vertices.
FEWEST_PERIODIC_CELLS = 3
# gmsh meshes on one rank. Extrusion multiplies an outline's cells by the layers.
MOST_GMSH_CELLS = 3_000_000
MOST_OUTLINE_CELLS = 500_000
_GMSH_EXCESS = 1.15  # its quadrilaterals are a little smaller than asked


def cell_count(geometry: Geometry) -> int:
    """Exact for a rectangle, an estimate for an outline or a `.msh`, and 0 for a `.geo`."""
    if not isinstance(geometry, Extrusion):
        return _stored_elements(geometry.path)
    if geometry.outline is None:
        return math.prod(horizontal_cells(geometry)) * geometry.cells[-1]
    if geometry.cell_size is None or not geometry.cell_size > 0:
        raise InputError("geometry.cell_size: an outline needs a positive cell size, in metres")
    across = math.sqrt(abs(signed_area(geometry.outline))) / geometry.cell_size
    return math.ceil(_GMSH_EXCESS * min(across, 1e15) ** 2) * geometry.cells[-1]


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


def _stored_elements(path: Path) -> int:
    """Cells and boundary facets together. Reading the mesh reports what is wrong with the file."""
    try:
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as text:
            _, version, binary = text[:40].split()[:3]
            text.seek(text.find(b"\n$Elements") + 1)
            if not text.readline().startswith(b"$Elements"):
                return 0
            if version.startswith(b"4") and binary == b"1":
                count = int.from_bytes(text.read(16)[8:], "little")
            else:
                count = int(text.readline().split()[version.startswith(b"4")])
            return count if 0 < count < len(text) else 0
    except (OSError, ValueError, IndexError):
        return 0
