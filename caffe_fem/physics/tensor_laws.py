"""Flow laws under which stress and strain rate need not be parallel.

With the deviators as 5-vectors s and e, and the fabric as a positive definite matrix M = C^-1:

    e = A (s.M s / 2)^((n-1)/2) M s,        s = A^(-1/n) (e.C e / 2)^((1/n - 1)/2) C e
"""

from typing import Any

import numpy as np

from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.ice import Ice
from caffe_fem.physics.algebra import Scalar, Tensor, in_three_dimensions, symmetric, ufl_for
from caffe_fem.physics.anisotropy import LARGEST_DEFORMABILITY, SMALLEST_ENHANCEMENT, enhancement
from caffe_fem.physics.flow_law import STRAIN_RATE_FLOOR

_EYE = np.eye(3)
_OTHERS = ((1, 2), (2, 0), (0, 1))  # of each axis
BASIS = np.array(
    [
        np.diag([-1, -1, 2]) / 6**0.5,
        np.diag([1, -1, 0]) / 2**0.5,
        *(2**0.5 * symmetric(np.outer(_EYE[j], _EYE[k])) for j, k in _OTHERS),
    ]
)
_OF_A2 = 5 * np.einsum("pij,qjk->ikpq", BASIS, BASIS).reshape(9, 25)
_OF_A4 = 5 * np.einsum("pij,qkl->ijklpq", BASIS, BASIS).reshape(81, 25)
# Rathmann and Lilien (2021): a grain's enhancement in basal shear, and the share of Taylor's mean.
_BASAL_SHEAR, _TAYLOR = 1000.0, 0.0125
_TIE = 0.003  # eigenvalues of a2 that are closer than this do not choose their own axes


def as_vector(tensor: Array) -> Array:
    return tensor.reshape(*tensor.shape[:-2], 9) @ BASIS.reshape(5, 9).T


def as_tensor(vector: Array) -> Array:
    return (vector @ BASIS.reshape(5, 9)).reshape(*vector.shape[:-1], 3, 3)


def from_spectrum(values: Array, vectors: Array) -> Array:
    return (vectors * values[..., None, :]) @ vectors.swapaxes(-1, -2)


def fluidity_spectrum(ice: Ice, a2: Array, a4: Array) -> tuple[Array, Array]:
    """The eigenvalues of M, and its eigenvectors as columns."""
    shape, power = a2.shape[:-2], 2 / (ice.exponent + 1)
    matrix = a2.reshape(*shape, 9) @ _OF_A2 - a4.reshape(*shape, 81) @ _OF_A4
    deformabilities, modes = np.linalg.eigh(matrix.reshape(*shape, 5, 5))
    deformabilities = deformabilities.clip(0, LARGEST_DEFORMABILITY)
    if ice.flow_law == "orthotropic":
        linear = from_spectrum(_linear_enhancement(deformabilities), modes)
        return np.linalg.eigh(_orthotropic(linear, _axes(a2), power))
    factors = enhancement(deformabilities, ice.enhancement_max, ice.enhancement_min)
    return np.maximum(factors, SMALLEST_ENHANCEMENT) ** power, modes


def enhancement_limits(ice: Ice) -> tuple[float, float]:
    """The least and the most that E can be."""
    if ice.flow_law == "orthotropic":
        return SMALLEST_ENHANCEMENT, float(_linear_enhancement(np.array(LARGEST_DEFORMABILITY)))
    return ice.enhancement_min, ice.enhancement_max


def tensor_enhancement(spectrum: tuple[Array, Array], stress: Array, exponent: float) -> Array:
    """The dissipation over that of isotropic ice under the same stress; 1 without stress."""
    fluidities, modes = spectrum
    shares = np.einsum("...p,...pq->...q", as_vector(stress), modes) ** 2
    total = shares.sum(axis=-1)
    mean = (shares * fluidities).sum(axis=-1) / np.maximum(total, 1e-300)
    return np.where(total > 1e-200, mean, 1.0) ** ((exponent + 1) / 2)


def tensor_stress(
    strain_rate: Tensor, rate_factor: Scalar, viscosity: Tensor, exponent: Scalar
) -> Tensor:
    """The stress for a matrix C, in NumPy or UFL.

    Any trace of a discrete strain rate is resisted as in Glen's law, so C = I gives just that.
    """
    rate, ufl = in_three_dimensions(strain_rate), ufl_for(strain_rate)
    resisted: Any
    if ufl:
        basis = [ufl.as_matrix(tensor.tolist()) for tensor in BASIS]
        vector = ufl.as_vector([ufl.inner(rate, tensor) for tensor in basis])
        resisted = ufl.tr(rate) / 3 * ufl.Identity(3)
        for part, tensor in zip(ufl.dot(viscosity, vector), basis, strict=True):
            resisted += part * tensor
        work = ufl.inner(resisted, rate)
    else:
        resisted = as_tensor(np.einsum("...pq,...q->...p", viscosity, as_vector(rate)))
        resisted += np.einsum("...ii", rate)[..., None, None] / 3 * _EYE
        work = (resisted * rate).sum(axis=(-2, -1), keepdims=True)
        rate_factor = np.asarray(rate_factor)[..., None, None]
    size = (work / 2 + STRAIN_RATE_FLOOR**2) ** ((1 / exponent - 1) / 2)
    return rate_factor ** (-1 / exponent) * size * resisted


def _linear_enhancement(deformability: Array) -> Array:
    """A mixture of Sachs's and Taylor's means over linear grains."""
    gain, loss = 0.4 * (_BASAL_SHEAR - 1), 0.4 * (1 - 1 / _BASAL_SHEAR)
    sachs, taylor = (1 + gain * deformability) / (1 + gain), (1 - loss) / (1 - loss * deformability)
    return (1 - _TAYLOR) * sachs + _TAYLOR * taylor


def _orthotropic(linear: Array, axes: Array, power: float) -> Array:
    """Rathmann and Lilien (2022): M has the enhancements of `linear` along the fabric's axes."""
    first, second = np.transpose(_OTHERS)
    rows = axes.swapaxes(-1, -2)
    squares = as_vector(rows[..., :, None] * rows[..., None, :])
    shears = 2 * as_vector(rows[..., first, :, None] * rows[..., second, None, :])
    normal, shear = (
        ((modes @ linear * modes).sum(axis=-1) / size) ** power
        for modes, size in ((squares, 2 / 3), (shears, 2))
    )
    weights = (normal[..., first] + normal[..., second] - normal) / 3, shear / 2
    modes = np.concatenate([squares[..., first, :] - squares[..., second, :], shears], axis=-2)
    return from_spectrum(np.concatenate(weights, axis=-1), modes.swapaxes(-1, -2))


def _axes(a2: Array) -> Array:
    """Its eigenvectors. Where eigenvalues tie, they turn smoothly towards x, y and z.

    Otherwise round-off would choose them, and so would the number of ranks.
    """
    values, axes = np.linalg.eigh(a2.reshape(-1, 3, 3))
    tied = (np.diff(values) < _TIE).any(axis=1)
    near, own = values[tied], axes[tied]
    nearness = np.maximum(_TIE - abs(near[:, :, None] - near[:, None]), 0)
    preferred = from_spectrum(np.array([0.0, 0.25, 0.5]), own.swapaxes(1, 2))
    axes[tied] = own @ np.linalg.eigh(near[:, None] * _EYE + nearness * preferred)[1]
    return axes.reshape(a2.shape)


def has_tensor_law(ice: Ice, feedback: bool) -> bool:
    """Without the fabric's `feedback`, every law is Glen's."""
    return ice.flow_law != "caffe" and feedback
