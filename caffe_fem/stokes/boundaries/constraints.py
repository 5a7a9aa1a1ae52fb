"""The velocity components that the boundaries fix, node by node.

A slip boundary fixes the component along the integral of a node's shape function times the normal
(Engelman, Sani and Gresho 1982). No ice then leaks through a curved bed, each node keeps its
freedom to slide, and there is no penalty to scale with a viscosity that spans many decades.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from caffe_fem.meshing.reference import Indices
from caffe_fem.parameters.fields import Array
from caffe_fem.stokes.boundaries.fluxes import Crossing
from caffe_fem.stokes.nodes import Nodes
from caffe_fem.stokes.quadrature import Face, unit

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
        vectors[self.nodes] = np.einsum("nij,nj->ni", self.projectors, vectors.take(self.nodes, 0))

    def impose(self, velocity: Array) -> None:
        self.project(velocity)
        velocity[self.nodes] += self.values

    def everywhere(self, count: int) -> Array:
        """A projector for each node."""
        projectors = np.tile(np.eye(self.values.shape[1]), (count, 1, 1))
        projectors[self.nodes] = self.projectors
        return projectors


class Normals:
    """What the constraints take from the mesh alone. Collective."""

    def __init__(self, nodes: Nodes, faces: Sequence[Face], dimension: int) -> None:
        self._nodes, self._faces = nodes, [_FaceNormals(nodes, face) for face in faces]
        self._fixed = fixed = np.unique(
            np.concatenate([np.zeros(0, int), *(each.nodes for each in self._faces)])
        )
        self._rows = [np.searchsorted(fixed, each.nodes) for each in self._faces]
        self._directions = np.zeros((len(fixed), dimension, dimension))  # the sum of n n
        held = np.zeros(len(fixed), dtype=bool)
        for face, each, rows in zip(faces, self._faces, self._rows, strict=True):
            self._directions[rows] += each.directions
            held[rows] |= bool(face.constraint and face.constraint.sticks)
        strengths, axes = np.linalg.eigh(self._directions)
        is_fixed = strengths > 1 - np.cos(_CORNER_BETWEEN_BOUNDARIES)
        divided = axes / np.where(is_fixed, strengths, np.inf)[:, None]
        self._inverses = divided @ axes.swapaxes(1, 2)
        self._projectors = (axes * (~is_fixed & ~held[:, None])[:, None]) @ axes.swapaxes(1, 2)

    def constraints(self, crossings: Sequence[Crossing]) -> Constraints:
        """Where boundaries meet, each keeps its normal speed, so that no flux is lost."""
        speeds, given = np.zeros((2, *self._directions.shape[:2]))  # n times the speed along it
        givers = np.zeros(len(self._fixed))
        for crossing, each, rows in zip(crossings, self._faces, self._rows, strict=True):
            if crossing.velocity is None:
                speeds[rows] += each.along_normals(crossing.speed)
                continue
            velocity = each.means(crossing.velocity)[0]
            speeds[rows] += np.einsum("nij,nj->ni", each.directions, velocity)
            given[rows] += velocity
            givers[rows] += 1
        given /= np.maximum(givers[:, None], 1)
        missing = speeds - np.einsum("nij,nj->ni", self._directions, given)
        values = given + np.einsum("nij,nj->ni", self._inverses, missing)
        return Constraints(self._fixed, self._projectors, values)


class _FaceNormals:
    """One boundary's `nodes`, with n n at each as its `directions`."""

    def __init__(self, nodes: Nodes, face: Face) -> None:
        self._all, self._face, local = nodes, face, face.node_normals
        self._counts = nodes.total(face.nodes, np.ones(face.nodes.shape))
        self.nodes = np.flatnonzero(self._counts)
        spread, conserving, plain, area = self.means(
            local[..., :, None] * local[..., None, :],
            face.loads(face.normals),
            (face.areas @ face.shapes**2)[..., None] * local,
            face.weights @ face.shapes**2,
        )
        # Some shape functions carry no flux: those of a triangle's corners, and those on an axis.
        carries_flux = (conserving * unit(plain)).sum(axis=-1) > 0.3 * area
        self._normals = unit(np.where(carries_flux[:, None], conserving, plain))
        self.directions = self._normals[:, :, None] * self._normals[:, None, :]
        self._corners = np.linalg.eigvalsh(spread)[:, -2] > np.sin(_CORNER_IN_A_BOUNDARY / 2) ** 2
        self.directions[self._corners] = 2 * spread[self._corners]

    def means(self, *arrays: Array) -> list[Array]:
        """From (facets, nodes of a facet, ...) to the boundary's nodes."""
        counts = self._counts[self.nodes]
        return [(self._all.total(self._face.nodes, a)[self.nodes].T / counts).T for a in arrays]

    def along_normals(self, speed: Array) -> Array:
        mean, velocity = self.means(speed, speed[..., None] * self._face.node_normals)
        return np.where(self._corners[:, None], 2 * velocity, mean[:, None] * self._normals)
