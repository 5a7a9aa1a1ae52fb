"""Finite volumes around the vertices of a subdivided icosahedron, opposite points identified."""

from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from caffe_fem.parameters.fields import Array
from caffe_fem.sphere import moments

Indices = NDArray[np.int32]


@dataclass(frozen=True, eq=False)
class Sphere:
    """A distribution f is one value for each direction, with `f @ weights` = 1.

    So isotropic ice has f = 1. The fabric equation, without migration, is

        weights[i] df_i/dt = - sum over edges of +-(flux face + lambda conductance (fH_i - fH_j))

    with + for an edge's first vertex i and - for its second, j. With A = W - iota D, `flux` from
    i to j is `flux_table @ A.ravel()`. The face value is read from the upwind side: side 0 if the
    flux is positive, else side 1, as `sum(face_weights[edge, side] * f[neighbours[vertex]])`.
    """

    refinement: int
    mirrored: bool  # y and -y are identified too
    directions: Array  # (n, 3)
    weights: Array  # (n,), summing to 1
    edges: Indices  # (edges, 2)
    flux_table: Array  # (edges, 9)
    conductance: Array  # (edges,)
    neighbours: Indices  # (n, 7): the vertex itself, then its ring, padded with itself
    face_weights: Array  # (edges, 2, 7), of third order
    moment_table: Array  # (n, 15): `f @ moment_table` gives the moments
    full_directions: Array  # every vertex of the whole sphere, for drawing
    full_triangles: Indices
    full_to_direction: Indices

    @property
    def size(self) -> int:
        return len(self.weights)

    def negative_mass(self, distribution: Array) -> Array:
        return np.maximum(-distribution, 0) @ self.weights


def direction_count(refinement: int) -> int:
    """Without building the mesh, which takes a second at the finest."""
    return 5 * 4**refinement + 1


@cache
def sphere_mesh(refinement: int, mirrored: bool = False) -> Sphere:
    """Build the mesh; 2, 3 and 4 subdivisions give 81, 321 and 1281 directions."""
    points, triangles = _icosahedron()
    for _ in range(refinement):
        points, triangles = _subdivided(points, triangles)
    tail, head, left, right = _edges_with_dual_ends(points, triangles)
    areas = np.bincount(tail, _triangle_area(points[tail], right, left)) / (4 * np.pi)
    flux, conductance = _face_integrals(points[tail], points[head], left, right)
    rings, slots = _rings(tail, head)
    faces = _face_weights(points, rings, tail, head, slots)

    image, kept = _identify(points, mirrored)
    # Edges are sorted by (tail, head), so this finds each one's reverse.
    reverse = np.lexsort((tail, head))
    # Of the edges that the symmetries map onto each other, one stands for all.
    ends = np.column_stack([image[tail], image[head]])
    forward = np.flatnonzero(ends[:, 0] < ends[:, 1])
    from_kept = forward[kept[ends[forward, 0]] == tail[forward]]
    edges, first = np.unique(ends[from_kept], axis=0, return_index=True)
    chosen = from_kept[first]
    copies = np.unique(ends[forward], axis=0, return_counts=True)[1]
    neighbours = image[rings[kept]]
    sides = [
        _on_ring(faces[edge], image[rings[tail[edge]]], neighbours[image[tail[edge]]])
        for edge in (chosen, reverse[chosen])
    ]
    moment_table = np.zeros((len(kept), 15))
    np.add.at(moment_table, image, areas[:, None] * moments.of_axes(points))
    return Sphere(
        refinement=refinement,
        mirrored=mirrored,
        directions=points[kept],
        weights=np.bincount(image, areas),
        edges=edges.astype(np.int32),
        flux_table=copies[:, None] * flux[chosen],
        conductance=copies * conductance[chosen],
        neighbours=neighbours.astype(np.int32),
        face_weights=np.stack(sides, axis=1),
        moment_table=moment_table,
        full_directions=points,
        full_triangles=triangles.astype(np.int32),
        full_to_direction=image.astype(np.int32),
    )


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _dot(first: Array, second: Array) -> Array:
    return np.sum(first * second, axis=-1)


