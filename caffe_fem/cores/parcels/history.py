"""What became of parcels."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from caffe_fem import physics
from caffe_fem.errors import InputError
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.ice import Ice
from caffe_fem.physics.tensor_laws import (
    fluidity_spectrum,
    from_spectrum,
    has_tensor_law,
    tensor_enhancement,
    tensor_stress,
)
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
        return physics.deformability(self._stress, self.a2, moments.a4_of(self.moments))

    @cached_property
    def enhancement(self) -> Array:
        if not self.feedback:
            return np.ones_like(self.strain)
        if self._spectrum:
            return tensor_enhancement(self._spectrum, self._stress, self.ice.exponent)
        limits = self.ice.enhancement_max, self.ice.enhancement_min
        return physics.enhancement(self.deformability, *limits)

    @cached_property
    def _spectrum(self) -> tuple[Array, Array] | None:
        is_tensor = has_tensor_law(self.ice, self.feedback)
        return fluidity_spectrum(self.ice, self.a2, self.a4) if is_tensor else None

    @cached_property
    def _stress(self) -> Array:
        """Only its direction is known."""
        if self._spectrum is None:
            return self.strain_rate
        fluidities, modes = self._spectrum
        return tensor_stress(self.strain_rate, 1.0, from_spectrum(1 / fluidities, modes), 1.0)
