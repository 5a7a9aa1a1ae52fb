"""The velocity components that the boundaries fix, node by node.

A slip boundary fixes the component along the integral of a node's shape function times the normal
(Engelman, Sani and Gresho 1982). No ice then leaks through a curved bed, each node keeps its
freedom to slide, and there is no penalty to scale with a viscosity that spans many decades.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from caffe_fem.geometry.reference import Indices
from caffe_fem.parameters.fields import Array
from caffe_fem.stokes.boundaries.fluxes import Crossing
from caffe_fem.stokes.nodes import Nodes
from caffe_fem.stokes.quadrature import unit

# Facets that meet at more than this angle make a corner, where each one's normal is fixed.
_CORNER_IN_A_BOUNDARY = np.radians(47)
_CORNER_BETWEEN_BOUNDARIES = np.radians(25)


@dataclass(frozen=True)
class Constraints:
    """At each of `nodes`, v = projector v + value."""

    nodes: Indices
    projectors: Array
    values: Array

    def project(self, vectors: Array) -> None:
        """Zero the fixed components of an array by node, in place."""
        vectors[self.nodes] = np.einsum("nij,nj->ni", self.projectors, vectors[self.nodes])

    def impose(self, velocity: Array) -> None:
        self.project(velocity)
        velocity[self.nodes] += self.values

    def everywhere(self, count: int) -> Array:
        """A projector for each node."""
        projectors = np.tile(np.eye(self.values.shape[1]), (count, 1, 1))
        projectors[self.nodes] = self.projectors
        return projectors


def constrain(nodes: Nodes, crossings: Sequence[Crossing], dimension: int) -> Constraints:
    """Collective. Where boundaries meet, each keeps its normal speed, so that no flux is lost."""
    directions = np.zeros((nodes.count, dimension, dimension))  # the sum of n n
    speeds = np.zeros((nodes.count, dimension))  # the sum of n times the speed along it
    given, givers = np.zeros_like(speeds), np.zeros(nodes.count)
    held = np.zeros(nodes.count, dtype=bool)
    for crossing in crossings:
        on_face, face_directions, face_speeds = _normal_conditions(nodes, crossing)
        if crossing.velocity is not None:
            velocity = nodes.mean(crossing.face.nodes, crossing.velocity)[on_face]
            face_speeds = np.einsum("nij,nj->ni", face_directions, velocity)
            given[on_face] += velocity
            givers[on_face] += 1
        held[on_face] |= crossing.constraint.sticks
        directions[on_face] += face_directions
        speeds[on_face] += face_speeds

    fixed = np.flatnonzero(directions.any(axis=(1, 2)))
    directions, given = directions[fixed], given[fixed] / np.maximum(givers[fixed, None], 1)
    strengths, axes = np.linalg.eigh(directions)
    is_fixed = strengths > 1 - np.cos(_CORNER_BETWEEN_BOUNDARIES)
    missing = speeds[fixed] - np.einsum("nij,nj->ni", directions, given)
    along = np.einsum("nik,ni->nk", axes, missing) / np.where(is_fixed, strengths, np.inf)
    is_free = ~is_fixed & ~held[fixed, None]
    return Constraints(
        nodes=fixed,
        projectors=(axes * is_free[:, None, :]) @ axes.swapaxes(1, 2),
        values=given + np.einsum("nik,nk->ni", axes, along),
    )


def _normal_conditions(nodes: Nodes, crossing: Crossing) -> tuple[Indices, Array, Array]:
    """A boundary's nodes, with n n and n times the normal speed at each."""
    face, local = crossing.face, crossing.face.node_normals
    means = nodes.means(
        face.nodes,
        local[..., :, None] * local[..., None, :],
        face.loads(face.normals),
        (face.areas @ face.shapes**2)[..., None] * local,
        face.weights @ face.shapes**2,
        crossing.speed,
        crossing.speed[..., None] * local,
    )
    on_face = np.flatnonzero(means[0].any(axis=(1, 2)))
    spread, conserving, plain, area, speed, crossing_velocity = (mean[on_face] for mean in means)

    # Some shape functions carry no flux: those of a triangle's corners, and those on an axis.
    carries_flux = (conserving * unit(plain)).sum(axis=-1) > 0.3 * area
    normals = unit(np.where(carries_flux[:, None], conserving, plain))
    directions, speeds = normals[:, :, None] * normals[:, None, :], speed[:, None] * normals

    corner = np.linalg.eigvalsh(spread)[:, -2] > np.sin(_CORNER_IN_A_BOUNDARY / 2) ** 2
    directions[corner], speeds[corner] = 2 * spread[corner], 2 * crossing_velocity[corner]
    return on_face, directions, speeds
