"""Refuse the arguments that would give a plausible but wrong wave speed."""

import numpy as np
from numpy.typing import ArrayLike

from caffe_fem.errors import InputError
from caffe_fem.parameters.fields import Array


def checked_tensor(name: str, given: ArrayLike, rank: int) -> Array:
    tensor = np.asarray(given, dtype=float)
    if tensor.shape[-rank:] != (3,) * rank:
        shape = ", ".join("3" * rank)
        raise InputError(f"{name}: has shape {tensor.shape}; give (..., {shape})")
    return tensor


def checked_a2(given: ArrayLike) -> Array:
    a2 = checked_tensor("a2", given, 2)
    if (abs(np.einsum("...ii", a2) - 1) > 0.02).any() or (
        abs(a2 - a2.swapaxes(-1, -2)) > 1e-6
    ).any():
        raise InputError("a2: it must be symmetric, and its diagonal must sum to 1")
    return a2


def unit_direction(given: ArrayLike) -> Array:
    direction = checked_tensor("direction", given, 1)
    length = np.linalg.norm(direction, axis=-1, keepdims=True)
    if not (length > 0).all():
        raise InputError("direction: it has no length; give a vector such as [0, 0, 1]")
    return direction / length


def eigenvalues(matrices: Array) -> Array:
    """Rising, and NaN for a matrix that holds one."""
    known = np.isfinite(matrices).all(axis=(-2, -1))
    values = np.linalg.eigvalsh(np.where(known[..., None, None], matrices, 0))
    return np.where(known[..., None], values, np.nan)
