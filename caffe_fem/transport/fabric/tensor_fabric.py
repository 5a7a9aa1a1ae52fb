"""A carried fabric that acts on the flow through a matrix, not through E."""

from typing import Any

import numpy as np

from caffe_fem import physics
from caffe_fem.parameters.fields import Array
from caffe_fem.physics.anisotropy import SMALLEST_ENHANCEMENT
from caffe_fem.physics.tensor_laws import fluidity_spectrum, from_spectrum, tensor_enhancement
from caffe_fem.sphere import moments
from caffe_fem.transport.carried import Motion, State
from caffe_fem.transport.fabric.carried_fabric import CarriedFabric

_UPPER = np.triu_indices(5)
_PLACES = np.zeros((5, 5), dtype=int)
_PLACES[_UPPER] = _PLACES.T[_UPPER] = np.arange(15)
_EYE, _SQUARINGS = np.eye(5), 4


class TensorFabric(CarriedFabric):
    """It feeds back ln C, any mixture of which still gives a convex law. E is only reported."""

    steady_share = 0.3  # with no smoothing, whole steps overshoot under a divide

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._log_viscosity = np.zeros((*self.log_enhancement.shape, 15))
        to_enhancement = (self._ice.exponent + 1) / 2
        self._most = -np.log(SMALLEST_ENHANCEMENT) / to_enhancement
        # The Picard loop then measures the root mean square of ln E over the five modes.
        self._weights = to_enhancement * np.sqrt(np.bincount(_PLACES.ravel()) / 5)

    def update_enhancement(self) -> None:
        def of(cells: slice) -> Array:
            fabric, stress = self.representation.moments(self.by_point(cells)), self.stress[cells]
            a2, a4 = moments.a2_of(fabric), moments.a4_of(fabric)
            fluidities, modes = spectrum = fluidity_spectrum(self._ice, a2, a4)
            factor = tensor_enhancement(spectrum, stress, self._ice.exponent)
            scalars = np.stack([physics.deformability(stress, a2, a4), np.log(factor)], axis=-1)
            logarithm = from_spectrum(-np.log(fluidities), modes)[..., _UPPER[0], _UPPER[1]]
            return np.concatenate([scalars, logarithm], axis=-1)

        found = self._by_chunks(of)
        self.deformability, self.log_enhancement = found[..., 0], found[..., 1]
        self._log_viscosity = found[..., 2:]

    def for_law(self, reference: Array) -> tuple[Array, Array]:
        """E, and the 25 entries of C."""
        interpolate = self.points.interpolate
        logarithm = interpolate(self._log_viscosity, reference)
        enhancement = np.exp(self._in_range(interpolate(self.log_enhancement, reference)))
        viscosity = self._by_chunks(lambda cells: _exponential(logarithm[cells].take(_PLACES, -1)))
        return enhancement, viscosity.reshape(*enhancement.shape, 25)

    def feedback(self) -> Array:
        return self._weights * self._log_viscosity

    def set_feedback(self, values: Array) -> None:
        self._log_viscosity = np.clip(values / self._weights, -self._most, self._most)

    def state(self) -> State:
        return super().state() | {"log_viscosity": self._log_viscosity}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._log_viscosity = state.get("log_viscosity", self._log_viscosity)

    def _felt_stress(self, motion: Motion) -> Array:
        return motion.stress


def _exponential(matrices: Array) -> Array:
    """Of symmetric ones, by scaling and squaring, which is far quicker than their eigenvectors."""
    small = matrices / 2**_SQUARINGS
    result = small / 4
    for order in (3, 2, 1):
        result += _EYE
        result = small @ result
        result /= order
    result += _EYE
    for _ in range(_SQUARINGS):
        result = result @ result
    return result
