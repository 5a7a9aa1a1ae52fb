"""A fabric's moments, kept as the 15 distinct entries of a4. They hold a2 as well."""

from itertools import combinations_with_replacement, product

import numpy as np
from numpy.typing import NDArray

from caffe_fem.parameters.fields import Array

QUARTICS = np.array(list(combinations_with_replacement(range(3), 4)))
_POSITION = {tuple(entry): position for position, entry in enumerate(QUARTICS)}
_A4_ENTRIES = np.array([_POSITION[tuple(sorted(at))] for at in product(range(3), repeat=4)])
_MULTIPLICITY = np.bincount(_A4_ENTRIES)
# Rows and columns of a symmetric tensor's entries: xx, yy, zz, xy, xz, yz.
PAIRS = (np.array([0, 1, 2, 0, 0, 1]), np.array([0, 1, 2, 1, 2, 2]))
_PAIR_ENTRIES = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])


def pack(tensor: Array) -> Array:
    """The six distinct entries of symmetric tensors."""
    return tensor[..., PAIRS[0], PAIRS[1]]


def unpack(entries: Array) -> Array:
    return entries[..., _PAIR_ENTRIES]


def of_axes(axes: Array) -> Array:
    """The moments of single crystals with these unit c-axes."""
    return axes[..., QUARTICS].prod(axis=-1)


def a4_of(moments: Array) -> Array:
    return moments.take(_A4_ENTRIES, axis=-1).reshape(*moments.shape[:-1], 3, 3, 3, 3)


def a2_of(moments: Array) -> Array:
    return moments[..., _A4_ENTRIES.reshape(3, 3, 9)[..., ::4]].sum(axis=-1)


def a4_zz_of(moments: Array) -> Array:
    """The entries a4_ijzz, packed. They are what a vertical sound wave feels of a4."""
    return moments[..., _A4_ENTRIES.reshape(3, 3, 9)[*PAIRS, -1]]


# The fully symmetric part of delta_ij delta_kl / 5.
ISOTROPIC = np.bincount(_A4_ENTRIES, np.outer(np.eye(3), np.eye(3)).ravel() / 5) / _MULTIPLICITY

# a4 as a map between symmetric tensors, in an orthonormal basis of them.
_BASIS = unpack(np.diag([1, 1, 1, 0.5**0.5, 0.5**0.5, 0.5**0.5]))
_TO_MATRIX = np.einsum("mijkl,aij,bkl->mab", a4_of(np.eye(15)), _BASIS, _BASIS).reshape(15, 36)
_FROM_MATRIX = _TO_MATRIX.T / _MULTIPLICITY
_SMALLEST_ISOTROPIC_EIGENVALUE = 2 / 15


def realisable(moments: Array) -> Array:
    """Return nearby moments that a distribution without negative values can have.

    In three dimensions those are the ones whose a4 is positive semi-definite (Hilbert 1888). The
    true moments lie in that convex set, so projecting onto it moves no further from them.
    """
    result = np.array(moments, dtype=float).reshape(-1, 15)
    bad = ~_is_positive(_as_matrix(result) + 1e-12 * np.eye(6))
    mended = result[bad]
    for _ in range(30 if bad.any() else 0):
        values, vectors = np.linalg.eigh(_as_matrix(mended))
        matrix = (vectors * np.maximum(values, 0)[:, None, :]) @ vectors.transpose(0, 2, 1)
        mended = matrix.reshape(-1, 36) @ _FROM_MATRIX
        mended += (1 - np.einsum("pii->p", a2_of(mended)))[:, None] * ISOTROPIC
    deficit = np.maximum(-np.linalg.eigvalsh(_as_matrix(mended))[:, :1], 0)
    share = deficit / (deficit + _SMALLEST_ISOTROPIC_EIGENVALUE)
    result[bad] = (1 - share) * mended + share * ISOTROPIC
    return result.reshape(moments.shape)


def _as_matrix(moments: Array) -> Array:
    return (moments @ _TO_MATRIX).reshape(-1, 6, 6)


def _is_positive(matrices: Array) -> NDArray[np.bool_]:
    """Whether each is positive definite, by its pivots. Its eigenvalues would take far longer."""
    rest, is_positive = matrices.T.copy(), np.ones(len(matrices), dtype=bool)
    while len(rest):
        is_positive &= ~(rest[0, 0] <= 0)
        pivots = np.where(is_positive, rest[0, 0], np.inf)
        rest = rest[1:, 1:] - rest[1:, :1] * (rest[:1, 1:] / pivots)
    return is_positive
