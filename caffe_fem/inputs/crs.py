"""Coordinate systems. A system is text that pyproj reads; x is east or longitude, and y north."""

import json
import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.messages import note, quoted
from caffe_fem.parameters.fields import Array

LONGITUDE_LATITUDE = "EPSG:4326"
_STRETCH = 0.05  # polar stereographic maps stay within it over both ice sheets
_PROBES = np.array([[3e5, 2e5], [6e5, 1.1e6], [-2e5, -9e5]])


def reprojected(points: Array, source: str | None, target: str | None) -> Array:
    """Take (..., 2) points from the system that their file declares to the run's.

    Points without a system are taken to be in the run's already.
    """
    points = np.asarray(points, dtype=float)
    if source is None or source == target:
        return points
    if target is None:
        if is_geographic(source):
            raise InputError(
                "its coordinates are degrees of longitude and latitude; name a system in metres "
                'to project them to, as in geometry.crs = "EPSG:3031"'
            )
        return points
    moved = transformed(points, source, target)
    if (lost := np.isfinite(points).all(axis=-1) & ~np.isfinite(moved).all(axis=-1)).any():
        x, y = points[lost][0]
        raise InputError(
            f"({x:.8g}, {y:.8g}) in {name_of(source)} has no place in {name_of(target)}; check "
            "both systems, and that longitude comes before latitude"
        )
    return moved


def transformed(points: Array, source: str, target: str) -> Array:
    """As `reprojected`, but a point that has no place in the target is NaN."""
    flat = points.reshape(-1, 2).T
    # pyproj would take arrays of one entry for plain numbers.
    x, y = _transformer(source, target).transform(*np.pad(flat, ((0, 0), (0, 2))))
    moved = np.stack([x[:-2], y[:-2]], axis=-1).reshape(points.shape)
    return np.where(np.isfinite(moved), moved, np.nan)


def refuse_if_degrees(points: Array, cure: str = "project them to metres") -> None:
    """Refuse (..., 2) points of no declared system that look like longitude and latitude.

    A site that is laid out in metres and small enough to pass for degrees lies at its origin.
    """
    points = np.asarray(points, dtype=float).reshape(-1, 2)
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points):
        return
    low, high = points.min(axis=0), points.max(axis=0)
    reach, spans = np.maximum(-low, high), high - low
    is_apart = np.maximum(low, -high) > spans
    may_be_latitude = (reach <= 90.5) & (reach[::-1] <= 360.5)
    if (may_be_latitude & (is_apart | (is_apart[::-1] & (spans.max() < 1)))).any():
        raise InputError(
            f"its coordinates run from ({low[0]:.6g}, {low[1]:.6g}) to ({high[0]:.6g}, "
            f"{high[1]:.6g}), and these look like degrees; {cure}"
        )


def run_system(given: str | None, declared: Mapping[str, str]) -> str | None:
    """`geometry.crs`, or else the one projected system of those that files declare, by name."""
    if given is not None:
        if not _parsed(given).is_projected or metres_in_unit(given) != 1:
            raise InputError(
                f"{name_of(given)} is not a map in metres; give a projected system, such as "
                '"EPSG:3031" for Antarctica or "EPSG:3413" for Greenland'
            )
        return given
    projected = [(file, in_metres(s)) for file, s in declared.items() if _parsed(s).is_projected]
    for file, system in projected[1:]:
        if not same_system(system, projected[0][1]):
            raise InputError(
                f"{projected[0][0]} is in {name_of(projected[0][1])}, but {file} is in "
                f"{name_of(system)}; set geometry.crs to the system of the case's own x and y, "
                "and the files are reprojected to it"
            )
    return projected[0][1] if projected else None


@lru_cache(maxsize=64)
def same_system(first: str, second: str) -> bool:
    """Whether they give a place the same numbers, however differently they are spelt."""
    if first == second:
        return True
    one, other = _parsed(first), _parsed(second)
    if one.equals(other, ignore_axis_order=True):
        return True
    if not (one.is_projected and other.is_projected):
        return False
    if abs(one.ellipsoid.semi_minor_metre - other.ellipsoid.semi_minor_metre) > 0.1:
        return False
    shifts = np.abs(transformed(_PROBES, first, second) - _PROBES)
    return bool(np.isfinite(shifts).any() and np.nanmax(shifts) < 0.1)


def checked_system(system: str) -> str:
    _parsed(system)
    return system


