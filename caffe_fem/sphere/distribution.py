"""The distribution of c-axes as a script gets it, with its directions."""

from typing import NamedTuple, Self

from caffe_fem.parameters.fields import Array
from caffe_fem.sphere.mesh import Sphere


class Distribution(NamedTuple):
    """`values @ weights` is 1 at every point. Opposite directions are one c-axis."""

    directions: Array  # (N, 3)
    weights: Array  # (N,)
    values: Array  # (..., N)

    @classmethod
    def on(cls, sphere: Sphere, values: Array) -> Self:
        """The sphere's arrays are copied, since all its users share them."""
        mass = values @ sphere.weights
        return cls(sphere.directions.copy(), sphere.weights.copy(), values / mass[..., None])
