"""Fabrics put on the sphere mesh so that their a2 survives, however sharp they are."""

import numpy as np

from caffe_fem.parameters.fields import Array
from caffe_fem.sphere import exact, moments
from caffe_fem.sphere.mesh import Sphere

_VALUES_AT_ONCE = 2**16
_GRAIN_WIDTH = 0.5  # in mesh spacings


def of_tensors(a2: Array, sphere: Sphere) -> Array:
    """Angular central Gaussians (m, n), adjusted until the mesh sums to each a2 (m, 3, 3)."""
    distributions = np.empty((len(a2), sphere.size))
    rows = max(_VALUES_AT_ONCE // sphere.size, 1)
    for start in range(0, len(a2), rows):
        some, found = a2[start : start + rows], distributions[start : start + rows]
        turned = np.triu(some, 1).any(axis=(1, 2))
        found[~turned] = _tuned(np.einsum("mii->mi", some[~turned]), sphere)
        if turned.any():
            # Blurred a little, as a peak between the mesh's directions would slip through it.
            blurred = some[turned] + np.eye(3) / len(sphere.full_directions)
            rough = exact.density(exact.log_covariance_of(blurred), sphere.directions)
            found[turned] = _tilted(rough, moments.pack(some[turned]), sphere)
    return distributions


def _tuned(diagonals: Array, sphere: Sphere) -> Array:
    """The mesh is symmetric about the axes, so a diagonal a2 only needs its B tuned."""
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
        if np.abs(step).max(initial=0) < 1e-9:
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
    squares = moments.pack(moments.a2_of(sphere.moment_table)) / sphere.weights[:, None]
    excess = squares - a2[..., None, :]
    mass = distribution * sphere.weights
    for _ in range(40):
        mass /= mass.sum(axis=-1, keepdims=True)
        weighted = excess.swapaxes(-1, -2) * mass[..., None, :]
        misfit = weighted.sum(axis=-1, keepdims=True)
        if np.abs(misfit).max() < 1e-13:
            break
        exponent = -excess @ np.linalg.solve(weighted @ excess + 1e-9 * np.eye(6), misfit)
        # Bounded steps keep it finite when no distribution on the mesh has this a2.
        mass *= np.exp(np.clip(exponent[..., 0], -2, 2))
    return mass / mass.sum(axis=-1, keepdims=True) / sphere.weights
