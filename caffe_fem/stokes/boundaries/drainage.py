"""Where the snow leaves the mesh, if it follows the smoothed surface downhill."""

import heapq
from collections.abc import Sequence

import numpy as np

from caffe_fem.geometry.domain import Domain
from caffe_fem.geometry.gathering import gathered
from caffe_fem.geometry.relief import REACH, Relief
from caffe_fem.meshing.reference import Indices, Mask
from caffe_fem.parameters.fields import Array
from caffe_fem.stokes.nodes import Nodes
from caffe_fem.stokes.quadrature import Face, unit


class Drainage:
    """Upwind finite volumes on the surface's facets, all of which every rank holds. Collective.

    A facet passes on what it gets through its edges, in proportion to the fall across each.
    Hollows spill over their lowest rim (the priority flood of Barnes, Lehman and Mulla 2014).
    """

    def __init__(self, domain: Domain, nodes: Nodes, relief: Relief, exits: Sequence[Face]) -> None:
        from scipy.sparse import csc_array, identity
        from scipy.sparse.linalg import splu
        from scipy.spatial import KDTree

        comm, facet = domain.comm, domain.cell.facet
        plan, numbers = (
            gathered(domain, values, domain.top)
            for values in (domain.nodes[..., :-1], nodes.numbers[nodes.of_cells])
        )
        middle = facet.node_at(facet.vertices[facet.facet_vertices].mean(axis=1))
        centres, middles, edges = plan.mean(axis=1), plan[:, middle], numbers[:, middle]
        normals = np.ones_like(middles)
        if domain.dimension == 3:
            normals = np.diff(plan[:, facet.facet_vertices], axis=2)[:, :, 0, ::-1] * [1, -1]
        normals *= np.sign((normals * (middles - centres[:, None])).sum(axis=2, keepdims=True))
        rims, fall = relief.at(middles.reshape(-1, middles.shape[2]))
        weights = (fall.reshape(normals.shape) * normals).sum(axis=2).clip(min=0)

        exit_of = np.full(edges.shape, -1)
        for index, face in enumerate(exits):
            on_face = np.concatenate(comm.allgather(np.unique(nodes.numbers[face.nodes])))
            exit_of[np.isin(edges, on_face)] = index
        self._is_exit = exit_of >= 0
        self._exit_of = exit_of[self._is_exit]
        self.reaches_all = len(np.unique(self._exit_of)) == len(exits)
        self._middles, self._normals = middles[self._is_exit], normals[self._is_exit]
        self._reach = max(REACH * domain.mean_thickness, 1.5 * abs(self._normals).max(initial=0))

        twins = _twins(edges)
        behind = np.where(twins < 0, -1, twins // edges.shape[1])
        rank, spills = _flood(relief.at(centres)[0], rims, self._is_exit, twins)
        weights *= self._is_exit | ((behind >= 0) & (rank[behind] < rank[:, None]))
        stuck = ~weights.any(axis=1) & (spills >= 0)
        weights.flat[spills[stuck]] = 1
        self._shares = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        giver, edge = np.nonzero(behind >= 0)
        passed = csc_array(
            (self._shares[giver, edge], (behind[giver, edge], giver)), shape=(len(plan),) * 2
        )
        self._factor = splu(csc_array(identity(len(plan)) - passed))
        self._tree, self._comm = KDTree(centres), comm

    def drained(self, places: Array, sources: Array) -> Array:
        """What reaches each edge of the exits, from every rank's sources at these places."""
        by_facet = np.bincount(self._tree.query(places)[1], sources, len(self._shares))
        through = self._factor.solve(self._comm.allreduce(by_facet.astype(float)))
        return (through[:, None] * self._shares)[self._is_exit]

    def totals(self, drained: Array) -> Array:
        """For each exit."""
        return np.bincount(self._exit_of, drained)

    def along(self, index: int, drained: Array, places: Array, normals: Array) -> Array:
        """The flux for each metre of one exit, smoothed along it but not around its corners."""
        own = self._exit_of == index
        distances = np.linalg.norm(places[:, None] - self._middles[own], axis=2) / self._reach
        aligned = (unit(normals) @ unit(self._normals[own]).T).clip(min=0) ** 4
        weights = (1 - distances**2).clip(min=0) ** 2 * aligned + 1e-12
        return weights @ drained[own] / (weights @ np.linalg.norm(self._normals[own], axis=1))


def _twins(edges: Indices) -> Indices:
    """For each edge of each facet, the flat index of the same edge in the facet behind, or -1."""
    order = np.argsort(edges, axis=None, kind="stable")
    pairs = np.flatnonzero(np.diff(edges.flat[order]) == 0)
    twins = np.full(edges.size, -1)
    twins[order[pairs]], twins[order[pairs + 1]] = order[pairs + 1], order[pairs]
    return twins.reshape(edges.shape)


def _flood(heights: Array, rims: Array, is_exit: Mask, twins: Indices) -> tuple[Indices, Indices]:
    """The order in which water rising from the exits wets the facets, and by which edge."""
    sides = twins.shape[1]
    rank, spills = np.full((2, len(heights)), -1)
    waiting = [
        (max(rims[edge], heights[edge // sides]), 0, edge) for edge in np.flatnonzero(is_exit)
    ]
    heapq.heapify(waiting)
    count = 0
    while waiting:
        level, _, edge = heapq.heappop(waiting)
        if rank[facet := edge // sides] < 0:
            rank[facet], spills[facet], count = count, edge, count + 1
            for twin in twins[facet][twins[facet] >= 0].tolist():
                heapq.heappush(waiting, (max(level, heights[twin // sides]), count, twin))
    return rank, spills
