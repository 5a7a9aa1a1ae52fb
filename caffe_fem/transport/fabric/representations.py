"""The three ways in which a fabric is stored at a point."""

from typing import Protocol

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.parameters.fabric import FabricModel, GivenFabric
from caffe_fem.parameters.fields import Array, Variables, is_zero
from caffe_fem.sphere import exact, given_fabric, moments
from caffe_fem.sphere.mesh import Sphere, sphere_mesh

FLOW_REFINEMENT = 3
_ROUNDING = 2e-4  # as in kernels/exact.c


class Representation(Protocol):
    """How a fabric is stored. Here the values of one point lie along the last axis."""

    size: int
    sphere: Sphere | None

    def of_given(self, fabric: GivenFabric, at: Variables) -> Array: ...

    def moments(self, values: Array) -> Array: ...

    def for_results(self, values: Array) -> dict[str, Array]: ...


class Distribution:
    def __init__(self, sphere: Sphere) -> None:
        self._sphere = sphere
        self.sphere: Sphere | None = sphere
        self.size = sphere.size

    def of_given(self, fabric: GivenFabric, at: Variables) -> Array:
        return given_fabric.given_distribution(fabric, at, self._sphere)

    def moments(self, values: Array) -> Array:
        return values @ self._sphere.moment_table

    def for_results(self, values: Array) -> dict[str, Array]:
        return {"distribution": values}


class Stretch:
    """The square root of the exact model's B, scaled to unit trace."""

    size = 6
    sphere: Sphere | None = None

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
    sphere: Sphere | None = None

    def of_given(self, fabric: GivenFabric, at: Variables) -> Array:
        return given_fabric.given_moments(fabric, at)

    def moments(self, values: Array) -> Array:
        return values

    def for_results(self, values: Array) -> dict[str, Array]:
        return {"moments": values}


def representation_for(model: FabricModel, dimension: int) -> Representation:
    if model.model == "sphere":
        refinement = FLOW_REFINEMENT if model.refinement is None else model.refinement
        mirrored = dimension == 2 and given_fabric.is_mirror_symmetric(model.a2)
        return Distribution(sphere_mesh(refinement, mirrored))
    if model.model != "exact":
        return Moments()
    if not (is_zero(model.diffusivity) and is_zero(model.migration_rate)):
        raise InputError(
            'fabric.model: "exact" holds grain rotation only. Use "sphere", or leave out '
            "diffusivity and migration_rate"
        )
    return Stretch()
