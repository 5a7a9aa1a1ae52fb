"""Finding the facet of a surface or bed that lies straight above or below a point."""

import numpy as np

from caffe_fem.meshing.reference import Indices, ReferenceCell
from caffe_fem.parameters.fields import Array

_BLOCK = 20_000  # points located at once


def height_above(facet: ReferenceCell, sheet: Array, nodes: Array) -> Array:
    """The sheet's elevation over every node of (cells, nodes, axes), and never under the node."""
    points, which = np.unique(nodes.reshape(-1, nodes.shape[-1]), axis=0, return_inverse=True)
    found, weights = overhead(facet, sheet, points)
    height, z = (sheet[found, :, -1] * weights).sum(axis=1), points[:, -1]
    slack = 1e-9 * (sheet[..., -1].max() - z.min(initial=np.inf))
    return np.where(height > z + slack, height, z)[which.reshape(nodes.shape[:2])]


def overhead(facet: ReferenceCell, sheet: Array, points: Array) -> tuple[Indices, Array]:
    """For each point, the lowest facet over it and the weights of that facet's nodes there.

    `sheet` is (facets, nodes, axes). A point that no facet covers gets the nearest one's edge.
    To look down instead, mirror both in z.
    """
    from scipy.spatial import KDTree

    origin = sheet[0, 0]
    sheet, points = sheet - origin, points - origin
    plan = sheet[..., :-1]
    centres = plan.mean(axis=1)
    radii = np.linalg.norm(plan - centres[:, None], axis=-1).max(axis=1)
    nearest = KDTree(centres).query(points[:, :-1], k=[1, 2, 3])[1].clip(max=len(sheet) - 1)
    facets, weights = np.empty(len(points), np.int64), np.empty((len(points), len(facet.nodes)))
    for start in range(0, len(points), _BLOCK):
        block = points[start : start + _BLOCK]
        reached = KDTree(block[:, :-1]).query_ball_point(centres, 1.05 * radii)
        point = np.concatenate([*reached, np.arange(len(block)).repeat(3)]).astype(np.int64)
        candidate = np.concatenate(
            [
                np.arange(len(sheet)).repeat([len(found) for found in reached]),
                nearest[start : start + _BLOCK].ravel(),
            ]
        )
        shapes = facet.shapes(_closest(facet, plan[candidate], block[point, :-1]))
        offset = np.einsum("pn,pni->pi", shapes, sheet[candidate]) - block[point]
        miss, height = np.linalg.norm(offset[:, :-1], axis=1), offset[:, -1]
        miss[miss < 1e-7 * radii[candidate]] = 0
        under = height < -1e-3 * radii[candidate]
        order = np.lexsort((np.abs(height), under, miss, point))
        best = order[np.searchsorted(point[order], np.arange(len(block)))]
        facets[start : start + _BLOCK] = candidate[best]
        weights[start : start + _BLOCK] = shapes[best]
    return facets, weights


def _closest(facet: ReferenceCell, plan: Array, points: Array) -> Array:
    """The reference point of each facet that maps to the point, or else one on its edge."""
    reference = np.tile(facet.vertices.mean(axis=0), (len(points), 1))
    moving = np.arange(len(points))
    for _ in range(12):
        nodes, before = plan[moving], reference[moving]
        residual = points[moving] - np.einsum("pn,pni->pi", facet.shapes(before), nodes)
        jacobian = np.einsum("pnj,pni->pij", facet.gradients(before), nodes)
        jacobian[np.linalg.det(jacobian) == 0] = np.eye(facet.dimension)  # an upright facet
        after = (before + np.linalg.solve(jacobian, residual[..., None])[..., 0]).clip(0, 1)
        if facet.is_simplex:
            after /= np.maximum(after.sum(axis=1, keepdims=True), 1)
        reference[moving] = after
        moving = moving[np.abs(after - before).max(axis=1) > 1e-11]
        if not len(moving):
            break
    return reference
