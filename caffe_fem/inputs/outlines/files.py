"""What the readers of outlines share: a feature, the libraries, and the files beside a file."""

from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from caffe_fem.errors import InputError
from caffe_fem.inputs.text import read_text

LARGEST_TEXT = 250_000_000  # bytes
SIDECARS = (".shx", ".dbf", ".prj", ".cpg")  # of a shapefile


@dataclass(frozen=True)
class Feature:
    shape: Any  # shapely's
    system: str | None
    layer: str
    attributes: dict[str, str]


def shapely() -> Any:
    return gis_library("shapely")


def gis_library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f"outlines from a GIS or with several rings need {name}; pip install 'caffe-fem[gis]'"
        ) from None


def outline_text(path: Path) -> str:
    return read_text(path, LARGEST_TEXT, "save the one glacier by itself")


def outline_files(path: Path) -> list[Path]:
    """The file itself, and those beside it that are read with it."""
    if path.suffix.lower() == ".shp":
        return [path, *_beside(path, SIDECARS)]
    if path.suffix.lower() == ".gpkg":  # edits that a GIS has yet to move into the file
        return [path, *(p for p in _beside(path, (".gpkg-wal",)) if p.stat().st_size)]
    # A .prj file that a shapefile or a grid shares a name with says nothing of this one.
    return [path] if _beside(path, (".shp", ".asc")) else [path, *_beside(path, (".prj",))]


def _beside(path: Path, suffixes: tuple[str, ...]) -> list[Path]:
    spellings = (
        filter(Path.is_file, map(path.with_suffix, (suffix, suffix.upper()))) for suffix in suffixes
    )
    return [file for found in spellings if (file := next(found, None))]


def system_beside(path: Path) -> str | None:
    """That of a `.prj` file."""
    files = (file for file in outline_files(path)[1:] if file.suffix.lower() == ".prj")
    return next((read_text(file, 100_000, "check it").strip() or None for file in files), None)
