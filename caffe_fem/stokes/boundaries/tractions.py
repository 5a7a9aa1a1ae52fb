"""Boundary forces that depend on the velocity: drag, and the weight of a rising surface."""

from typing import Protocol

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.geometry.domain import Domain
from caffe_fem.parallel import together
from caffe_fem.parameters.boundaries import DragLaw
from caffe_fem.parameters.fields import Array
from caffe_fem.stokes.laws import PointLaw, off_zero, steered
from caffe_fem.stokes.quadrature import Face, unit

USUAL_STRESS, _USUAL_SPEED = 0.1, 10.0  # MPa and m/yr, for a first guess
SLIDING_SPEED_FLOOR = 1e-7  # m/yr; keeps the drag's slope finite at rest


class Resistance(Protocol):
    """A traction that opposes the motion. Velocities are those at the face's points."""

    face: Face

    def traction(self, velocity: Array) -> Array: ...

    def tangent(self, velocity: Array) -> Array:
        """The symmetric matrix that stands for the traction's derivative in Newton's method."""


class Drag:
    """friction x speed^(1/exponent), against the tangential velocity.

    Like the flow law, it keeps its own estimate of the `direction` in which the ice moves.
    While `reference_stress` is set, it is the linear law that agrees at that stress.
    """

    def __init__(self, face: Face) -> None:
        self.face = face
        self.exponent = face.traction.exponent
        self.is_linear = self.exponent == 1
        self.friction = face.sample(face.traction.friction, "friction")
        normals = face.normals
        self.along = np.eye(normals.shape[-1]) - normals[..., :, None] * normals[..., None, :]
        self.usual = unit(self.along @ np.array([1.0, 0.01, 0.3][-normals.shape[-1] :]))  # any way
        self.direction = np.zeros_like(normals)
        self.reference_stress: Array | float | None = None

    def _sliding(self, velocity: Array) -> tuple[Array, Array]:
        sliding = np.einsum("fqij,fqj->fqi", self.along, velocity)
        return sliding, np.sqrt((sliding**2).sum(-1, keepdims=True) + SLIDING_SPEED_FLOOR**2)

    def _coefficient(self, speed: Array) -> Array:
        friction = self.friction[..., None]
        if self.reference_stress is not None:
            with np.errstate(over="ignore"):
                usual = self.reference_stress / np.maximum(friction, 1e-300)
                speed = np.clip(usual**self.exponent, 1e-3, 1e4)
        return friction * speed ** (1 / self.exponent - 1)

    def traction(self, velocity: Array) -> Array:
        sliding, speed = self._sliding(velocity)
        return self._coefficient(speed) * sliding

    def tangent(self, velocity: Array) -> Array:
        sliding, speed = self._sliding(velocity)
        pair = self.direction[..., :, None] * (sliding / speed)[..., None, :]
        softening = (1 - 1 / self.exponent) / 2 * (pair + pair.swapaxes(-1, -2))
        return self._coefficient(speed)[..., None] * (self.along - softening)

    def follow(self, old: Array, new: Array) -> None:
        """Update `direction` after a Newton step."""
        (old, speed), (new, _) = self._sliding(old), self._sliding(new)
        growth = (old * (new - old)).sum(axis=-1, keepdims=True) / speed**2
        direction = new / speed - self.direction * growth
        self.direction = direction / np.linalg.norm(direction, axis=-1, keepdims=True).clip(1)


class DerivedDrag(Drag):
    """A script's own sliding law, from `sliding_law`. Making one is collective."""

    def __init__(self, face: Face, domain: Domain, law: PointLaw) -> None:
        super().__init__(face)
        self._law, self._shape = law, (domain.owned_cells, len(domain.cell.facet_vertices))
        self.is_linear = False
        # The linear law that agrees at a usual speed makes the first guess.
        usual = _USUAL_SPEED * self.usual
        self.friction = (self._evaluated(usual) * usual).sum(axis=-1) / _USUAL_SPEED**2
        with together(face.comm):
            if not (np.isfinite(self.friction) & (self.friction >= 0)).all():
                raise InputError(
                    f"{face.key}.drag: it must be finite, and point the same way as the velocity"
                )

    def _evaluated(self, sliding: Array, derivative: bool = False) -> Array:
        face = self.face
        arguments = np.ones((*self._shape, *sliding.shape[1:]))
        arguments[face.cells, face.facets] = sliding
        flat = arguments.reshape(
            self._shape[0], self._shape[1] * len(face.points), sliding.shape[2]
        )
        values = self._law(flat, face.cells, derivative)
        values = values.reshape(len(values), self._shape[1], len(face.points), *values.shape[2:])
        return values[np.arange(len(values)), face.facets]

    def traction(self, velocity: Array) -> Array:
        if self.reference_stress is not None:
            return super().traction(velocity)
        drag = self._evaluated(off_zero(self._sliding(velocity)[0], 1))
        return np.einsum("fqij,fqj->fqi", self.along, drag)

    def tangent(self, velocity: Array) -> Array:
        if self.reference_stress is not None:
            return self.friction[..., None, None] * self.along
        sliding, speed = self._sliding(velocity)
        sliding = off_zero(sliding, 1)
        drag, slope = self._evaluated(sliding), self._evaluated(sliding, derivative=True)
        return self.along @ steered(sliding, drag, slope, speed * self.direction) @ self.along


def sliding_law(face: Face, domain: Domain, drag: DragLaw) -> PointLaw:
    """At the face's points on every facet of a cell, so that one kernel serves them all."""
    points = domain.cell.on_each_facet(face.points)
    rule = points, np.ones(len(points))
    return PointLaw(domain, rule, (domain.dimension,), drag, f"{face.key}.drag")


class SurfaceLoad:
    """The weight of the ice by which the surface will rise in one time step.

    This is the free-surface stabilisation of Kaus, Muhlhaus and May (2010), applied as a pressure
    so that its matrix is symmetric. `weight` is in MPa/m, and `years` is the step.
    """

    def __init__(self, face: Face, accumulation: Array, weight: float, thinnest: float) -> None:
        self.face = face
        self.years = 0.0
        upward = face.normals[..., -1]
        self._snowfall = accumulation * upward
        # A surface that rests on the least thickness does not sink, whatever the melt.
        resting = (face.at_points["thickness"] < 1.01 * thinnest) & (accumulation < 0)
        moves = face.is_top[:, None] & ~resting
        self._stiffness = moves * weight / np.maximum(upward, 0.05)

    def supply(self) -> Array:
        """The volume of snow that falls on each facet in a year."""
        return (self._snowfall * self.face.weights * (self._stiffness > 0)).sum(axis=1)

    def traction(self, velocity: Array) -> Array:
        rise = (velocity * self.face.normals).sum(axis=-1) + self._snowfall
        return (self.years * self._stiffness * rise)[..., None] * self.face.normals

    def tangent(self, velocity: Array) -> Array:
        normals = self.face.normals
        pair = normals[..., :, None] * normals[..., None, :]
        return (self.years * self._stiffness)[..., None, None] * pair
