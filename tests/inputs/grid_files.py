"""Grids of one site, written as programs and data centres write them."""

import importlib.util

import numpy as np
import pytest

from caffe_fem import load_case
from caffe_fem.inputs.child_process import children_kept, in_kept_child

UTM = "EPSG:32632"
XS, YS = 600_000 + np.arange(0, 3001, 50.0), 5_100_000 + np.arange(0, 2001, 50.0)
X, Y = np.meshgrid(XS, YS)
AT = dict(zip("xy", np.random.default_rng(0).uniform(500, 1500, (2, 40)), strict=True))
AT = {"x": AT["x"] + XS[0], "y": AT["y"] + YS[0]}
SITE = """kind = "flow"
[geometry]
x = [600500, 602500]
y = [5100500, 5101500]
cells = [10, 5, 2]
bed = 0
surface = 3000
"""


def plane(x, y):
    return 2000 + 0.05 * (x - XS[0]) + 0.02 * (y - YS[0])


BED = plane(X, Y)


@pytest.fixture(scope="module")
def gis():
    """One process for each library serves a whole module."""
    if not all(map(importlib.util.find_spec, ("rasterio", "netCDF4", "pyproj"))):
        pytest.skip("needs the extra gis")
    with children_kept():
        yield


@pytest.fixture
def site(gis, write, tmp_path, monkeypatch):
    """Loads the site with some keys changed, from the folder in which the test writes."""
    monkeypatch.chdir(tmp_path)
    path = write(SITE, "site.toml")
    return lambda **keys: load_case(path, {k.replace("__", "."): v for k, v in keys.items()})


def netcdf(path, variables, form="NETCDF4", **attributes):
    """Each variable is (dimensions, values, attributes)."""
    in_kept_child("netCDF4", "", _netcdf, path, variables, form, attributes)
    return {"file": path}


def on_axes(values, x=XS, y=YS, unit="m", name="bed", **attributes):
    axes = {"x": ("x", x, {"units": unit}), "y": ("y", y, {"units": unit})}
    return axes | {name: ("y x", values, attributes)}


def _netcdf(path, variables, form, overall):
    import netCDF4

    with netCDF4.Dataset(path, "w", format=form) as file:
        file.setncatts(overall)
        for name, (dimensions, values, attributes) in variables.items():
            window, attributes = attributes.get("only", ...), dict(attributes)
            for dimension, length in zip(dimensions.split(), np.shape(values), strict=False):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, length)
            chunks = (100, 100) if attributes.pop("only", None) else None
            kind, fill = np.asarray(values).dtype, attributes.pop("_FillValue", None)
            made = file.createVariable(
                name, kind, dimensions.split(), fill_value=fill, chunksizes=chunks
            )
            made[window] = values
            made.setncatts(attributes)


def geotiff(path, values, crs=UTM, corner=(50, 0, XS[0] - 25, 0, -50, YS[-1] + 25), **settings):
    """The values' rows run from south to north."""
    in_kept_child("rasterio", "", _geotiff, path, values[::-1], crs, corner, settings)
    return {"file": path}


def _geotiff(path, values, crs, corner, settings):
    import rasterio

    height, width = values.shape
    layout = {"width": width, "height": height, "count": 1, "dtype": values.dtype}
    corner = rasterio.Affine(*corner)
    with rasterio.open(path, "w", driver="GTiff", crs=crs, transform=corner, **layout) as file:
        for name, value in settings.items():
            setattr(file, name, value)
        file.write(values, 1)


def bed_of(case, at=AT):
    return case.problem.geometry.bed(at)


def assert_is_the_plane(case, within=1e-6):
    np.testing.assert_allclose(bed_of(case), plane(**AT), rtol=0, atol=within)
