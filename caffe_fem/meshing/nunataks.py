"""An outline with nunataks, less the detail that its cells cannot hold."""

from typing import Any

import numpy as np

from caffe_fem.inputs.outlines.files import shapely
from caffe_fem.messages import note
from caffe_fem.parameters.fields import Array

_NARROWEST = 0.5  # of a cell's size, for a spur, an inlet, or the ice between two rings
_SMALLEST = 0.2  # of a cell's area, for a nunatak
_RAGGED = 1.05  # a ring's length over that of its smoothed self
_PLAIN_CORNERS = 12
_NOTABLE, _MOST_CHANGE = 0.005, 0.08  # of the ice's area


def meshable(rings: list[Array], size: float) -> list[Array]:
    """The outer ring, and the holes that cells of this size can go around.

    Nunataks that nearly touch become one. One at the margin gives way, and so stays a hole.
    """
    library = shapely()
    outer, *holes = library.make_valid([library.Polygon(ring) for ring in rings])
    given = outer.difference(library.union_all(holes))
    for scale in size * 0.5 ** np.arange(8):
        ice = _without_detail(outer, holes, scale)
        if (change := ice.symmetric_difference(given).area / given.area) < _MOST_CHANGE:
            break
    if len(ice.interiors) != len(holes) or change > _NOTABLE:
        note(
            f"Detail too fine for cells of {size:g} m was smoothed from the outline, over "
            f"{100 * change:.2g} % of its area; the mesh goes around {len(ice.interiors)} of its "
            f"{len(holes)} nunataks. A smaller geometry.cell_size keeps more."
        )
    return [np.array(ring.coords)[:-1] for ring in (ice.exterior, *ice.interiors)]


def _without_detail(outer: Any, holes: list[Any], size: float) -> Any:
    library, gap = shapely(), _NARROWEST * size
    outer = max(_solid_parts(_smoothed(outer, gap / 2)), key=library.area)
    rock = library.union_all([hole for hole in holes if hole.area >= _SMALLEST * size**2])
    rock = rock.buffer(gap / 2).buffer(-gap / 2).intersection(outer.buffer(-gap))
    kept = [
        part
        for hole in _solid_parts(rock)
        for part in _solid_parts(_smoothed(hole, gap / 3))
        if part.area >= _SMALLEST * size**2
    ]
    return max(library.get_parts(outer.difference(library.union_all(kept))), key=library.area)


def _smoothed(shape: Any, radius: float) -> Any:
    """Without inlets and spurs that a disc cannot enter; but a plain shape keeps its corners."""
    smooth = shape.buffer(radius).buffer(-2 * radius).buffer(radius)
    is_ragged = shapely().get_num_coordinates(shape.simplify(radius / 10)) > _PLAIN_CORNERS
    return (
        smooth
        if smooth.area > 0 and is_ragged and shape.length > _RAGGED * smooth.length
        else shape
    )


def _solid_parts(shape: Any) -> list[Any]:
    library = shapely()
    return [library.Polygon(part.exterior) for part in library.get_parts(shape) if part.area > 0]
