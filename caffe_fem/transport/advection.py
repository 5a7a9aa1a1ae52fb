"""Upwind discontinuous Galerkin advection of degree 1, as one small block for each cell and face.

One operator serves every direction of the fabric, and the age.
"""

from collections import deque
from dataclasses import dataclass, replace

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from caffe_fem.geometry.communication import Sums
from caffe_fem.meshing.reference import jacobian_entries
from caffe_fem.parameters.fields import Array
from caffe_fem.stokes.quadrature import batches, cofactors_of
from caffe_fem.transport.halo import Halo
from caffe_fem.transport.points import Points

_GRAZING = 1e-6  # ice that meets a boundary at a smaller angle is solver noise, not inflow


@dataclass(frozen=True)
class Advection:
    """v . grad f in owned cell c is

    own[c] f[c] - sum_k upwind[c, k] f[neighbours[c, k]] - entry[c] (the entering ice's f).
    """

    own: Array  # (owned, points, points)
    upwind: Array  # (owned, faces, points, points)
    entry: Array  # (owned, points, points)
    neighbours: NDArray[np.int32]  # (owned, faces); -1 on the boundary
    volumes: Array  # (owned, points)
    outflow: Array  # (owned, faces)
    seams: NDArray[np.bool_]  # (owned, faces)
    side_entry: Array  # the part of `entry` that crosses the sides

    @property
    def inflow(self) -> Array:
        return np.einsum("cfij->cf", self.upwind)

    def with_decay(self, time: float | Array) -> "Advection":
        """Add f / time, as an implicit step of that length does."""
        identity = np.eye(self.volumes.shape[1])
        return replace(self, own=self.own + identity * self.volumes[:, None] / time)


