"""The exact model in time: each c-axis follows n = G n0 / |G n0|, with dG/dt = (W - iota D) G.

Only the direction of G n0 matters, so G is kept at unit size and never overflows.
"""

from collections.abc import Callable

import numpy as np

from caffe_fem.parameters.fabric import GivenFabric
from caffe_fem.parameters.fields import Array, Variables
from caffe_fem.sphere import exact, moments, projection
from caffe_fem.sphere.given_fabric import given_grains, given_log_covariance, has_grains
from caffe_fem.sphere.mesh import Sphere


def turning_tensor(velocity_gradient: Array, iota: Array | float) -> Array:
    """W - iota D."""
    iota = np.asarray(iota)[..., None, None]
    return ((1 - iota) * velocity_gradient - (1 + iota) * velocity_gradient.swapaxes(-1, -2)) / 2


def unit(matrices: Array) -> Array:
    return matrices / np.sqrt(np.einsum("...ij,...ij", matrices, matrices))[..., None, None]


def propagator(exponent: Array) -> Array:
    """A multiple of the matrix exponential of each (3, 3) `exponent`, however large that is."""
    size = np.sqrt(np.einsum("...ij,...ij", exponent, exponent))
    halvings = np.ceil(np.log2(np.maximum(size / 0.35, 1)))
    small = exponent * (0.5**halvings)[..., None, None]
    result = np.eye(3) + small / 9
    for order in range(8, 0, -1):
        result = small @ result
        result /= order
        result += np.eye(3)
    for done in range(int(halvings.max(initial=0))):
        pending = halvings > done
        result[pending] = unit(result[pending] @ result[pending])
    return result


class ExactFabric:
    """What becomes of a given fabric, at one place, under any G (..., 3, 3)."""

    def __init__(self, given: GivenFabric, at: Variables) -> None:
        self.grains: tuple[Array, Array] | None = None
        if has_grains(given):
            self.grains = given_grains(given, at)
        else:
            logs, axes = np.linalg.eigh(given_log_covariance(given, at))
            self._root = axes * np.exp(logs / 2)

    def moments(self, deformation: Array) -> Array:
        if self.grains is None:
            return exact.moments_of_spectrum(*self._spectrum(deformation))
        each = [
            self.grains[1] @ moments.of_axes(self._axes(g)) for g in deformation.reshape(-1, 3, 3)
        ]
        return np.reshape(each, (*deformation.shape[:-2], 15))

    def distribution(self, deformation: Array, sphere: Sphere) -> Array:
        """The fabric under one G at a mesh's directions, for drawing."""
        if self.grains is not None:
            return projection.of_grains(self._axes(deformation), self.grains[1], sphere)
        logs, axes = self._spectrum(deformation)
        values = exact.density((axes * logs) @ axes.T, sphere.directions)
        return values / (values @ sphere.weights)

    def _spectrum(self, deformation: Array) -> tuple[Array, Array]:
        root = deformation @ self._root
        values, axes = np.linalg.eigh(root @ root.swapaxes(-1, -2))
        return np.log(np.maximum(values, 1e-20 * values[..., -1:])), axes

    def _axes(self, deformation: Array) -> Array:
        assert self.grains is not None
        # A grain in the plane that G flattens to nothing stays where it was.
        axes = self.grains[0] @ deformation.T + 1e-150 * self.grains[0]
        return axes / np.linalg.norm(axes, axis=1, keepdims=True)


class DeformationSlope:
    """dG/dt for the stepper, with G as nine values whose size it preserves."""

    def __init__(self, turning: Array, deformation: Array) -> None:
        rate = (turning @ deformation.reshape(3, 3)).ravel()
        self.rate = rate - (rate @ deformation) / (deformation @ deformation) * deformation
        self.stiffness = 2 * float(np.linalg.norm(turning))

    def fastest_growth(self) -> float:
        return self.stiffness

    def factorised(self, step: float) -> Callable[[Array], Array]:
        """The Jacobian is taken as zero, which the implicit method allows."""
        return lambda load: load
