"""From the shapes in a file to one piece of ice, with nunataks as its holes."""

from collections import Counter
from typing import Any

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.inputs.outlines.files import Feature, shapely
from caffe_fem.messages import listed, nearest, note, quoted
from caffe_fem.parameters.fields import Array

MOST_FEATURES = 2000
_MAIN_PIECE = 2 / 3  # of the area; the other pieces are left out
_WIDEST_GAP = 0.1  # of a line's length, between its two ends
_SLIVER = 1e-6  # of the area
_GLIMS_LINES = ("glac_bound", "intrnl_rock")  # its others are debris, snow lines and the like


def chosen_features(features: list[Feature], wanted: str | None) -> list[Feature]:
    """Those of one layer that can bound ice; if any are polygons, only these."""
    features = [each for each in features if shapely().get_dimensions(each.shape) > 0]
    if not features:
        raise InputError("it holds no polygon or line; draw the outline as a polygon")
    if wanted is not None:
        labels = [{each.layer, *each.attributes.values()} for each in features]
        named = [each for each, own in zip(features, labels, strict=True) if wanted in own]
        if not named:
            close = nearest(wanted, sorted(set().union(*labels[:1000])))
            cure = f"did you mean {quoted(close)}?" if close else "check geometry.feature"
            raise InputError(f"no layer or attribute in it is {quoted(wanted)}; {cure}")
        features = named
    glims = [each for each in features if each.attributes.get("line_type") in _GLIMS_LINES]
    features = glims or features
    features = [each for each in features if each.shape.area > 0] or features
    layers = Counter((each.layer, each.system) for each in features)
    if len(layers) > 1:
        names = listed(quoted(layer) for layer, _ in list(layers)[:12])
        raise InputError(f"it has the layers {names}; name one in geometry.feature")
    if len(features) > MOST_FEATURES:
        raise InputError(
            f"its {len(features):,} features are over the limit of {MOST_FEATURES:,}; choose one "
            "by its name or id, in geometry.feature"
        )
    return features


def ice_cover(shapes: list[Any], name: str) -> list[Array]:
    """The outer ring, then the holes. Shapes are joined, but one within another is a nunatak."""
    library = shapely()
    parts = library.get_parts(library.get_parts(shapes))  # a collection may hold multipolygons
    drawn = [part for part in parts if part.geom_type == "Polygon"] or _closed(parts, name)
    polygons = np.array([_mended(polygon) for polygon in drawn])
    outer, inner = library.STRtree(polygons).query(polygons, predicate="contains")
    areas = library.area(polygons)
    is_smaller = areas[inner] < (1 - _SLIVER) * areas[outer]
    # A feature that was saved twice counts once.
    is_first = ~np.isin(outer, outer[~is_smaller & (inner < outer)])
    depths = np.bincount(inner[is_smaller & is_first], minlength=len(polygons))
    ice = library.Polygon()
    for depth in np.unique(depths):
        level = library.union_all(polygons[depths == depth])
        ice = ice.difference(level) if depth % 2 else ice.union(level)
    if not ice.area > 0:
        raise InputError("it encloses no area; give three or more corners")
    if ice.area < areas[depths == 0].max() / 2 and depths.any():
        note(
            f"geometry.outline: {name}: shapes within another are taken as nunataks, and leave "
            "under half of it. If they are outlines of other years, choose one"
        )
    if (depths == 0).sum() > 1 and ice.geom_type == "Polygon":
        note(f"geometry.outline: {name}: joined {(depths == 0).sum()} shapes into one")

    main = _main_piece(ice, drawn, name)
    holes = [ring for ring in main.interiors if library.Polygon(ring).area > _SLIVER * main.area]
    count = f"{len(holes)} nunatak{'s' * (len(holes) != 1)}"
    note(
        f"geometry.outline: {name}: the ice covers {main.area / 1e6:.4g} km^2"
        + (f", around {count}" if holes else "")
    )
    # The mesh must not depend on the winding, or on where a ring happens to start.
    whole = library.normalize(library.Polygon(main.exterior, holes))
    return [np.array(ring.coords)[:-1] for ring in (whole.exterior, *whole.interiors)]


def _closed(parts: Any, name: str) -> list[Any]:
    """Polygons from lines, which may have been drawn in several stretches."""
    library = shapely()
    lines = [part for part in parts if part.length > 0]
    rings = [line for line in lines if line.is_closed]
    stretches = library.MultiLineString([line for line in lines if not line.is_closed])
    for line in library.get_parts(library.line_merge(stretches)):
        start, end = np.array(line.coords)[[0, -1]]
        if (gap := np.linalg.norm(end - start)) > _WIDEST_GAP * line.length:
            raise InputError(
                f"the line that ends at x = {end[0]:.8g}, y = {end[1]:.8g} is not closed; join its "
                "ends, or draw the outline as a polygon"
            )
        if gap:
            note(f"geometry.outline: {name}: closed a gap of {gap:.3g} m in its line")
        rings.append(line)
    if not (polygons := [library.Polygon(ring.coords) for ring in rings if len(ring.coords) > 3]):
        raise InputError("it encloses no area; give three or more corners")
    return polygons


def _mended(polygon: Any) -> Any:
    """Outlines that were traced from pixels touch themselves at corners."""
    library = shapely()
    parts = library.get_parts(library.get_parts(library.make_valid(polygon)))
    return library.MultiPolygon([part for part in parts if part.geom_type == "Polygon"])


def _main_piece(ice: Any, drawn: list[Any], name: str) -> Any:
    library = shapely()
    pieces = sorted(library.get_parts(ice), key=lambda piece: -piece.area)
    main, rest = pieces[0], ice.area - pieces[0].area
    if main.area < _MAIN_PIECE * ice.area:
        if len(drawn) == 1:
            place = library.is_valid_reason(drawn[0]).partition("[")[2].strip("]").split()
            x, y = map(float, place[:2])
            raise InputError(f"it crosses itself near x = {x:.8g}, y = {y:.8g}; mend it there")
        raise InputError(
            f"it holds {len(pieces)} separate pieces of ice, the two largest of "
            f"{main.area / 1e6:.4g} and {pieces[1].area / 1e6:.4g} km^2, and a run takes one; save "
            "that by itself, or choose it by its name or id in geometry.feature"
        )
    if rest > _SLIVER * ice.area:
        note(
            f"geometry.outline: {name}: left out {rest / 1e6:.3g} km^2 that is not joined to the "
            f"largest of its {len(pieces)} pieces"
        )
    return main
