"""GeoTIFF and NetCDF grids, read through the libraries of the extra `gis`."""

import importlib.util
from pathlib import Path
from typing import Any

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.inputs.child_process import in_child
from caffe_fem.inputs.text import read_bytes
from caffe_fem.messages import about
from caffe_fem.parameters.fields import Array

MOST_PIXELS = 16_000_000
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_METRES = {"m": 1.0, "meter": 1.0, "metre": 1.0, "km": 1e3, "kilometer": 1e3, "kilometre": 1e3}
_AXIS_NAMES = {
    "X": ("x", "x0", "x1", "xc", "easting", "east", "projection_x_coordinate"),
    "Y": ("y", "y0", "y1", "yc", "northing", "north", "projection_y_coordinate"),
}
_IN_DEGREES = "its coordinates are degrees; project it to metres, with gdalwarp for one"


def is_raster(path: Path) -> bool:
    return read_bytes(path, 4) in _TIFF + _NETCDF


def read_raster(path: Path | str, variable: str | int | None = None) -> tuple[Array, Array, Array]:
    """x and y in metres, and the value, of every pixel's centre; NaN where there is no data.

    `variable` is a NetCDF variable's name, or a GeoTIFF band's name or number from 1.
    """
    path = Path(path)
    if not is_raster(path):
        raise InputError(f"{path}: neither GeoTIFF nor NetCDF; convert it to one, or to x-y-z text")
    is_tiff = read_bytes(path, 4) in _TIFF
    library, reader = ("rasterio", _geotiff) if is_tiff else ("netCDF4", _netcdf)
    if importlib.util.find_spec(library) is None:
        raise InputError(f"{path}: reading it needs {library}; pip install 'caffe-fem[gis]'")
    with about(path):
        return in_child(library, "crop it to the site", _read, reader, path.resolve(), variable)


def _read(reader: Any, path: Path, variable: str | int | None) -> tuple[Array, Array, Array]:
    try:
        x, y, values = reader(path, variable)
    except (OSError, RuntimeError) as error:
        raise InputError(f"damaged or cut short ({error}); copy it again") from None
    return x.ravel(), y.ravel(), np.ma.filled(values.astype(float), np.nan).ravel()


def _limit(pixels: int) -> None:
    if pixels > MOST_PIXELS:
        raise InputError(
            f"{pixels:,} pixels is over the limit of {MOST_PIXELS:,}; crop it to the site"
        )


def _geotiff(path: Path, band: str | int | None) -> tuple[Array, Array, Array]:
    import rasterio

    # Naming the driver keeps GDAL from following a disguised file to other files or hosts.
    with rasterio.open(path, driver="GTiff") as dataset:
        if dataset.transform.is_identity:
            raise InputError("it has no coordinates; export it as a GeoTIFF")
        if dataset.crs and dataset.crs.is_geographic:
            raise InputError(_IN_DEGREES)
        _limit(dataset.width * dataset.height)
        names = [name or str(number) for number, name in enumerate(dataset.descriptions, 1)]
        index = _choose(names, band)
        values = dataset.read(index + 1, masked=True).astype(float)
        values = values * dataset.scales[index] + dataset.offsets[index]
        metres = (
            dataset.crs.linear_units_factor[1] if dataset.crs and dataset.crs.is_projected else 1
        )
        a, b, c, d, e, f = (metres * entry for entry in dataset.transform[:6])
        column, row = np.meshgrid(np.arange(dataset.width) + 0.5, np.arange(dataset.height) + 0.5)
    return a * column + b * row + c, d * column + e * row + f, values


def _netcdf(path: Path, name: str | int | None) -> tuple[Array, Array, Array]:
    import netCDF4

    with netCDF4.Dataset(path) as dataset:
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
            raise InputError("it holds no variable along x and y; give a gridded file")
        name, grid = list(grids.items())[_choose(list(grids), name)]
        dimensions = [d for d, n in zip(grid.dimensions, grid.shape, strict=True) if n > 1]
        if len(dimensions) != 2 or not set(dimensions) <= set(variables):
            raise InputError(
                f"{name} runs along {', '.join(dimensions)}; it needs x and y alone, "
                "each with its coordinate variable"
            )
        _limit(grid.size)
        first, second = (variables[dimension] for dimension in dimensions)
        axes = np.meshgrid(_in_metres(first), _in_metres(second), indexing="ij")
        x, y = axes if _is_axis(first, "X") or _is_axis(second, "Y") else axes[::-1]
        return x, y, grid[:].reshape(x.shape) * _METRES.get(_units(grid), 1.0)


def _units(variable: Any) -> str:
    return str(getattr(variable, "units", "")).strip().lower().removesuffix("s")


def _is_axis(variable: Any, axis: str) -> bool:
    names = {variable.name.lower(), getattr(variable, "standard_name", "")}
    return getattr(variable, "axis", "") == axis or not names.isdisjoint(_AXIS_NAMES[axis])


def _in_metres(axis: Any) -> Array:
    units = _units(axis)
    if units.startswith("degree") or axis.name.lower() in ("lat", "lon", "latitude", "longitude"):
        raise InputError(_IN_DEGREES)
    if units and units not in _METRES:
        raise InputError(f"{axis.name} is in {axis.units!r}; give it in m or km")
    return np.ma.filled(axis[:].astype(float), np.nan) * _METRES.get(units, 1.0)


def _choose(names: list[str], wanted: str | int | None) -> int:
    if wanted is None and len(names) == 1:
        return 0
    if str(wanted) in names:
        return names.index(str(wanted))
    if isinstance(wanted, int) and 1 <= wanted <= len(names):
        return wanted - 1
    problem = "it holds several grids" if wanted is None else f"it has no grid {wanted!r}"
    raise InputError(f"{problem}; set `variable` to one of {', '.join(names)}")
