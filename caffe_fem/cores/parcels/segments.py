"""A parcel's path as segments of constant conditions, and its fabric along them."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np

from caffe_fem.parameters.fabric import FabricModel
from caffe_fem.parameters.fields import Array, Variables, evaluate
from caffe_fem.physics import effective_strain_rate
from caffe_fem.sphere import rates
from caffe_fem.sphere.deformation import propagator, turning_tensor, unit
from caffe_fem.sphere.equation import Equation, deformability_form
from caffe_fem.sphere.mesh import Sphere
from caffe_fem.sphere.resolution import outgrows_mesh
from caffe_fem.sphere.stepping import Stepper

START = {"t": np.zeros(())}  # where a parcel's given fabric is read
_TOLERANCE = 1e-4  # of the distribution's mass, in one step


@dataclass(frozen=True)
class Segments:
    """Each rate is multiplied by its segment's duration. Any axes of parcels come first."""

    strain_rate: Array  # D itself
    strain: Array
    turning: Array
    diffusion: Array
    migration: Array

    @classmethod
    def of(cls, fabric: FabricModel, durations: Array, gradients: Array, at: Variables) -> Self:
        """`at` holds the time `t` and the homologous temperature `T` of each segment."""
        strain_rate = (gradients + gradients.swapaxes(-1, -2)) / 2
        strain_rate -= np.einsum("...ii", gradients)[..., None, None] * (np.eye(3) / 3)
        size = effective_strain_rate(strain_rate)
        iota, diffusivity, migration_rate = (
            evaluate(getattr(fabric, name), {**at, "d": size}) for name in rates.PARAMETERS
        )
        return cls(
            strain_rate=strain_rate,
            strain=durations * size,
            turning=durations[..., None, None] * turning_tensor(gradients, iota),
            diffusion=durations * diffusivity,
            migration=durations * migration_rate,
        )

    def outgrow(self, sphere: Sphere) -> bool:
        return outgrows_mesh(self.strain, self.diffusion, self.migration, sphere)

    def __getitem__(self, which: Any) -> Self:
        return type(self)(**{name: values[which] for name, values in vars(self).items()})


def deformations(segments: Segments) -> Array:
    """The exact model's G at the start and after each segment."""
    factors = np.moveaxis(propagator(segments.turning), -3, 0)
    products = np.empty((len(factors) + 1, *factors.shape[1:]))
    products[0] = np.eye(3)
    for index, factor in enumerate(factors):
        products[index + 1] = unit(factor @ products[index])
    return np.moveaxis(products, 0, -3)


def distributions(
    segments: Segments, fabric: FabricModel, sphere: Sphere, start: Array
) -> Iterator[Array]:
    """One parcel's distribution at the start and after each segment."""
    count = len(segments.strain)
    conditions = np.column_stack([values.reshape(count, -1) for values in vars(segments).values()])
    changes = np.flatnonzero((conditions[1:] != conditions[:-1]).any(axis=1)) + 1
    stepper = Stepper(sphere.weights, _TOLERANCE)
    distribution = start
    yield distribution
    for first, last in pairwise([0, *changes, count]):
        segment = segments[first]
        equation = Equation(
            sphere,
            segment.turning,
            deformability_form(segment.strain_rate),
            float(segment.diffusion),
            float(segment.migration),
            rates.hardness_offset(fabric),
        )
        stops, reached = np.arange(last - first + 1.0), 0
        for time, state, _ in stepper.march(equation.at, distribution, stops):
            if time == reached + 1:
                reached += 1
                distribution = state / (state @ sphere.weights)
                yield distribution
