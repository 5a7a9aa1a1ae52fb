"""What a polarimetric radar would record over a column or a core."""

import math
from collections.abc import Mapping

import numpy as np

from caffe_fem.observables.radar import (
    ANISOTROPY,
    FREQUENCY,
    PERPENDICULAR,
    permittivity,
    radar_returns,
)
from caffe_fem.parameters.fields import Array
from caffe_fem.results.misfit import at_places
from caffe_fem.results.tables import a2_in

_AZIMUTHS = np.arange(2.5, 180, 5)  # off the axes, where HV has a null of infinite depth in dB
_LAYER, _MOST_LAYERS = 2.0, 5000  # m


def returns_through(
    table: Mapping[str, Array],
    frequency: float = FREQUENCY,
    perpendicular: float = PERPENDICULAR,
    anisotropy: float = ANISOTROPY,
) -> dict[str, Array]:
    """Arrays of (depths, azimuths). The firn's air does not count for the path."""
    path = table.get("ice_equivalent_depth", table["depth"])
    ends = np.linspace(0, path[-1], min(math.ceil(path[-1] / _LAYER), _MOST_LAYERS) + 1)
    a2 = at_places(path, np.moveaxis(a2_in(table), 0, -1), (ends[1:] + ends[:-1]) / 2)
    layers = permittivity(np.moveaxis(a2, -1, 0), perpendicular, anisotropy)
    found = radar_returns(layers, np.diff(ends), _AZIMUTHS, frequency)
    depth, azimuth = np.meshgrid(
        np.interp(ends[1:], path, table["depth"]), _AZIMUTHS, indexing="ij"
    )
    shown = {name: found[name] for name in ("hh_anomaly", "hv_anomaly", "phase")}
    return {"depth": depth, "azimuth": azimuth, **shown}
