"""Shapes that are spelt out in text: GeoJSON and WKT."""

import json
import re
from collections.abc import Iterator
from pathlib import Path

from caffe_fem.errors import InputError
from caffe_fem.inputs.crs import LONGITUDE_LATITUDE
from caffe_fem.inputs.outlines.files import Feature, shapely, system_beside
from caffe_fem.messages import quoted

WKT = re.compile(
    r"(?:SRID=(\d+);\s*)?\b((?:MULTI|CURVE)?POLYGON|(?:MULTI)?LINESTRING|LINEARRING|COMPOUNDCURVE)"
    r" ?(ZM|Z|M)?\s*(?=\([\s(]*(?:[-+.\d]\S* +[-+.\d]|\w+ ?Z?M? ?\())",
    re.IGNORECASE,
)


def geojson(path: Path, text: str) -> list[Feature]:
    library = shapely()
    try:
        document = json.loads(text)
        items = document.get("features", [document])
        geometries = [item.get("geometry", item) for item in items]
        shapes = [each and library.force_2d(library.geometry.shape(each)) for each in geometries]
        attributes = [{"id": item.get("id"), **(item.get("properties") or {})} for item in items]
        system = document["crs"]["properties"]["name"] if document.get("crs") else None
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not JSON ({error.msg}); mend it") from None
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        RecursionError,
        library.errors.ShapelyError,
    ):
        raise InputError(f"{path} is JSON, but not GeoJSON; save it again from a GIS") from None
    # The standard has only longitude and latitude, but scripts write metres all the same.
    if system is None and (abs(library.get_coordinates(shapes)) <= (360, 90)).all():
        system = LONGITUDE_LATITUDE
    return [
        Feature(shape, system, path.stem, {k: str(v) for k, v in own.items() if v is not None})
        for shape, own in zip(shapes, attributes, strict=True)
    ]


def well_known_text(path: Path, text: str) -> Iterator[Feature]:
    """One shape after another, or one in each row of a table, whose other cells describe it."""
    library, beside = shapely(), system_beside(path)
    for found in WKT.finditer(text):
        code, kind, axes = found.groups("")
        end = _end_of_brackets(text, found.end())
        try:
            shape = library.from_wkt(f"{kind} {axes} {text[found.end() : end]}")
        except (library.errors.ShapelyError, NotImplementedError) as error:
            line = text.count("\n", 0, found.start()) + 1
            raise InputError(
                f"{path}, line {line}: its {kind} cannot be read ({quoted(str(error), 120)}); "
                "mend it, or save it as a GeoPackage"
            ) from None
        before = text[max(found.start() - 2000, 0) : found.start()].rpartition("\n")[2]
        row = re.split("[,;\t]", before + "," + text[end : end + 2000].partition("\n")[0])
        cells = {str(number): cell.strip('" ') for number, cell in enumerate(row)}
        yield Feature(library.force_2d(shape), f"EPSG:{code}" if code else beside, path.stem, cells)


def _end_of_brackets(text: str, start: int) -> int:
    depth = 0
    for bracket in re.compile("[()]").finditer(text, start):
        if (depth := depth + (1 if bracket[0] == "(" else -1)) == 0:
            return bracket.end()
    return len(text)
