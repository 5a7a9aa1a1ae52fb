"""How far a table of results lies from measurements."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.output import Measurements

# What a change of 1 in an eigenvalue does, roughly: in m/s, and in ns for each metre of depth.
_SONIC_SCALE, _DELAY_SCALE = 300.0, 0.0638


def inside(along: Array, measured: Measurements) -> NDArray[np.bool_]:
    slack, places = 1e-9 * (along[-1] - along[0]), measured.places
    return ((places >= along[0] - slack) & (places <= along[-1] + slack)) | np.isinf(places)


def at_places(along: Array, values: Array, places: Array) -> Array:
    """Interpolate along the last axis."""
    position = np.interp(places, along, np.arange(len(along)))
    below = position.astype(int).clip(max=len(along) - 2)
    return values[..., below] + (position - below) * np.diff(values)[..., below]


def gaps_of(table: Mapping[str, Array], measured: Measurements) -> dict[str, Array]:
    """The model less the samples within the table, by column. Columns may have leading axes."""
    along, found = table[measured.along], {}
    for name, values in measured.columns.items():
        if (known := inside(along, measured) & np.isfinite(values)).any():
            found[name] = at_places(along, table[name], measured.places[known]) - values[known]
    return found


def differences(table: Mapping[str, Array], measured: Measurements) -> dict[str, Array]:
    """Those gaps. Sonic speeds lose their mean, as their level is not known well enough."""
    return {
        name: gaps - gaps.mean(axis=-1, keepdims=True) * (name == "sonic_vp")
        for name, gaps in gaps_of(table, measured).items()
    }


def residuals(table: Mapping[str, Array], measured: Measurements) -> list[Array]:
    """Those differences, each on the scale of an eigenvalue."""
    deepest = max(measured.places[inside(table[measured.along], measured)].max(initial=0), 1)
    scales = {"sonic_vp": _SONIC_SCALE, "radar_delay": _DELAY_SCALE * deepest}
    return [gaps / scales.get(name, 1) for name, gaps in differences(table, measured).items()]


def misfit(table: Mapping[str, Array], measured: Measurements) -> dict[str, Any]:
    """The root mean square of all residuals, and of each column in its own unit."""
    scaled = residuals(table, measured)
    return {
        "misfit": _size(np.concatenate(scaled)) if scaled else None,
        "samples": int(inside(table[measured.along], measured).sum()),
        "misfits": {name: _size(gaps) for name, gaps in differences(table, measured).items()},
    }


def _size(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
