"""The few operations that NumPy and UFL spell differently."""

import sys
from typing import Any

import numpy as np

Scalar = Any  # a number, a NumPy array or a UFL expression
Tensor = Any  # a NumPy array with the tensor's axes last, or a UFL expression


def ufl_for(*values: Any) -> Any:
    """Return the UFL module if any value is a UFL expression. Never imports it."""
    ufl = sys.modules.get("ufl")
    return ufl if ufl and any(isinstance(value, ufl.core.expr.Expr) for value in values) else None


def exp(value: Scalar) -> Scalar:
    return (ufl_for(value) or np).exp(value)


def minimum(first: Scalar, second: Scalar) -> Scalar:
    ufl = ufl_for(first, second)
    return ufl.min_value(first, second) if ufl else np.minimum(first, second)


def maximum(first: Scalar, second: Scalar) -> Scalar:
    ufl = ufl_for(first, second)
    return ufl.max_value(first, second) if ufl else np.maximum(first, second)


def where_above(value: Scalar, threshold: float, above: Scalar, otherwise: Scalar) -> Scalar:
    ufl = ufl_for(value, above, otherwise)
    if ufl:
        return ufl.conditional(ufl.gt(value, threshold), above, otherwise)
    return np.where(np.greater(value, threshold), above, otherwise)


def inner(first: Tensor, second: Tensor) -> Scalar:
    ufl = ufl_for(first, second)
    return ufl.inner(first, second) if ufl else np.einsum("...ij,...ij", first, second)


def scaled(factor: Scalar, tensor: Tensor) -> Tensor:
    if ufl := ufl_for(factor, tensor):
        return factor * ufl.as_tensor(tensor)
    return np.asarray(factor)[..., None, None] * tensor


def in_three_dimensions(tensor: Tensor) -> Tensor:
    """Give a plane-flow tensor its zero y row and column."""
    if ufl := ufl_for(tensor):
        if tensor.ufl_shape == (3, 3):
            return tensor
        rows = [[tensor[0, 0], 0, tensor[0, 1]], [0, 0, 0], [tensor[1, 0], 0, tensor[1, 1]]]
        return ufl.as_matrix(rows)
    tensor = np.asarray(tensor, dtype=float)
    if tensor.shape[-1] == 3:
        return tensor
    full = np.zeros((*tensor.shape[:-2], 3, 3))
    full[..., ::2, ::2] = tensor
    return full


def symmetric(tensor: Tensor) -> Tensor:
    return (tensor + tensor.swapaxes(-1, -2)) / 2
