"""The angular central Gaussian: the fabric that grain rotation alone makes of isotropic ice.

Its c-axes are x/|x|, with x Gaussian of covariance B. B is kept as its matrix logarithm, which
stays well scaled at any strain. Adding a multiple of the identity to that changes nothing.
"""

import numpy as np

from caffe_fem.parameters.fields import Array
from caffe_fem.sphere import moments

SMALLEST_EIGENVALUE = 1e-6  # of a2; a smaller one is raised to this when B is sought
_WIDEST_SPREAD = 200.0  # of ln B's eigenvalues; beyond it the fabric no longer changes
_NODES = np.exp(np.arange(-10.5, 44.0, 0.9))  # the trapezoid rule in ln s, good to 1e-7
_CHUNK = 512  # points whose integrands fit in the processor's cache

# A Gaussian's fourth moment sums the three ways to pair its indices.
_PAIR = moments.unpack(np.arange(6.0)).astype(int)
_PAIRINGS = np.array(
    [
        [6 * _PAIR[i, j] + _PAIR[k, m] for i, j, k, m in moments.QUARTICS[:, order]]
        for order in ([0, 1, 2, 3], [0, 2, 1, 3], [0, 3, 1, 2])
    ]
)


def moments_of_log_covariance(log_b: Array) -> Array:
    """The 15 moments, for ln B of shape (..., 3, 3)."""
    return moments_of_spectrum(*np.linalg.eigh(log_b))


def moments_of_a2(a2: Array) -> Array:
    return moments_of_log_covariance(log_covariance_of(a2))


def moments_of_spectrum(logs: Array, axes: Array) -> Array:
    """The 15 moments, from ln B's eigenvalues (..., 3) and its eigenvectors, in columns."""
    projectors = axes[..., moments.PAIRS[0], :] * axes[..., moments.PAIRS[1], :]
    products = projectors @ _integrals(logs) @ projectors.swapaxes(-1, -2)
    return products.reshape(*logs.shape[:-1], 36)[..., _PAIRINGS].sum(axis=-2)


def log_covariance_of(a2: Array) -> Array:
    """The traceless ln B whose fabric has this a2, of shape (..., 3, 3)."""
    eigenvalues, axes = np.linalg.eigh(a2)
    wanted = np.log(np.maximum(eigenvalues, SMALLEST_EIGENVALUE))
    logs = 1.75 * wanted
    for _ in range(50):
        a4 = _integrals(logs) * (1 + 2 * np.eye(3))
        a2 = a4.sum(axis=-1)
        step = newton_step(np.eye(3) - a4 / a2[..., None], wanted - np.log(a2))
        logs += step
        if np.abs(step).max(initial=0.0) < 1e-5:
            break
    logs -= logs.mean(axis=-1, keepdims=True)
    return (axes * logs[..., None, :]) @ axes.swapaxes(-1, -2)


def newton_step(slope: Array, misfit: Array) -> Array:
    """A bounded change of ln B's eigenvalues, given d ln a2_i / d ln b_j and the misfit of ln a2.

    Neither the scale of B nor that of a2 matters, so both are taken out.
    """
    centre = np.eye(3) - 1 / 3
    step = np.linalg.solve(centre @ slope + 1 / 3, centre @ misfit[..., None])[..., 0]
    return step / np.maximum(np.abs(step).max(axis=-1, keepdims=True) / 2, 1)


def density(log_b: Array, directions: Array) -> Array:
    """The distribution (..., n) at unit `directions` (n, 3); isotropic ice has 1."""
    logs, axes = np.linalg.eigh(log_b)
    logs = _from_largest(logs)
    logs -= logs.mean(axis=-1, keepdims=True)
    form = ((directions @ axes) ** 2 @ np.exp(-logs)[..., None])[..., 0]
    return 1 / (form * np.sqrt(form))


def _from_largest(logs: Array) -> Array:
    return np.maximum(logs - logs.max(axis=-1, keepdims=True), -_WIDEST_SPREAD)


def _integrals(logs: Array) -> Array:
    """a4_iijj / (1 + 2 delta_ij) in B's eigenbasis, scaled so that the fabric's mass is 1."""
    spectra = np.exp(_from_largest(logs)).reshape(-1, 3)
    integrals = np.empty((len(spectra), 3, 3))
    for start in range(0, len(spectra), _CHUNK):
        scaled = spectra[start : start + _CHUNK, :, None] * _NODES
        inverse = 1 / (1 + 2 * scaled)
        scaled *= inverse
        weight = np.sqrt(inverse[:, 0] * inverse[:, 1] * inverse[:, 2])
        integrals[start : start + _CHUNK] = (scaled * weight[:, None]) @ scaled.swapaxes(1, 2)
    mass = integrals.reshape(-1, 9) @ (1 + 2 * np.eye(3)).ravel()
    return (integrals / mass[:, None, None]).reshape(*logs.shape, 3)