def system_from(declared: str | dict[str, Any]) -> str | None:
    """From a file's own words, or its CF grid mapping; None if they are no map or globe."""
    return _understood(json.dumps(declared, sort_keys=True, default=str), _pyproj())


@lru_cache(maxsize=64)
def _understood(text: str, pyproj: Any) -> str | None:
    declared = json.loads(text)
    try:
        system = declared if isinstance(declared, str) else _from_grid_mapping(declared, pyproj)
        return system if _parsed(system).is_projected or is_geographic(system) else None
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError):
        return None


def _from_grid_mapping(mapping: dict[str, Any], pyproj: Any) -> str:
    # Left to itself, pyproj spends most of a second searching for datums by name.
    if not any(re.search("axis|radius|datum|ellipsoid_name|crs_name", key) for key in mapping):
        mapping["geographic_crs_name"] = LONGITUDE_LATITUDE
    return pyproj.CRS.from_cf(mapping).to_wkt()


def turned(vectors: Array, points: Array, source: str, target: str) -> Array:
    """Take (..., 2) vectors at the run's points from along a system's axes to along the run's.

    Components are true speeds in both, so they are not scaled with the map.
    """
    there, step = transformed(points, target, source), 1.0
    if is_geographic(source):
        there[..., 1], step = there[..., 1].clip(-89.9999, 89.9999), 1e-5
    result = np.zeros(vectors.shape)
    for axis, move in enumerate(step * np.eye(2)):
        along = transformed(there + move, source, target) - transformed(
            there - move, source, target
        )
        result += vectors[..., axis, None] * along / np.linalg.norm(along, axis=-1, keepdims=True)
    return result


def is_rotated(system: str) -> bool:
    return is_geographic(system) and _parsed(system).is_derived


def is_geographic(system: str) -> bool:
    return _parsed(system).is_geographic


def metres_in_unit(system: str) -> float:
    """Of a projected system's coordinates; 1 for any other."""
    crs = _parsed(system)
    return crs.axis_info[0].unit_conversion_factor if crs.is_projected else 1.0


def in_metres(system: str) -> str:
    """The same map, with metres in place of feet or kilometres."""
    if metres_in_unit(system) == 1:
        return system
    described = _parsed(system).to_json_dict()
    projected = described.get("source_crs", described)
    projected.pop("id", None)
    projected["name"] += " in metres"
    for axis in projected["coordinate_system"]["axis"]:
        axis["unit"] = "metre"
    return _pyproj().CRS.from_json_dict(described).to_wkt()


def name_of(system: str) -> str:
    crs = _parsed(system)
    if code := crs.to_authority(min_confidence=90):
        return f"{':'.join(code)} ({crs.name})"
    if crs.name not in ("unknown", "undefined", "unnamed"):
        return quoted(crs.name)
    if not (projection := crs.coordinate_operation):
        return "longitude and latitude"
    values = ", ".join(f"{parameter.value:g}" for parameter in projection.params)
    return f"{projection.method_name} with the parameters {values}"


def note_stretch(system: str, point: Array) -> None:
    """Say so if the map's metres are not those of the ground at a point."""
    projection = _pyproj().Proj(_parsed(system))
    factors = projection.get_factors(*projection(*point.tolist(), inverse=True))
    scale = max(factors.tissot_semimajor, factors.tissot_semiminor, key=lambda k: abs(k - 1))
    if _STRETCH < abs(scale - 1) < np.inf:
        note(
            f"The metres of {name_of(system)} are stretched, here {scale:.3g} times, so lengths, "
            "slopes and strain rates are off by as much; set geometry.crs to a system for this "
            "region, such as its UTM zone"
        )


def _pyproj() -> Any:
    try:
        import pyproj
    except ImportError:
        raise InputError("coordinate systems need pyproj; pip install 'caffe-fem[gis]'") from None
    return pyproj


@lru_cache(maxsize=64)
def _parsed(system: str) -> Any:
    pyproj = _pyproj()
    try:
        return pyproj.CRS.from_user_input(system).to_2d()
    except pyproj.exceptions.CRSError:
        raise InputError(
            f'{quoted(system)} is not a known coordinate system; give one as in "EPSG:3031"'
        ) from None


@lru_cache(maxsize=64)
def _transformer(source: str, target: str) -> Any:
    pyproj = _pyproj()
    try:
        return pyproj.Transformer.from_crs(_parsed(source), _parsed(target), always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(
            f"nothing leads from {name_of(source)} to {name_of(target)}; check both systems"
        ) from None
