"""What a column is given: its thinning, sinking, stress and warmth at each depth."""

from dataclasses import dataclass

import numpy as np

from caffe_fem.parameters.fields import Array, Variables
from caffe_fem.parameters.problems import ColumnProblem
from caffe_fem.physics.ice_state import given_temperature, isotropic_softness, overburden


def place(problem: ColumnProblem, depth: Array | float) -> Variables:
    """The variables of a formula. The bed is at z = 0."""
    thickness = np.full(np.shape(depth), float(problem.thickness))
    return {"z": thickness - depth, "depth": np.asarray(depth), "thickness": thickness}


@dataclass(frozen=True)
class Setting:
    thinning: Array  # -D_zz
    sinking: Array  # -vz
    shear_stress: Array
    temperature: Array  # homologous
    softness: Array  # the rate factor times Glen's enhancement factor


def setting(problem: ColumnProblem, depth: Array) -> Setting:
    at, pressure = place(problem, depth), overburden(problem.ice, depth)
    temperature = given_temperature(problem.ice, at, pressure)
    thinning, sinking = vertical_motion(problem, depth)
    return Setting(
        thinning=thinning,
        sinking=sinking,
        shear_stress=problem.slope * pressure,
        temperature=temperature,
        softness=isotropic_softness(problem.ice, at, temperature),
    )


def vertical_motion(problem: ColumnProblem, depth: Array | float) -> tuple[Array, Array]:
    """Dansgaard and Johnsen's rates of thinning and of sinking."""
    kink, rate = _kink_height_and_thinning(problem)
    height = problem.thickness - depth
    below = np.minimum(height, kink)
    return rate * below / kink, rate * (height - below + below**2 / (2 * kink))


def age(problem: ColumnProblem, depth: Array) -> Array:
    """The time to sink from the surface, which is infinite at the bed."""
    if problem.accumulation == 0:
        return np.full(depth.shape, np.inf)
    kink, rate = _kink_height_and_thinning(problem)
    height = problem.thickness - depth
    upper = np.log((problem.thickness - kink / 2) / (np.maximum(height, kink) - kink / 2))
    with np.errstate(divide="ignore"):
        return (upper + 2 * (kink / np.minimum(height, kink) - 1)) / rate


def _kink_height_and_thinning(problem: ColumnProblem) -> tuple[float, float]:
    kink = max(1 - problem.kink_depth_fraction, 1e-12) * problem.thickness
    return kink, problem.accumulation / (problem.thickness - kink / 2)
