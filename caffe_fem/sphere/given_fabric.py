"""A fabric that the user gives, as moments, as a distribution, or as the exact model's ln B.

Each function returns an array in the shape of the variables, followed by its own axes. Where the
fabric is uniform, that is a read-only view of one value.
"""

from collections.abc import Callable
from typing import TypeGuard

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.messages import about, note
from caffe_fem.parameters.fabric import GivenFabric, MeasuredFabric
from caffe_fem.parameters.fields import (
    Array,
    Field,
    Variables,
    evaluate,
    is_zero,
    place_of,
    shape_of,
)
from caffe_fem.physics.algebra import symmetric
from caffe_fem.sphere import exact, moments, projection
from caffe_fem.sphere.mesh import Sphere
from caffe_fem.sphere.placing import placed_a2, placed_grains

_TRACE_SLACK = 0.015  # admits eigenvalues rounded to two decimals
_ISOTROPIC = moments.pack(np.eye(3) / 3)


def given_moments(given: GivenFabric, at: Variables) -> Array:
    """The 15 moments."""
    if has_grains(given):
        each = [weights @ moments.of_axes(axes) for axes, weights in _placed_grains(given)]
        found = _mixed(given, at, np.array(each))
    else:
        found = _for_each(_tensors(given, at), at, exact.moments_of_a2)
    return _faded(given, at, found, moments.ISOTROPIC)


def given_distribution(given: GivenFabric, at: Variables, sphere: Sphere) -> Array:
    """A positive distribution of unit mass on the sphere, whose discrete a2 is the given one."""
    if has_grains(given):
        each = [projection.of_grains(*grains, sphere) for grains in _placed_grains(given)]
        found = _mixed(given, at, np.array(each))
    else:
        found = _for_each(_tensors(given, at), at, lambda a2: projection.of_tensors(a2, sphere))
    return _faded(given, at, found, 1.0)


def given_log_covariance(given: GivenFabric, at: Variables) -> Array:
    """ln B of the angular central Gaussian that has the given a2."""
    if has_grains(given):
        note(
            "the exact model keeps only a2 of the measured grains; "
            'fabric.model = "sphere" keeps their whole distribution'
        )
        return exact.log_covariance_of(moments.a2_of(given_moments(given, at)))
    tensors = _faded(given, at, _tensors(given, at), _ISOTROPIC)
    return _for_each(tensors, at, exact.log_covariance_of)


def is_mirror_symmetric(given: GivenFabric) -> bool:
    """Whether the fabric stays the same when y is reversed."""
    if isinstance(given, tuple) and len(given) == 9:
        return all(map(is_zero, given[1::2]))
    if isinstance(given, MeasuredFabric) and not has_grains(given):
        return not _placed_tensors(given)[:, [3, 5]].any()
    return not (callable(given) or has_grains(given))


def has_grains(given: GivenFabric) -> TypeGuard[MeasuredFabric]:
    return isinstance(given, MeasuredFabric) and all(s.axes is not None for s in given.samples)


def given_grains(measured: MeasuredFabric, at: Variables) -> tuple[Array, Array]:
    """The c-axes and weights at one place, from the samples that count there."""
    shares = _mixed(measured, at, np.eye(len(measured.samples)))
    axes, weights = zip(*_placed_grains(measured), strict=True)
    shared = np.concatenate([share * each for share, each in zip(shares, weights, strict=True)])
    return np.vstack(axes)[shared > 0], shared[shared > 0] / shared.sum()


def _placed_grains(measured: MeasuredFabric) -> list[tuple[Array, Array]]:
    return [placed_grains(measured, sample) for sample in measured.samples]


def _placed_tensors(measured: MeasuredFabric) -> Array:
    return moments.pack(np.array([placed_a2(measured, sample) for sample in measured.samples]))


def _tensors(given: GivenFabric, at: Variables) -> Array:
    """a2 as `moments.pack` has it."""
    if not isinstance(given, MeasuredFabric):
        return _ISOTROPIC if given is None else moments.pack(checked_a2(given, at))
    return _mixed(given, at, _placed_tensors(given))


def _for_each(tensors: Array, at: Variables, convert: Callable[[Array], Array]) -> Array:
    """Convert each distinct a2 once, from (m, 3, 3)."""
    rows = tensors.reshape(-1, 6)
    rows = rows / rows[:, :3].sum(axis=1, keepdims=True)
    if len(rows) and (rows == rows[0]).all():
        value = convert(moments.unpack(rows[:1]))[0]
        return np.broadcast_to(value, shape_of(at) + value.shape)
    rows, which = np.unique(rows, axis=0, return_inverse=True)
    values = convert(moments.unpack(rows))
    return values[which].reshape(shape_of(at) + values.shape[1:])


def checked_a2(given: tuple[Field, ...] | Callable[[Variables], Array], at: Variables) -> Array:
    """A 3 x 3 field, or three or nine scalar ones, as tensors that a fabric can have."""
    with about("fabric.a2"):
        if callable(given):
            a2 = evaluate(given, at, (3, 3))
        else:
            at = at if any(map(callable, given)) else {}
            a2 = np.stack([evaluate(field, at) for field in given], axis=-1)
            a2 = a2[..., None] * np.eye(3) if len(given) == 3 else a2.reshape(*shape_of(at), 3, 3)
        sound = abs(np.einsum("...ii", a2) - 1) <= _TRACE_SLACK
        sound &= abs(a2 - symmetric(a2)).max(axis=(-2, -1)) < 1e-6
        sound &= np.linalg.eigvalsh(np.nan_to_num(a2))[..., 0] >= -_TRACE_SLACK / 3
        if not sound.all():
            first = int(np.argmin(sound))
            raise InputError(
                f"is {a2.reshape(-1, 3, 3)[first].round(4).tolist()}{place_of(at, first)}; give a "
                "symmetric tensor whose eigenvalues are not negative and sum to 1"
            )
    return a2


def _mixed(measured: MeasuredFabric, at: Variables, of_samples: Array) -> Array:
    """Average a quantity (samples, k) at equal depths, and interpolate it linearly in depth."""
    depths, which = np.unique([s.depth or 0.0 for s in measured.samples], return_inverse=True)
    means = np.array([of_samples[which == level].mean(axis=0) for level in range(len(depths))])
    if len(depths) == 1:
        return np.broadcast_to(means[0], shape_of(at) + means[0].shape)
    if "depth" not in at:
        raise InputError(
            f"fabric.file: has samples at {len(depths)} depths, but a parcel starts from one; "
            "keep one sample, or give fabric.a2"
        )
    depth = np.broadcast_to(at["depth"], shape_of(at))
    position = np.interp(depth, depths, np.arange(len(depths)))
    above = position.astype(int)
    share = (position - above)[..., None]
    return (1 - share) * means[above] + share * means[np.minimum(above + 1, len(depths) - 1)]


def _faded(given: GivenFabric, at: Variables, values: Array, isotropic: Array | float) -> Array:
    """Below the last sample, mix in a share of isotropic ice that rises to 1 at the bed."""
    if not isinstance(given, MeasuredFabric) or given.below == "hold" or "depth" not in at:
        return values
    if (last := given.samples[-1].depth) is None:
        return values
    share = (at["depth"] - last) / np.maximum(at["thickness"] - last, 1e-9)
    return values + np.clip(share, 0, 1)[..., None] * (isotropic - values)
