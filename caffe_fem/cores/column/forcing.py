"""What a column is given: its thinning, sinking, stress and warmth at each depth.

Depths here are ice-equivalent. Only users' fields, and the results, see the real ones.
"""

from dataclasses import dataclass

import numpy as np

from caffe_fem.parameters.fields import Array, Variables
from caffe_fem.parameters.problems import ColumnProblem
from caffe_fem.physics.firn import ice_equivalent, real_depth
from caffe_fem.physics.ice_state import given_temperature, isotropic_softness, overburden


def ice_thickness(problem: ColumnProblem) -> float:
    return float(ice_equivalent(problem.thickness, problem.firn_air))


def place(problem: ColumnProblem, depth: Array | float) -> Variables:
    """The variables of a formula. The bed is at z = 0."""
    thickness = np.full(np.shape(depth), float(problem.thickness))
    real = np.minimum(real_depth(depth, problem.firn_air), thickness)
    return {"z": thickness - real, "depth": real, "thickness": thickness}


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
    """The rates of thinning and of sinking, after Dansgaard and Johnsen or after Lliboutry."""
    thickness, net = ice_thickness(problem), problem.accumulation - problem.basal_melt
    height = thickness - depth
    if problem.profile == "lliboutry":
        power, share = problem.lliboutry_exponent + 1, height / thickness
        with np.errstate(divide="ignore"):
            speed = -np.expm1(power * np.log1p(-share))  # 1 - (depth / thickness)^power
        thinning = net * (power + 1) / power * speed / thickness
        return thinning, problem.basal_melt + net * (share - (1 - share) * speed / power)
    kink = max(1 - problem.kink_depth_fraction, 1e-12) * thickness
    rate, below = net / (thickness - kink / 2), np.minimum(height, kink)
    return rate * below / kink, problem.basal_melt + rate * (height - below + below**2 / (2 * kink))


def age(problem: ColumnProblem, depth: Array) -> Array:
    """The time to sink through rising depths from 0. It is infinite at a bed that does not melt."""
    if problem.accumulation == 0:
        return np.full(depth.shape, np.inf)
    points, weights = np.polynomial.legendre.leggauss(12)
    halves = np.diff(depth) / 2
    sinking = vertical_motion(problem, depth[:-1, None] + halves[:, None] * (points + 1))[1]
    ages = np.append(0, np.cumsum(halves * (weights / sinking).sum(axis=1)))
    return np.where(vertical_motion(problem, depth)[1] > 0, ages, np.inf)
