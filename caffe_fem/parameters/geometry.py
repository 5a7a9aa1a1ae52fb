"""The shape of the ice."""

from dataclasses import dataclass
from pathlib import Path

from caffe_fem.parameters.fields import Array, Field

HIGHEST = 1e5  # m, above or below zero
# Elevation models of bare ground disagree by up to this many metres.
BARE_GROUND_MISMATCH = 10.0


@dataclass(frozen=True, kw_only=True)
class Extrusion:
    """Ice between a bed and a surface, over an interval, a rectangle, an outline or a mesh."""

    bed: Field | None = None  # two of these three are given
    surface: Field | None = None
    thickness: Field | None = None
    cells: tuple[int, ...]
    x: tuple[float, float] | None = None
    y: tuple[float, float] | None = None
    outline: Array | None = None  # (corners, 2), in place of x and y
    nunataks: tuple[Array, ...] = ()  # the outline's holes
    cell_size: float | None = None
    mesh: Path | None = None  # a gmsh file in map view, in place of x and y
    size_factor: float = 1.0  # multiplies the mesh sizes of a `.geo` file
    layer_ratio: float = 1.0  # the lowest layer's height over the top one's
    minimum_thickness: float = 1.0
    periodic: tuple[str, ...] = ()
    tilt: float = 0.0
    width: Field | None = None


@dataclass(frozen=True, kw_only=True)
class MeshFile:
    """A gmsh `.msh` or `.geo` file."""

    path: Path
    size_factor: float = 1.0  # multiplies the mesh sizes of a `.geo` file
    minimum_thickness: float = 1.0
    tilt: float = 0.0
    width: Field | None = None
    keys_of_y: tuple[str, ...] = ()  # case keys whose fields use y, which a 2-D mesh lacks


Geometry = Extrusion | MeshFile
