"""Outlines as a GIS saves them: shapefiles, GeoPackage, KML, GeoJSON and WKT."""

import re
import shutil
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory

from caffe_fem.errors import InputError
from caffe_fem.inputs.outlines.files import (
    SIDECARS,
    Feature,
    gis_library,
    outline_files,
    outline_text,
    shapely,
    system_beside,
)
from caffe_fem.inputs.outlines.shape_texts import WKT, geojson, well_known_text
from caffe_fem.inputs.text import read_bytes, require_file
from caffe_fem.messages import quoted

LARGEST = 1_000_000_000  # bytes, of a binary file or of what an archive holds
# GDAL goes by a file's contents, and has formats that fetch from a server; it gets only these.
_SIGNATURES = {
    ".shp": rb"\x00\x00\x27\x0a",
    ".gpkg": rb"SQLite format 3\x00",
    ".kml": rb"(\xef\xbb\xbf)?\s*(<\?xml[^>]*>\s*)?(<!--[^>]*>\s*)*<kml\b",
}


def read_features(path: Path) -> list[Feature] | None:
    """Those that have a shape; or None for a file that only lists corners."""
    if (size := require_file(path)) > LARGEST:
        raise InputError(_too_large(path, size))
    if path.suffix.lower() in SIDECARS:
        raise InputError(f"{path} is only a part of a shapefile; name the .shp file")
    start = read_bytes(path, 1000)
    kind = next((kind for kind, mark in _SIGNATURES.items() if re.match(mark, start)), None)
    if kind:
        features = list(_layers(path, kind))
    elif start.startswith(b"PK\x03\x04"):
        if path.suffix.lower() in (".xlsx", ".xlsm", ".ods"):
            return None
        features = _archive(path)
    elif re.match(r"\s*\{", text := outline_text(path)):
        features = geojson(path, text)
    elif re.match(r"\s*<[?\w]", text):
        raise InputError(f"{path} is XML but not KML; save it from QGIS as a GeoPackage")
    elif WKT.search(text):
        features = list(well_known_text(path, text))
    else:
        return None
    return [each for each in features if each.shape is not None and not each.shape.is_empty]


def _too_large(path: Path, size: int) -> str:
    return (
        f"{path} holds {size / 1e6:.0f} MB, over the limit of {LARGEST / 1e6:.0f} MB; save the "
        "one glacier by itself"
    )


def _layers(path: Path, kind: str) -> Iterator[Feature]:
    pyogrio = gis_library("pyogrio")
    with TemporaryDirectory(prefix="caffe-fem-") as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of measures that it drops, and rings that it closes
        # GDAL writes beside what it reads: a database's locks, and a shapefile's lost index.
        copy = Path(folder, "outline" + kind)
        shutil.copyfile(path, copy)
        for file in outline_files(path)[1:]:
            shutil.copyfile(file, copy.with_suffix(file.suffix.lower()))
        lacks_index = kind == ".shp" and not copy.with_suffix(".shx").exists()
        pyogrio.set_gdal_config_options({"SHAPE_RESTORE_SHX": lacks_index or None})
        try:
            for layer in (name for name, shapes in pyogrio.list_layers(copy) if shapes):
                facts, _, shapes, columns = pyogrio.raw.read(copy, layer=layer, force_2d=True)
                system = system_beside(path) if kind == ".shp" else facts["crs"]
                if system and re.search("ENGCRS|LOCAL_CS|Undefined", system[:60]):
                    system = None
                if kind == ".shp" and _is_cut_short(path):
                    raise InputError(f"{path} is cut short; copy or save it again")
                for shape, *values in zip(shapely().from_wkb(shapes), *columns, strict=True):
                    attributes = dict(zip(facts["fields"], map(str, values), strict=True))
                    yield Feature(shape, system, path.stem if kind == ".shp" else layer, attributes)
        except (RuntimeError, UnicodeError, shapely().errors.ShapelyError) as error:
            said = quoted(str(error).replace(str(copy), path.name), 120)
            raise InputError(f"{path} is damaged ({said}); copy or save it again") from None
        finally:
            pyogrio.set_gdal_config_options({"SHAPE_RESTORE_SHX": None})


def _is_cut_short(shapefile: Path) -> bool:
    """GDAL would take the features that are lost for ones without a shape."""
    return shapefile.stat().st_size < 2 * int.from_bytes(read_bytes(shapefile, 28)[24:], "big")


def _archive(path: Path) -> list[Feature]:
    outlines, features = (*_SIGNATURES, ".geojson"), []
    with TemporaryDirectory(prefix="caffe-fem-") as folder:
        try:
            with zipfile.ZipFile(path) as archive:
                members = [
                    member
                    for member in archive.infolist()
                    if (name := PurePosixPath(member.filename)).suffix.lower()
                    in outlines + SIDECARS
                    and not name.name.startswith("._")  # which macOS adds
                ]
                if (size := sum(member.file_size for member in members)) > LARGEST:
                    raise InputError(_too_large(path, size))
                files = [Path(archive.extract(member, folder)) for member in members]
        except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
            raise InputError(f"{path} cannot be unpacked ({error}); unpack it yourself") from None
        files = [file for file in files if file.suffix.lower() in outlines]
        if not files:
            raise InputError(f"{path} holds no shapefile, GeoPackage, GeoJSON or KML; unpack it")
        for file in files:
            try:
                features += read_features(file) or []
            except InputError as error:
                raise InputError(str(error).replace(folder, str(path))) from None
    return features
