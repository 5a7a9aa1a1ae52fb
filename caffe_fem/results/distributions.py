"""The distribution of c-axes, from whatever a flow run's model stored of its fabric."""

import numpy as np

from caffe_fem.parameters.fields import Array
from caffe_fem.results.fields import StoredFields
from caffe_fem.results.tables import bounded_a2
from caffe_fem.sphere import exact, moments, projection
from caffe_fem.sphere.distribution import Distribution
from caffe_fem.sphere.mesh import sphere_mesh
from caffe_fem.sphere.rates import DEFAULT_REFINEMENT


def fabric_name(fields: StoredFields) -> str:
    """The stored field that tells most about the distribution."""
    return next(name for name in ("distribution", "log_covariance", "a2") if name in fields.names)


def distribution_of(fields: StoredFields, stored: Array) -> Distribution:
    """From (points, ...) values of that field. A tensor stands for its angular central Gaussian."""
    name, known = fabric_name(fields), np.isfinite(stored).all(axis=1)
    is_carried = name == "distribution"
    sphere = sphere_mesh(fields.attributes["refinement"] if is_carried else DEFAULT_REFINEMENT)
    values = np.full((len(stored), sphere.size), np.nan)
    if is_carried:
        own = sphere_mesh(sphere.refinement, fields.attributes["mirrored"])
        twins = np.empty(sphere.size, dtype=int)
        twins[sphere.full_to_direction] = own.full_to_direction
        values[known] = stored[known][:, twins]
    elif known.any():
        a2 = moments.unpack(stored[known])
        if name == "log_covariance":
            a2 = moments.a2_of(exact.moments_of_log_covariance(a2))
        values[known] = projection.of_tensors(bounded_a2(a2)[0], sphere)
    return Distribution.on(sphere, values)
