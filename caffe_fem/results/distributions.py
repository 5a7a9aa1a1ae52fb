"""The distribution of c-axes, from whatever a flow run's model stored of its fabric."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from caffe_fem.parameters.fields import Array
from caffe_fem.results.tables import bounded_a2
from caffe_fem.sphere import exact, moments, projection
from caffe_fem.sphere.distribution import Distribution
from caffe_fem.sphere.mesh import sphere_mesh
from caffe_fem.sphere.rates import DEFAULT_REFINEMENT


def fabric_name(names: Collection[str]) -> str:
    """The stored field that tells most about the distribution."""
    return next(
        name for name in ("distribution", "log_covariance", "moments", "a2") if name in names
    )


def moments_of(name: str, stored: Array, attributes: Mapping[str, Any]) -> Array:
    """From values of that field. A plain a2 stands for its angular central Gaussian."""
    if name == "distribution":
        sphere = sphere_mesh(attributes["refinement"], attributes["mirrored"])
        found = stored @ sphere.moment_table / (stored @ sphere.weights)[..., None]
        return moments.realisable(found)
    if name == "moments":
        return stored.astype(float)
    tensors = moments.unpack(stored.astype(float))
    return (
        exact.moments_of_a2(tensors) if name == "a2" else exact.moments_of_log_covariance(tensors)
    )


def distribution_of(name: str, stored: Array, attributes: Mapping[str, Any]) -> Distribution:
    """From (points, ...) values of that field. A tensor stands for its angular central Gaussian."""
    known = np.isfinite(stored).all(axis=1)
    is_carried = name == "distribution"
    sphere = sphere_mesh(attributes["refinement"] if is_carried else DEFAULT_REFINEMENT)
    values = np.full((len(stored), sphere.size), np.nan)
    if is_carried:
        own = sphere_mesh(sphere.refinement, attributes["mirrored"])
        twins = np.empty(sphere.size, dtype=int)
        twins[sphere.full_to_direction] = own.full_to_direction
        values[known] = stored[known][:, twins]
    elif known.any():
        a2 = moments.a2_of(moments_of(name, stored[known], attributes))
        values[known] = projection.of_tensors(bounded_a2(a2)[0], sphere)
    return Distribution.on(sphere, values)
