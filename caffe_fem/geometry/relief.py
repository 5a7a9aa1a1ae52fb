"""The surface's shape, smoothed over a few thicknesses: the slope that ice as a whole follows."""

import numpy as np

from caffe_fem.geometry.domain import Domain
from caffe_fem.parameters.fields import Array

REACH = 4.0  # of the smoothing, in mean thicknesses
_LEVEL = 1e-6  # of the mean thickness
_BLOCK = 64  # neighbouring places that are fitted at once


class Relief:
    """Heights are along gravity, so they include a tilt. Making one is collective.

    A parabola is fitted around each place, which shifts no summit even where the mesh ends nearby.
    """

    def __init__(self, domain: Domain) -> None:
        facet, thickness = domain.cell.facet, domain.mean_thickness
        nodes = np.concatenate(domain.comm.allgather(domain.facet_values(domain.nodes, domain.top)))
        points, weights = facet.quadrature(5)
        areas = (abs(np.linalg.det(facet.jacobians(nodes[..., :-1], points))) * weights).ravel()
        samples = (facet.shapes(points) @ nodes).reshape(-1, domain.dimension)
        places, tilt = samples[:, :-1], np.radians(domain.tilt)
        heights = samples[:, -1] * np.cos(tilt) - places[:, 0] * np.sin(tilt)
        self.span = float(np.ptp(heights))
        self.is_level = self.span < _LEVEL * thickness
        sizes = np.linalg.norm(np.ptp(nodes[..., :-1], axis=1), axis=1).repeat(len(weights))
        reaches = np.maximum(REACH * thickness, 1.2 * sizes)

        # A fine mesh is averaged into bins first, which bounds the cost of each fit.
        middle = (places.min(axis=0) + places.max(axis=0)) / 2
        bins = np.rint((places - middle) / np.minimum(thickness / 2, np.ptp(places, axis=0) / 16))
        which = np.unique(bins, axis=0, return_inverse=True)[1].ravel()
        areas += 1e-12 * areas.mean()  # an upright facet has none
        self._areas = np.bincount(which, areas)
        means = [np.bincount(which, areas * v) / self._areas for v in (*places.T, heights, reaches)]
        self._places, self._heights, self._reaches = np.transpose(means[:-2]), *means[-2:]

    def at(self, places: Array) -> tuple[Array, Array]:
        """The heights at (n, horizontal axes) places, and the downhill slope along each axis."""
        count, axes = places.shape
        if self.is_level or not count:
            return np.full(count, self._heights[0]), np.zeros(places.shape)
        from scipy.spatial import KDTree

        tree, first, second = KDTree(self._places), *np.triu_indices(axes)
        nearest, fits = tree.query(places)[1], np.empty((count, 1 + axes))
        for block in np.split(KDTree(places).indices, range(_BLOCK, count, _BLOCK)):
            reach, base = self._reaches[nearest[block], None], self._heights[nearest[block], None]
            middle = places[block].mean(axis=0)
            radius = np.linalg.norm(places[block] - middle, axis=1).max() + reach.max()
            near = tree.query_ball_point(middle, radius)
            offsets = (self._places[near].T - places[block, :, None]) / reach[..., None]
            weights = self._areas[near] * (1 - (offsets**2).sum(axis=1)).clip(min=0) ** 2
            ones, rises = np.ones_like(offsets[:, :1]), (self._heights[near] - base)[:, None]
            known = np.hstack([ones, offsets, offsets[:, first] * offsets[:, second], rises])
            sums = (weights[:, None] * known[:, :-1]) @ known.swapaxes(1, 2)
            matrix = sums[..., :-1] + 1e-12 * sums[:, :1, :1] * np.eye(sums.shape[1])
            fit = np.linalg.solve(matrix, sums[..., -1:])[..., 0]
            fits[block] = np.hstack([base + fit[:, :1], -fit[:, 1 : 1 + axes] / reach])
        return fits[:, 0], fits[:, 1:]