def _icosahedron() -> tuple[Array, NDArray]:
    """Turned so that the three coordinate planes are mirrors of it."""
    golden = (1 + 5**0.5) / 2
    corners = [(0, a, b * golden) for a in (-1, 1) for b in (-1, 1)]
    points = _unit(np.array([np.roll(corner, turn) for turn in range(3) for corner in corners]))
    near = points @ points.T > 0.4
    triangles = np.array([t for t in combinations(range(12), 3) if near[np.ix_(t, t)].all()])
    inward = np.linalg.det(points[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    return points, triangles


def _subdivided(points: Array, triangles: NDArray) -> tuple[Array, NDArray]:
    sides = np.sort(np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=-1), axis=-1)
    edges, which = np.unique(sides.reshape(-1, 2), axis=0, return_inverse=True)
    (a, b, c), (ab, bc, ca) = triangles.T, len(points) + which.reshape(-1, 3).T
    children = [(a, ab, ca), (b, bc, ab), (c, ca, bc), (ab, bc, ca)]
    return (
        np.vstack([points, _unit(points[edges].sum(axis=1))]),
        np.vstack([np.column_stack(child) for child in children]),
    )


def _edges_with_dual_ends(
    points: Array, triangles: NDArray
) -> tuple[NDArray, NDArray, Array, Array]:
    """Every edge in both senses, with the circumcentres to its left and right."""
    a, b, c = points[triangles].transpose(1, 0, 2)
    centres = np.repeat(_unit(np.cross(b - a, c - a)), 3, axis=0)
    tail, head = triangles.ravel(), np.roll(triangles, -1, axis=1).ravel()
    order = np.lexsort((head, tail))
    return tail[order], head[order], centres[order], centres[np.lexsort((tail, head))]


def _triangle_area(a: Array, b: Array, c: Array) -> Array:
    return 2 * np.arctan2(_dot(a, np.cross(b, c)), 1 + _dot(a, b) + _dot(b, c) + _dot(c, a))


def _face_integrals(tail: Array, head: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """A face is an arc of a great circle, so normal . A n integrates along it exactly."""
    chord = np.linalg.norm(left - right, axis=1)
    normal = _unit(head - tail)
    flux = normal[:, :, None] * (chord[:, None] * _unit(left + right))[:, None, :]
    conductance = np.arcsin(chord / 2) / np.arcsin(np.linalg.norm(head - tail, axis=1) / 2)
    return flux.reshape(-1, 9) / (4 * np.pi), conductance / (4 * np.pi)


def _rings(tail: NDArray, head: NDArray) -> tuple[NDArray, NDArray]:
    slots = 1 + np.arange(len(tail)) - np.searchsorted(tail, tail)
    rings = np.repeat(np.arange(tail[-1] + 1)[:, None], 7, axis=1)
    rings[tail, slots] = head
    return rings, slots


def _face_weights(
    points: Array, rings: NDArray, tail: NDArray, head: NDArray, slots: NDArray
) -> Array:
    """f_i + (f_j - f_i)/6 + e . grad f_i / 3, with a least-squares gradient."""
    offsets = points[rings] - points[:, None]
    offsets -= _dot(offsets, points[:, None])[..., None] * points[:, None]
    normal_matrix = offsets.transpose(0, 2, 1) @ offsets + points[:, :, None] * points[:, None, :]
    gradient = np.linalg.solve(normal_matrix, offsets.transpose(0, 2, 1))
    weights = np.einsum("ek,ekr->er", offsets[tail, slots], gradient[tail]) / 3
    weights[np.arange(len(head)), slots] += 1 / 6
    weights[:, 0] += 1 - weights.sum(axis=1)
    return weights


def _identify(points: Array, mirrored: bool) -> tuple[NDArray, NDArray]:
    """Return each vertex's direction, and one vertex for each direction."""
    x, y, z = np.round(points * 1e9).T
    sign = np.sign(np.where(z != 0, z, np.where(x != 0, x, y)))
    keys = np.column_stack([sign * z, sign * x, np.abs(y) if mirrored else sign * y]) + 0.0
    _, kept, image = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return image.ravel(), kept


def _on_ring(weights: Array, directions: NDArray, ring: NDArray) -> Array:
    """Move weights on `directions` to the first slot of `ring` that holds the same direction."""
    slots = (directions[:, :, None] == ring[:, None, :]).argmax(axis=2)
    moved = np.zeros_like(weights)
    np.add.at(moved, (np.arange(len(weights))[:, None], slots), weights)
    return moved