class Faces:
    """Which cell lies behind each face of the owned cells, and how the two are aligned.

    Among cells that are ready, sweeps take those of lowest `priority` first.
    """

    def __init__(self, points: Points) -> None:
        self.points = points
        domain, owned, top = points.domain, points.owned, points.dimension
        topology, cell = domain.mesh.topology, domain.cell
        topology.create_connectivity(top, top - 1)
        corners, face_corners = cell.vertices, cell.facet_vertices
        self.facets = topology.connectivity(top, top - 1).array.reshape(-1, len(face_corners))
        self.facets = self.facets[:owned]
        numbers = topology.index_map(top).local_range[0] + np.indices(self.facets.shape)[0]
        totals, counts = Sums(topology.index_map(top - 1)).counted(self.facets, numbers)
        behind = np.where(counts[self.facets] == 2, totals[self.facets] - numbers, -1)
        self.halo, self.neighbours = Halo.across(points.comm, behind.astype(np.int64))
        at = domain.variables(points.reference)
        self.priority = np.mean(at["depth"] / at["thickness"], axis=1)
        self.schedules: deque = deque(maxlen=3)  # the latest, whose order may serve again

        vertices = topology.connectivity(top, 0).array[: owned * len(corners)]
        vertices = topology.index_map(0).local_to_global(vertices).reshape(owned, len(corners))
        theirs = self.halo.extended(vertices)[self.neighbours]
        self._their_corners = (vertices[:, face_corners, None] == theirs[:, :, None]).argmax(-1)
        places = self.halo.extended(domain.nodes[:owned, : len(corners)])
        gap = places[:owned, face_corners[:, 0]]
        gap = gap - places[self.neighbours, self._their_corners[..., 0]]
        size = np.ptp(places[:owned], axis=1).max(axis=1, keepdims=True)
        self.seams = (self.neighbours >= 0) & (abs(gap).max(axis=-1) > 1e-3 * size)

        on_face, weights = cell.facet.quadrature(4)
        self._corner_basis = cell.facet.shapes(on_face, degree=1)
        self._face_points = cell.on_each_facet(on_face)
        areas = basix.cell.facet_jacobians(cell.type)
        areas = np.sqrt(np.linalg.det(areas.transpose(0, 2, 1) @ areas))
        normals = basix.cell.facet_outward_normals(cell.type) * areas[:, None]
        self._normals = (normals.T[..., None] * weights).reshape(top, -1)
        self._basis_at_corners = points.basis(corners)[0]

    def advection(
        self,
        velocity: fem.Function,
        closed: NDArray[np.bool_] | None = None,
        mesh_velocity: fem.Function | None = None,
    ) -> Advection:
        """The operator for a velocity; no ice enters through the faces marked `closed`."""
        points = self.points
        inside, weights = points.domain.cell.quadrature(4)
        basis = points.basis(inside)
        volume_table = np.einsum("g,gi,kgj->gkij", weights, basis[0], basis[1:])
        count, faces, on_face = points.count, self.facets.shape[1], len(self._corner_basis)
        traces = points.basis(self._face_points)[0].reshape(faces, on_face, count)
        squares = traces[..., :, None] * traces[..., None, :]
        with_corners = traces[..., :, None] * self._corner_basis[:, None, :]
        own, entry, side_entry = np.zeros((3, points.owned, count, count))
        upwind = np.zeros((points.owned, faces, count, count))
        outflow = np.zeros((points.owned, faces))
        places, volumes = np.vstack([inside, self._face_points]), points.volumes
        sides = points.domain.side_facets
        gradients, split = points.domain.cell.gradients(places), len(inside)
        for cells in batches(points.owned, len(places)):
            speed = points.values(velocity, places, cells)
            if mesh_velocity is not None:
                speed[..., -1:] -= points.values(mesh_velocity, places, cells)
            # These arrays have their components first, and the cells last.
            speed = np.ascontiguousarray(speed.T)
            rows = jacobian_entries(points.domain.nodes[cells], gradients)
            cofactors = cofactors_of(rows)
            cofactors *= np.sign((cofactors[0, :, 0] * rows[0, :, 0]).sum(axis=0))
            carried = np.einsum("dkgc,dgc->cgk", cofactors[:, :, :split], speed[:, :split])
            normals = np.einsum("dkgc,kg->dgc", cofactors[:, :, split:], self._normals)
            flux, areas, speeds = (
                np.einsum("dgc,dgc->gc", *pair).T.reshape(-1, faces, on_face)
                for pair in [(normals, speed[:, split:]), (normals,) * 2, (speed[:, split:],) * 2]
            )
            outside = self.neighbours[cells, :, None] < 0
            noise = _GRAZING * np.sqrt(areas * speeds)
            inflow = np.maximum(-flux - outside * noise, 0)
            if closed is not None:
                inflow[closed[cells]] = 0
            inner = np.tensordot(carried, volume_table, 2)
            divergence = np.tensordot(flux, traces, 2) - np.einsum("cij->cj", inner)
            own[cells] = inner + np.tensordot(inflow, squares, 2)
            own[cells] += _slope_damping(divergence, volumes[cells])
            entry[cells] = np.tensordot(inflow * outside, squares, 2)
            side_entry[cells] = np.tensordot(inflow * sides[cells, :, None], squares, 2)
            by_corner = (inflow * ~outside).swapaxes(0, 1) @ with_corners.reshape(
                faces, on_face, -1
            )
            by_corner = by_corner.swapaxes(0, 1).reshape(len(flux), faces, count, -1)
            upwind[cells] = by_corner @ self._basis_at_corners[self._their_corners[cells]]
            outflow[cells] = np.maximum(flux, 0) @ np.ones(on_face)
        return Advection(
            own, upwind, entry, self.neighbours, volumes, outflow, self.seams, side_entry
        )


def _slope_damping(divergence: Array, volumes: Array) -> Array:
    """A discrete velocity has sources and sinks inside a cell, which feed the slopes of what it
    carries. In nearly still ice nothing else holds those, so damp them at the same rate."""
    shares = volumes / volumes.sum(axis=1, keepdims=True)
    uneven = (divergence - shares * divergence.sum(axis=1, keepdims=True)) / volumes
    rate = 2 * np.sqrt(np.sum(shares * uneven**2, axis=1))
    about_mean = volumes[:, :, None] * (np.eye(volumes.shape[1]) - shares[:, None, :])
    return rate[:, None, None] * about_mean
