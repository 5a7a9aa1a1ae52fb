"""GeoTIFF, ESRI binary and Surfer grids, through rasterio. This runs in a child process."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.inputs.grids.layout import Choice, Layout, Reader, Window, chosen, filled
from caffe_fem.parameters.fields import Array


@contextmanager
def opened(path: Path, choice: Choice, driver: str) -> Iterator[tuple[Layout, Reader, Reader]]:
    """The layout, and readers of the pixels' values and positions."""
    import rasterio

    # Naming the driver keeps GDAL from following a disguised file to other files or hosts.
    with rasterio.Env(GDAL_CACHEMAX=32 * 2**20), rasterio.open(path, driver=driver) as dataset:
        if dataset.transform.is_identity:
            raise InputError("it has no coordinates; export it as a GeoTIFF")
        if choice.record:
            raise InputError("`record` is for NetCDF files; choose a band with `variable`")
        names = [name or str(number) for number, name in enumerate(dataset.descriptions, 1)]
        index = chosen(names, choice)
        tags = {k.lower(): v for k, v in (dataset.tags() | dataset.tags(index + 1)).items()}
        shape = dataset.width, dataset.height
        centres = [np.arange(length) + 0.5 for length in shape]
        a, b, c, d, e, f = dataset.transform[:6]

        def values(window: Window) -> Array:
            bounds = tuple((part.start, part.stop) for part in reversed(window))
            stored = filled(dataset.read(index + 1, window=bounds, masked=True)).T
            return stored * dataset.scales[index] + dataset.offsets[index]

        def positions(window: Window) -> Array:
            i, j = np.meshgrid(centres[0][window[0]], centres[1][window[1]], indexing="ij")
            return np.stack([a * i + b * j + c, d * i + e * j + f], axis=-1)

        is_turned = bool(b or d)
        described = (tags.get(key, "") for key in ("standard_name", "long_name", "netcdf_varname"))
        layout = Layout(
            shape=shape,
            labels=(dataset.descriptions[index] or "", *described),
            unit=dataset.units[index] or _unit_among(tags),
            is_downward=_is_downward(tags, dataset.crs),
            axes=None if is_turned else (a * centres[0] + c, e * centres[1] + f),
            system=_system(dataset.crs),
            positions_unit="" if is_turned else None,
        )
        yield layout, values, positions


def _unit_among(tags: dict[str, str]) -> str:
    """GDAL keeps a NetCDF variable's attributes under names such as bed#units."""
    own = re.escape(tags.get("netcdf_varname", "").lower())
    pattern = rf"({own}#|z_?|vertical_?)?units?(_?type)?"
    return next((value for key, value in tags.items() if re.fullmatch(pattern, key)), "")


def _is_downward(tags: dict[str, str], crs: Any) -> bool:
    is_depth = crs and re.search(r"AXIS\[[^\]]*,\s*DOWN", crs.to_wkt(), re.IGNORECASE)
    return bool(is_depth) or tags.get("positive", "").lower() == "down"


def _system(crs: Any) -> str | None:
    if not crs or not (crs.is_projected or crs.is_geographic):
        return None
    code = crs.to_authority(confidence_threshold=100)
    return ":".join(code) if code else crs.to_wkt()
