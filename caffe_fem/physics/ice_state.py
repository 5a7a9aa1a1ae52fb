"""The ice's parameters, evaluated at given places."""

import numpy as np

from caffe_fem.parameters.fields import Array, Variables, evaluate
from caffe_fem.parameters.ice import Ice
from caffe_fem.physics.flow_law import CLAUSIUS_CLAPEYRON, homologous_temperature, rate_factor


def overburden(ice: Ice, depth: Array, tilt: float = 0.0) -> Array:
    """The weight of the ice above, in MPa."""
    return ice.weight * np.cos(np.radians(tilt)) * depth


def given_temperature(ice: Ice, at: Variables, pressure: Array | float) -> Array:
    """The homologous temperature that `ice.temperature` stands for."""
    warming = 0.0 if ice.temperature_is_homologous else pressure
    return homologous_temperature(evaluate(ice.temperature, at), warming)


def in_situ_temperature(homologous: Array, pressure: Array | float) -> Array:
    return homologous - CLAUSIUS_CLAPEYRON * pressure


def isotropic_softness(ice: Ice, at: Variables, temperature: Array) -> Array:
    """Glen's enhancement factor times the rate factor, at a homologous temperature."""
    factor = rate_factor(temperature) if ice.rate_factor is None else evaluate(ice.rate_factor, at)
    return evaluate(ice.enhancement_base, at) * factor


def youth(age: Array | float, scale: float) -> Array:
    """Falls from 1 to 0 with the age, and stays smooth where that grows without bound."""
    return 1 / (1 + np.asarray(age) / scale)


def age_of(youth: Array, scale: float) -> Array:
    with np.errstate(divide="ignore"):
        return scale * (1 / np.clip(youth, 0, 1) - 1)
