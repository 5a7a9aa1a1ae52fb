"""The three ways in which a fabric is stored at a point."""

import numpy as np

from caffe_fem.parameters.fabric import FabricModel, GivenFabric
from caffe_fem.parameters.fields import Array, Variables
from caffe_fem.sphere import exact, given_fabric, moments
from caffe_fem.sphere.mesh import Sphere, sphere_mesh

FLOW_REFINEMENT = 3
_ROUNDING = 2e-4  # as in kernels/exact.c


# Here the values of one point lie along the last axis.
class Distribution:
    def __init__(self, sphere: Sphere) -> None:
        self.sphere = sphere
        self.size = sphere.size

    def of_given(self, fabric: GivenFabric, at: Variables) -> Array:
        return given_fabric.given_distribution(fabric, at, self.sphere)

    def moments(self, values: Array) -> Array:
        return np.tensordot(values, self.sphere.moment_table, 1)

    def for_results(self, values: Array) -> dict[str, Array]:
        return {"distribution": values}


class Stretch:
    """The square root of the exact model's B, scaled to unit trace."""

    size = 6
    sphere = None

    def of_given(self, fabric: GivenFabric, at: Variables) -> Array:
        logarithms, axes = np.linalg.eigh(given_fabric.given_log_covariance(fabric, at))
        stretches = np.exp((logarithms - logarithms[..., -1:]) / 2)
        return self._packed(stretches / stretches.sum(axis=-1, keepdims=True), axes)

    def moments(self, values: Array) -> Array:
        return exact.moments_of_spectrum(*self._log_spectrum(values))

    def for_results(self, values: Array) -> dict[str, Array]:
        return {"log_covariance": self._packed(*self._log_spectrum(values))}

    @staticmethod
    def _log_spectrum(values: Array) -> tuple[Array, Array]:
        stretches, axes = np.linalg.eigh(moments.unpack(values))
        return 2 * np.log((stretches + np.hypot(stretches, _ROUNDING)) / 2), axes

    @staticmethod
    def _packed(eigenvalues: Array, axes: Array) -> Array:
        return moments.pack((axes * eigenvalues[..., None, :]) @ axes.swapaxes(-1, -2))


class Moments:
    size = 15
    sphere = None

    def of_given(self, fabric: GivenFabric, at: Variables) -> Array:
        return given_fabric.given_moments(fabric, at)

    def moments(self, values: Array) -> Array:
        return values

    def for_results(self, values: Array) -> dict[str, Array]:
        return {"moments": values}


Representation = Distribution | Stretch | Moments


def flow_sphere(model: FabricModel, mirrored: bool = False) -> Sphere:
    return sphere_mesh(FLOW_REFINEMENT if model.refinement is None else model.refinement, mirrored)


def representation_for(model: FabricModel, dimension: int) -> Representation:
    if model.model == "sphere":
        mirrored = dimension == 2 and given_fabric.is_mirror_symmetric(model.a2)
        return Distribution(flow_sphere(model, mirrored))
    return Stretch() if model.model == "exact" else Moments()
