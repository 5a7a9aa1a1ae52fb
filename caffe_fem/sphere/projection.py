"""Fabrics put on the sphere mesh so that their a2 survives, however sharp they are."""

import numpy as np

from caffe_fem.parameters.fields import Array
from caffe_fem.sphere import exact, moments
from caffe_fem.sphere.mesh import Sphere

_VALUES_AT_ONCE = 2**16
_GRAIN_WIDTH = 0.5  # in mesh spacings


def of_diagonals(diagonals: Array, sphere: Sphere) -> Array:
    """Angular central Gaussians (m, n), with B tuned until the mesh sums to each a2 (m, 3)."""
    distributions = np.empty((len(diagonals), sphere.size))
    rows = max(_VALUES_AT_ONCE // sphere.size, 1)
    for start in range(0, len(diagonals), rows):
        distributions[start : start + rows] = _tuned(diagonals[start : start + rows], sphere)
    return distributions


def _tuned(diagonals: Array, sphere: Sphere) -> Array:
    squares = sphere.directions**2
    weighted = sphere.weights[:, None] * squares
    weighted_products = (weighted[:, :, None] * squares[:, None, :]).reshape(-1, 9)
    wanted = np.log(np.maximum(diagonals, exact.SMALLEST_EIGENVALUE))
    logs = 1.5 * (wanted - wanted.mean(axis=1, keepdims=True))
    for _ in range(60):
        inverse = np.exp(-logs)
        reciprocal = 1 / (inverse @ squares.T)
        values = reciprocal * np.sqrt(reciprocal)
        a2 = values @ weighted
        products = ((values * reciprocal) @ weighted_products).reshape(-1, 3, 3)
        slope = 1.5 * products * inverse[:, None, :] / a2[:, :, None] - 0.5
        step = exact.newton_step(slope, wanted - np.log(a2))
        if np.abs(step).max() < 1e-9:
            break
        logs += step
    return values / a2.sum(axis=1, keepdims=True)


def of_grains(axes: Array, weights: Array, sphere: Sphere) -> Array:
    """Spread each grain over its nearest directions, then undo what that did to a2."""
    spacing_squared = 4 * np.pi / len(sphere.full_directions)
    sharpness = 1 / (2 * _GRAIN_WIDTH**2 * spacing_squared)
    distribution = np.zeros(sphere.size)
    rows = max(_VALUES_AT_ONCE // sphere.size, 1)
    for start in range(0, len(axes), rows):
        bumps = np.exp(sharpness * ((axes[start : start + rows] @ sphere.directions.T) ** 2 - 1))
        distribution += (weights[start : start + rows] / (bumps @ sphere.weights)) @ bumps
    return _tilted(distribution, moments.pack((axes.T * weights) @ axes), sphere)


def _tilted(distribution: Array, a2: Array, sphere: Sphere) -> Array:
    """The distribution times exp(n . K n), which is its least change to reach this packed a2."""
    excess = moments.pack(moments.a2_of(sphere.moment_table)) / sphere.weights[:, None] - a2
    mass = distribution * sphere.weights
    for _ in range(40):
        mass /= mass.sum()
        curvature = (excess.T * mass) @ excess + 1e-9 * np.eye(6)
        exponent = -excess @ np.linalg.solve(curvature, mass @ excess)
        # Bounded steps keep it finite when no distribution on the mesh has this a2.
        mass *= np.exp(np.clip(exponent, -2, 2))
    return mass / mass.sum() / sphere.weights
