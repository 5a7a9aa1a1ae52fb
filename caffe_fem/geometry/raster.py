"""GeoTIFF and NetCDF grids, read through the libraries of the extra `gis`."""

import importlib
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.parameters.fields import Array

MOST_PIXELS = 25_000_000
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_METRES = {"m": 1.0, "meter": 1.0, "metre": 1.0, "km": 1e3, "kilometer": 1e3, "kilometre": 1e3}
_AXIS_NAMES = {
    "X": ("x", "x0", "x1", "xc", "easting", "east", "projection_x_coordinate"),
    "Y": ("y", "y0", "y1", "yc", "northing", "north", "projection_y_coordinate"),
}
_IN_DEGREES = "its coordinates are degrees; project it to metres, with gdalwarp for one"


def read_raster(path: Path | str, variable: str | int | None = None) -> tuple[Array, Array, Array]:
    """x and y in metres, and the value, of every pixel's centre; NaN where there is no data.

    `variable` is a NetCDF variable's name, or a GeoTIFF band's name or number from 1.
    """
    path = Path(path)
    try:
        with path.open("rb") as file:
            magic = file.read(4)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from None
    if magic not in _TIFF + _NETCDF:
        raise InputError(f"{path}: neither GeoTIFF nor NetCDF; convert it to one, or to x-y-z text")
    try:
        x, y, values = (_geotiff if magic in _TIFF else _netcdf)(path, variable)
    except (OSError, RuntimeError) as error:
        raise InputError(f"{path}: damaged or cut short ({error}); copy it again") from None
    return x.ravel(), y.ravel(), np.ma.filled(values.astype(float), np.nan).ravel()


def _library(name: str, path: Path) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f"{path}: reading it needs {name}; pip install 'caffe-fem[gis]'") from None


def _limit(path: Path, pixels: int) -> None:
    if pixels > MOST_PIXELS:
        raise InputError(
            f"{path}: {pixels:,} pixels is over the limit of {MOST_PIXELS:,}; crop it to the site"
        )


def _geotiff(path: Path, band: str | int | None) -> tuple[Array, Array, Array]:
    rasterio = _library("rasterio", path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        # Naming the driver keeps GDAL from following a disguised file to other files or hosts.
        dataset = rasterio.open(path.resolve(), driver="GTiff")
    with dataset:
        if dataset.transform.is_identity:
            raise InputError(f"{path}: it has no coordinates; export it as a GeoTIFF")
        if dataset.crs and dataset.crs.is_geographic:
            raise InputError(f"{path}: {_IN_DEGREES}")
        _limit(path, dataset.width * dataset.height)
        names = [name or str(number) for number, name in enumerate(dataset.descriptions, 1)]
        index = _choose(path, names, band)
        values = dataset.read(index + 1, masked=True).astype(float)
        values = values * dataset.scales[index] + dataset.offsets[index]
        metres = (
            dataset.crs.linear_units_factor[1] if dataset.crs and dataset.crs.is_projected else 1
        )
        a, b, c, d, e, f = (metres * entry for entry in dataset.transform[:6])
        column, row = np.meshgrid(np.arange(dataset.width) + 0.5, np.arange(dataset.height) + 0.5)
    return a * column + b * row + c, d * column + e * row + f, values


def _netcdf(path: Path, name: str | int | None) -> tuple[Array, Array, Array]:
    with _library("netCDF4", path).Dataset(path.resolve()) as dataset:
        variables = dataset.variables
        stored = sum(v.size * np.dtype(v.dtype).itemsize for v in variables.values())
        # The classic formats read as zeros where the file stops short.
        if dataset.data_model.startswith("NETCDF3") and path.stat().st_size < stored:
            raise OSError("it is smaller than its header says")
        grids = {
            key: variable
            for key, variable in variables.items()
            if sum(length > 1 for length in variable.shape) >= 2 and variable.dtype != str
        }
        if not grids:
            raise InputError(f"{path}: it holds no variable along x and y; give a gridded file")
        name, grid = list(grids.items())[_choose(path, list(grids), name)]
        dimensions = [d for d, n in zip(grid.dimensions, grid.shape, strict=True) if n > 1]
        if len(dimensions) != 2 or not set(dimensions) <= set(variables):
            raise InputError(
                f"{path}: {name} runs along {', '.join(dimensions)}; it needs x and y alone, "
                "each with its coordinate variable"
            )
        _limit(path, grid.size)
        first, second = (variables[dimension] for dimension in dimensions)
        axes = np.meshgrid(_in_metres(path, first), _in_metres(path, second), indexing="ij")
        x, y = axes if _is_axis(first, "X") or _is_axis(second, "Y") else axes[::-1]
        return x, y, grid[:].reshape(x.shape) * _METRES.get(_units(grid), 1.0)


def _units(variable: Any) -> str:
    return str(getattr(variable, "units", "")).strip().lower().removesuffix("s")


def _is_axis(variable: Any, axis: str) -> bool:
    names = {variable.name.lower(), getattr(variable, "standard_name", "")}
    return getattr(variable, "axis", "") == axis or not names.isdisjoint(_AXIS_NAMES[axis])


def _in_metres(path: Path, axis: Any) -> Array:
    units = _units(axis)
    if units.startswith("degree") or axis.name.lower() in ("lat", "lon", "latitude", "longitude"):
        raise InputError(f"{path}: {_IN_DEGREES}")
    if units and units not in _METRES:
        raise InputError(f"{path}: {axis.name} is in {axis.units!r}; give it in m or km")
    return np.ma.filled(axis[:].astype(float), np.nan) * _METRES.get(units, 1.0)


def _choose(path: Path, names: list[str], wanted: str | int | None) -> int:
    if wanted is None and len(names) == 1:
        return 0
    if str(wanted) in names:
        return names.index(str(wanted))
    if isinstance(wanted, int) and 1 <= wanted <= len(names):
        return wanted - 1
    problem = "it holds several grids" if wanted is None else f"it has no grid {wanted!r}"
    raise InputError(f"{path}: {problem}; set `column` to one of {', '.join(names)}")
