"""From an outline's file to its rings, in the run's coordinate system."""

from pathlib import Path

from caffe_fem.errors import InputError
from caffe_fem.inputs.crs import is_geographic, name_of, refuse_if_degrees, reprojected, same_system
from caffe_fem.inputs.outlines.columns import read_corners, split_rings
from caffe_fem.inputs.outlines.features import read_features
from caffe_fem.inputs.outlines.files import Feature, shapely, system_beside
from caffe_fem.inputs.outlines.ice_cover import chosen_features, ice_cover
from caffe_fem.messages import about, note
from caffe_fem.parameters.fields import Array

MOST_CORNERS = 2_000_000
_FARTHEST = 1e8  # m, as for geometry.x


def declared_crs(path: Path) -> str | None:
    """The coordinate system that an outline's file states, if it states just one."""
    features = read_features(path)
    systems = {system_beside(path)} if features is None else {each.system for each in features}
    return systems.pop() if len(systems) == 1 else None


def read_outline(path: Path, crs: str | None = None, feature: str | None = None) -> list[Array]:
    """The outer ring and then those of the nunataks, each as (corners, 2).

    `feature` is a layer's name or an attribute's value, by which to choose among several.
    """
    features = read_features(path)
    if features is None:
        if feature is not None:
            raise InputError(f"{path} has only corners, and no features; remove geometry.feature")
        corners, breaks, system = read_corners(path)
        with about(path):
            rings = split_rings(_on_map(corners, system, crs, path), breaks, path.name)
            if len(rings) == 1:
                return rings
            return ice_cover([shapely().linearrings(ring) for ring in rings], path.name)
    with about(path):
        features = chosen_features(features, feature)
        return ice_cover(_shapes_on_map(features, crs, path), path.name)


def _shapes_on_map(features: list[Feature], crs: str | None, path: Path) -> list:
    system, shapes = features[0].system, [each.shape for each in features]
    return list(shapely().transform(shapes, lambda points: _on_map(points, system, crs, path)))


def _on_map(points: Array, system: str | None, crs: str | None, path: Path) -> Array:
    if len(points) > MOST_CORNERS:
        raise InputError(
            f"its {len(points):,} corners are over the limit of {MOST_CORNERS:,}; simplify it"
        )
    if not (abs(points) <= _FARTHEST).all():
        raise InputError(f"a corner is missing or beyond {_FARTHEST:g} m; mend it")
    if system is None:
        refuse_if_degrees(
            points,
            "project them to metres, or declare them: head the columns lon and lat, or keep a "
            "shapefile's .prj file beside it",
        )
    elif is_geographic(system) and (abs(points) > (360, 90)).any():
        raise InputError(
            "it declares longitude and latitude, but its coordinates reach "
            f"({abs(points[:, 0]).max():.8g}, {abs(points[:, 1]).max():.8g}); correct its "
            "coordinate system, or the order of the two"
        )
    moved = reprojected(points, system, crs)
    if system and crs and not same_system(system, crs):
        note(f"geometry.outline: {path.name}: reprojected from {name_of(system)} to {name_of(crs)}")
    return moved
