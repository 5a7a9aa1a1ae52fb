"""A stored flow run on a regular grid, as NetCDF that follows the CF conventions."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from caffe_fem import __version__
from caffe_fem.errors import CaffeError, InputError
from caffe_fem.inputs.crs import LONGITUDE_LATITUDE, transformed
from caffe_fem.parameters.fields import Array
from caffe_fem.results.export_grid import Grid
from caffe_fem.results.fields import StoredFields
from caffe_fem.results.probe import Probe
from caffe_fem.results.tables import A2_COLUMNS

_SPEED = "m year-1"  # the year of UDUNITS is ours, to nine digits
# Each variable's unit, its meaning, and any name that CF has for it.
_VARIABLES: dict[str, tuple[str, ...]] = {
    "x": ("m", "x"),
    "y": ("m", "y"),
    "z": ("m", "height"),
    "depth": ("m", "depth below the surface"),
    "fraction": ("1", "depth over thickness"),
    "longitude": ("degrees_east", "longitude", "longitude"),
    "latitude": ("degrees_north", "latitude", "latitude"),
    "time": ("year", "model time"),
    "surface": ("m", "height of the surface", "surface_altitude"),
    "bed": ("m", "height of the base of the ice"),
    "thickness": ("m", "thickness of the ice", "land_ice_thickness"),
    "vx": (_SPEED, "velocity along x", "land_ice_x_velocity"),
    "vy": (_SPEED, "velocity along y", "land_ice_y_velocity"),
    "vz": (_SPEED, "velocity along z"),
    "stress": ("MPa", "effective stress"),
    "temperature": ("degC", "temperature, in situ unless the case gives a homologous one"),
    "age": ("year", "age of the ice"),
    **{name: ("1", f"{name[2:]} of the orientation tensor a2") for name in A2_COLUMNS},
    "eigenvalue_1": ("1", "largest eigenvalue of a2"),
    "eigenvalue_2": ("1", "middle eigenvalue of a2"),
    "eigenvalue_3": ("1", "least eigenvalue of a2"),
    "deformability": ("1", "deformability"),
    "enhancement": ("1", "enhancement factor"),
    "from_side": ("1", "share of the ice that entered through a side"),
    **{f"origin_{axis}": ("m", f"{axis} at which the ice entered") for axis in "xyz"},
    "axis_azimuth": ("degree", "azimuth of the largest eigenvalue's axis, from x towards y"),
    "axis_colatitude": ("degree", "angle between the largest eigenvalue's axis and z"),
    "horizontal_anisotropy": ("1", "difference of the eigenvalues of the x-y block of a2"),
    "horizontal_azimuth": ("degree", "azimuth of the greater of those, from x towards y"),
    "sonic_vp": ("m s-1", "speed of a vertical P wave"),
}
_POINTS_AT_ONCE = 200_000


def write_netcdf(
    path: Path,
    fields: StoredFields,
    grid: Grid,
    crs: str | None,
    about: dict[str, str],
    progress: Callable[[float], None],
) -> None:
    """The file appears whole or not at all. `progress` is told the share that is done."""
    try:
        import netCDF4
    except ImportError:
        raise InputError("export needs netCDF4; pip install 'caffe-fem[gis]'") from None
    partial = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.touch()
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}; choose another") from None
    try:
        with netCDF4.Dataset(partial, "w") as file:
            file.setncatts({"Conventions": "CF-1.8", "source": f"caffe-fem {__version__}", **about})
            shared = _write_coordinates(file, fields, grid, crs)
            _write_fields(file, fields, grid, shared, progress)
        partial.replace(path)
    except (OSError, RuntimeError) as error:  # the second is how netCDF4 tells of a full disk
        raise CaffeError(f"{path} cannot be written: {error}; check the disk's space") from None
    finally:
        partial.unlink(missing_ok=True)


def _write_coordinates(
    file: Any, fields: StoredFields, grid: Grid, crs: str | None
) -> dict[str, str]:
    """Returns the attributes that tie each field to them."""
    for name, values in {grid.vertical: grid.levels, **grid.horizontal}.items():
        file.createDimension(name, len(values))
        _variable(file, name, (name,), is_coordinate=True)[:] = values
        file[name].axis = "Z" if name == grid.vertical else name.upper()
    file[grid.vertical].positive = "up" if grid.vertical == "z" else "down"
    if tilt := fields.attributes.get("tilt"):
        file.comment = f"The axes are tilted with the slope, by {tilt:g} degrees about y."
    shared, others = {}, []
    if fields.time is not None:
        _variable(file, "time", (), is_coordinate=True)[...] = fields.time
        others.append("time")
    if crs is not None:
        file.createVariable("crs", "i4").setncatts(_grid_mapping(crs))
        shared["grid_mapping"] = "crs"
        for name in grid.horizontal:
            file[name].standard_name = f"projection_{name}_coordinate"
    if crs is not None and fields.dimension == 3:
        degrees = np.moveaxis(transformed(grid.places, crs, LONGITUDE_LATITUDE), -1, 0)
        for name, values in zip(("longitude", "latitude"), degrees, strict=True):
            _variable(file, name, ("y", "x"), is_coordinate=True)[:] = values
            others.append(name)
    return shared | ({"coordinates": " ".join(others)} if others else {})


def _grid_mapping(crs: str) -> dict[str, Any]:
    try:
        import pyproj
    except ImportError:
        raise InputError("coordinate systems need pyproj; pip install 'caffe-fem[gis]'") from None
    mapping = pyproj.CRS.from_user_input(crs).to_cf()
    if mapping.get("grid_mapping_name") == "polar_stereographic" and "standard_parallel" in mapping:
        # CF asks for the pole, which pyproj leaves out.
        pole = np.copysign(90.0, mapping["standard_parallel"])
        mapping.setdefault("latitude_of_projection_origin", pole)
    return mapping


def _write_fields(
    file: Any,
    fields: StoredFields,
    grid: Grid,
    shared: dict[str, str],
    progress: Callable[[float], None],
) -> None:
    probe, places, dimensions = Probe(fields), grid.places, (grid.vertical, *grid.horizontal)
    downward = slice(None, None, -1 if grid.vertical == "z" else 1)
    size = max(_POINTS_AT_ONCE * len(places) // grid.size, 1)
    for start in range(0, len(places), size):
        progress(start / len(places))
        some = places[rows := slice(start, start + size)]
        flat = some.reshape(-1, fields.dimension - 1)
        levels = np.repeat(grid.levels[downward, None], len(flat), axis=1)
        columns = probe.columns(flat, levels, grid.vertical)
        columns["thickness"] = columns["surface"] - columns["bed"]
        columns.pop(grid.vertical, None)
        for name, found in columns.items():
            values: Array = found.reshape(*found.shape[:-1], *some.shape[:-1])
            if name not in file.variables:
                _variable(file, name, dimensions[-values.ndim :]).setncatts(shared)
            if found.ndim == 1:
                file[name][rows] = values
            else:
                file[name][:, rows] = values[downward]


def _variable(
    file: Any, name: str, dimensions: tuple[str, ...], is_coordinate: bool = False
) -> Any:
    described = _VARIABLES.get(name, ())
    # Single precision would blur map coordinates by decimetres.
    kind = "f8" if is_coordinate or described[:1] == ("m",) else "f4"
    options = {} if is_coordinate else {"fill_value": np.nan, "zlib": True, "complevel": 1}
    variable = file.createVariable(name, kind, dimensions, **options)
    variable.setncatts(dict(zip(("units", "long_name", "standard_name"), described, strict=False)))
    return variable
