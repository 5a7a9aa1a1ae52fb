"""Real depths and ice-equivalent ones, for firn whose porosity falls exponentially."""

import numpy as np

from caffe_fem.parameters.fields import Array

_SURFACE_POROSITY = 0.6  # snow of 365 kg/m^3


def ice_equivalent(depth: Array | float, air: float) -> Array:
    """`air` is the firn's whole air content, in metres."""
    depth = np.asarray(depth)
    return depth + air * np.expm1(-_SURFACE_POROSITY * depth / air) if air else depth


def real_depth(equivalent: Array | float, air: float) -> Array:
    if not air:
        return np.asarray(equivalent)
    from scipy.special import lambertw

    scale = air / _SURFACE_POROSITY
    remainder = lambertw(-_SURFACE_POROSITY * np.exp(-(equivalent + air) / scale)).real
    return np.where(np.greater(equivalent, 0), equivalent + air + scale * remainder, 0.0)
