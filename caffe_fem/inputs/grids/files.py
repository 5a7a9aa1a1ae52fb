"""Grid files: which kind one is, and its layout and pixels, fetched through a child process."""

import importlib.util
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from caffe_fem.errors import InputError
from caffe_fem.inputs import crs
from caffe_fem.inputs.child_process import in_kept_child
from caffe_fem.inputs.grids import esri, geotiff, netcdf
from caffe_fem.inputs.grids.layout import Choice, Layout, Window
from caffe_fem.inputs.grids.pixels import Pixels, read_pixels
from caffe_fem.inputs.request import FileOptions
from caffe_fem.inputs.text import read_bytes, read_text
from caffe_fem.inputs.voids import Cleaning
from caffe_fem.messages import about, note
from caffe_fem.parameters.fields import Array

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_DRIVERS = dict.fromkeys(_TIFF, "GTiff") | {b"DSAA": "GSAG", b"DSBB": "GSBG", b"DSRB": "GS7BG"}
_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_ESRI = re.compile(rf"\W*(?:(?:{esri.KEYWORD})[ \t]+\S+\s+){{3}}", re.IGNORECASE)


def is_grid(path: Path) -> bool:
    return _reader_of(path) is not None


def _reader_of(path: Path) -> tuple[str | None, Callable[..., Any]] | None:
    """The library that it needs, and the function that opens it."""
    start = read_bytes(path, 1000)
    if start[:4] in _DRIVERS:
        return "rasterio", partial(geotiff.opened, driver=_DRIVERS[start[:4]])
    if start[:4] in _NETCDF:
        return "netCDF4", netcdf.opened
    if path.suffix.lower() in (".flt", ".bil", ".adf"):
        return "rasterio", partial(geotiff.opened, driver=_binary_driver(path))
    is_esri = _ESRI.match(start.replace(b"\0", b"").decode("ascii", "ignore"))
    return (None, esri.opened) if is_esri else None


def _binary_driver(path: Path) -> str:
    if path.suffix.lower() == ".adf":
        return "AIG"
    headers = [path.with_suffix(ending) for ending in (".hdr", ".HDR")]
    if (header := next(filter(Path.is_file, headers), None)) is None:
        raise InputError(f"{path} needs its header, {headers[0].name}; put that beside it")
    return "ENVI" if read_bytes(header, 4) == b"ENVI" else "EHdr"


class GridFile:
    def __init__(self, path: Path, options: FileOptions, quantity: str) -> None:
        reader = _reader_of(path)
        assert reader
        self._path, (self._library, self._open) = path, reader
        self._choice = Choice(options.variable or options.column, options.record, quantity)
        if self._library and importlib.util.find_spec(self._library) is None:
            raise InputError(
                f"{path}: reading it needs {self._library}; pip install 'caffe-fem[gis]'"
            )

    def layout(self) -> Layout:
        return self._fetched(_layout)

    def pixels(self, window: Window, block: int, cleaning: Cleaning) -> Pixels:
        return self._fetched(_pixels, window, block, cleaning)

    def positions(self, window: Window) -> Array:
        return self._fetched(_positions, window)

    def _fetched(self, task: Callable[..., Any], *arguments: Any) -> Any:
        order = (task, self._open, self._path.resolve(), self._choice, arguments)
        with about(self._path):
            if self._library is None:
                return _served(*order)
            return in_kept_child(self._library, "crop it to the site", _served, *order)


def _served(task: Any, opened: Any, path: Path, choice: Choice, arguments: tuple) -> Any:
    try:
        with opened(path, choice) as parts:
            return task(parts, *arguments)
    except (OSError, RuntimeError) as error:
        raise InputError(f"damaged or cut short ({error}); copy it again") from None


def _layout(parts: tuple) -> Layout:
    return parts[0]


def _pixels(parts: tuple, window: Window, block: int, cleaning: Cleaning) -> Pixels:
    return read_pixels(parts[1], window, block, cleaning)


def _positions(parts: tuple, window: Window) -> Array:
    return parts[2](window)


def declared_system(path: Path, options: FileOptions, quantity: str) -> str | None:
    """The coordinate system of any file that a field names, if it has one."""
    reader = None if options.crs else _reader_of(path)
    layout = GridFile(path, options, quantity).layout() if reader and reader[0] else None
    return system_of(path, options, layout)


def system_of(path: Path, options: FileOptions, layout: Layout | None) -> str | None:
    """The user's word, or else the file's, or else that of a `.prj` file beside it."""
    if options.crs:
        return crs.checked_system(options.crs)
    declared = layout.system if layout else None
    if declared is None and (beside := path.with_suffix(".prj")).is_file():
        declared = read_text(beside, 100_000, "check it").strip()
    if not declared:
        return None
    if (system := crs.system_from(declared)) is None:
        note(
            f"{path.name}: its coordinate system cannot be understood, and is taken to be the "
            'run\'s; state it, as in { file = ..., crs = "EPSG:3031" }'
        )
    return system
