"""What became of parcels."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from caffe_fem import physics
from caffe_fem.errors import InputError
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.ice import Ice
from caffe_fem.sphere import moments
from caffe_fem.sphere.distribution import Distribution


@dataclass(frozen=True, kw_only=True, eq=False)
class ParcelHistory:
    """Every array begins with an axis of times, after one of parcels if there are several.

    The moments are those of a distribution without negative values. The deformability and the
    enhancement answer to the strain rate that led up to each time.
    """

    time: Array
    strain: Array  # the integral of d
    negative_mass: Array  # 0 without a sphere mesh
    moments: Array = field(repr=False)  # the 15 distinct entries of a4
    strain_rate: Array = field(repr=False)  # D
    ice: Ice = field(repr=False)
    feedback: bool = field(repr=False)
    kept_distribution: Distribution | None = field(default=None, repr=False)

    def distribution(self) -> Distribution:
        """The density of c-axes, with values for (parcels, times, directions)."""
        if self.kept_distribution is None:
            raise InputError("no distribution was kept; give advance_parcels distribution=True")
        return self.kept_distribution

    @cached_property
    def a2(self) -> Array:
        return moments.a2_of(self.moments)

    @cached_property
    def a4(self) -> Array:
        return moments.a4_of(self.moments)

    @cached_property
    def eigenvalues(self) -> Array:
        """Those of a2, largest first."""
        return np.clip(np.linalg.eigvalsh(self.a2)[..., ::-1], 0, 1)

    @cached_property
    def deformability(self) -> Array:
        return physics.deformability(self.strain_rate, self.a2, moments.a4_of(self.moments))

    @cached_property
    def enhancement(self) -> Array:
        if not self.feedback:
            return np.ones_like(self.strain)
        limits = self.ice.enhancement_max, self.ice.enhancement_min
        return physics.enhancement(self.deformability, *limits)
