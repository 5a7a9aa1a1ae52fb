"""A parcel's path as segments of constant conditions, and its fabric along them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from caffe_fem.parameters.fabric import FabricModel
from caffe_fem.parameters.fields import Array, Variables, evaluate
from caffe_fem.physics import effective_strain_rate
from caffe_fem.sphere import moments, rates
from caffe_fem.sphere.deformation import ExactFabric, propagator, turning_tensor, unit
from caffe_fem.sphere.equation import Equation, deformability_form
from caffe_fem.sphere.given_fabric import given_distribution
from caffe_fem.sphere.mesh import Sphere
from caffe_fem.sphere.resolution import outgrows_mesh
from caffe_fem.sphere.stepping import Stepper

START = {"t": np.zeros(())}  # where a parcel's given fabric is read, unless it says otherwise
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
        strain_rate = strain_rate_of(gradients)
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

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(**{n: np.concatenate([vars(part)[n] for part in parts]) for n in vars(parts[0])})

    @property
    def activity(self) -> Array:
        """Roughly how far each can change the fabric, as a strain."""
        turning = abs(self.turning).max(axis=(-1, -2))
        return self.strain + turning / 4 + self.diffusion + self.migration / 4

    def __getitem__(self, which: Any) -> Self:
        return type(self)(**{name: values[which] for name, values in vars(self).items()})


def strain_rate_of(gradients: Array) -> Array:
    """Without any trace."""
    traces = np.einsum("...ii", gradients)[..., None, None]
    return (gradients + gradients.swapaxes(-1, -2)) / 2 - traces * (np.eye(3) / 3)


def follow(
    fabric: FabricModel,
    segments: Segments,
    rows: NDArray,
    pictured: Sequence[int] = (),
    start: Variables = START,
) -> tuple[Array, Array, list[Array]]:
    """The moments and the negative mass at `rows`, and the distributions at `pictured`.

    Both count the segments passed. Without a mesh or pictures, there may be many parcels.
    """
    sphere = rates.sphere_of(fabric)
    if fabric.model == "sphere":
        sums, kept = np.empty((rows[-1] + 1, 16)), {}
        first, offset = given_distribution(fabric.a2, start, sphere), rates.hardness_offset(fabric)
        for passed, distribution in enumerate(distributions_along(segments, first, sphere, offset)):
            sums[passed, :15] = distribution @ sphere.moment_table
            sums[passed, 15] = sphere.negative_mass(distribution)
            if passed in pictured:
                kept[passed] = distribution
        return moments.realisable(sums[rows, :15]), sums[rows, 15], [kept[i] for i in pictured]
    exact = ExactFabric(fabric.a2, start)
    still = np.broadcast_to(np.eye(3), (rows[-1] + 1, 3, 3))
    deformation = _deformations(segments) if fabric.evolves else still
    pictures = [exact.distribution(deformation[passed], sphere) for passed in pictured]
    return exact.moments(deformation[..., rows, :, :]), np.zeros(len(rows)), pictures


def _deformations(segments: Segments) -> Array:
    """The exact model's G at the start and after each segment."""
    factors = np.moveaxis(propagator(segments.turning), -3, 0)
    products = np.empty((len(factors) + 1, *factors.shape[1:]))
    products[0] = np.eye(3)
    for index, factor in enumerate(factors):
        products[index + 1] = unit(factor @ products[index])
    return np.moveaxis(products, 0, -3)


def distributions_along(
    segments: Segments, distribution: Array, sphere: Sphere, hardness_offset: float | None
) -> Iterator[Array]:
    """One parcel's distribution at the start and after each segment."""
    count = len(segments.strain)
    conditions = np.column_stack([values.reshape(count, -1) for values in vars(segments).values()])
    changes = np.flatnonzero((conditions[1:] != conditions[:-1]).any(axis=1)) + 1
    stepper = Stepper(sphere.weights, _TOLERANCE)
    yield distribution
    for first, last in pairwise([0, *changes, count]):
        segment = segments[first]
        equation = Equation(
            sphere,
            segment.turning,
            deformability_form(segment.strain_rate),
            float(segment.diffusion),
            float(segment.migration),
            hardness_offset,
        )
        stops, reached = np.arange(last - first + 1.0), 0
        for time, state, _ in stepper.march(equation.at, distribution, stops):
            if time == reached + 1:
                reached += 1
                distribution = state / (state @ sphere.weights)
                yield distribution
