"""Boundary forces that depend on the velocity: drag, and the weight of a rising surface."""

from typing import Protocol

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.parameters.boundaries import Slip
from caffe_fem.parameters.fields import Array
from caffe_fem.stokes.quadrature import Face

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
        assert isinstance(face.condition, Slip)
        self.face = face
        self.exponent = face.condition.exponent
        self.friction = face.sample(face.condition.friction, "friction")
        least = face.comm.allreduce(self.friction.min(initial=0.0), op=min)
        if least < -1e-12 * face.comm.allreduce(self.friction.max(initial=0.0), op=max):
            raise InputError(
                f"{face.key}.friction: falls to {least:.4g}, but must be at least 0 everywhere; "
                "max(..., 0) keeps it so"
            )
        self.friction = np.maximum(self.friction, 0)
        normals = face.normals
        self.along = np.eye(normals.shape[-1]) - normals[..., :, None] * normals[..., None, :]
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

    def supply(self) -> float:
        """The volume of snow that falls on this rank's facets in a year."""
        return float((self._snowfall * self.face.weights)[self._stiffness > 0].sum())

    def traction(self, velocity: Array) -> Array:
        rise = (velocity * self.face.normals).sum(axis=-1) + self._snowfall
        return (self.years * self._stiffness * rise)[..., None] * self.face.normals

    def tangent(self, velocity: Array) -> Array:
        normals = self.face.normals
        pair = normals[..., :, None] * normals[..., None, :]
        return (self.years * self._stiffness)[..., None, None] * pair
