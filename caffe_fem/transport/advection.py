"""Upwind discontinuous Galerkin advection of degree 1, as one small block for each cell and face.

One operator serves every direction of the fabric, and the age.
"""

from dataclasses import dataclass, replace

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from numpy.typing import NDArray

from caffe_fem.errors import InputError
from caffe_fem.parallel import together
from caffe_fem.parameters.fields import Array
from caffe_fem.transport.points import Points

_CHUNK = 512  # cells at a time, to bound the temporaries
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

    @property
    def inflow(self) -> Array:
        return self.upwind.sum(axis=(2, 3))

    def with_decay(self, time: float | Array) -> "Advection":
        """Add f / time, as an implicit step of that length does."""
        identity = np.eye(self.volumes.shape[1])
        return replace(self, own=self.own + identity * self.volumes[:, None] / time)


class Faces:
    """Which cell lies behind each face of the owned cells, and how the two are aligned."""

    def __init__(self, points: Points) -> None:
        self.points = points
        topology, top = points.mesh.topology, points.dimension
        topology.create_connectivity(top - 1, top)
        topology.create_connectivity(top, top - 1)
        corners = basix.geometry(points.cell_type)
        face_corners = np.array(basix.topology(points.cell_type)[top - 1])
        owned = np.arange(points.owned)[:, None]
        self.facets = topology.connectivity(top, top - 1).array.reshape(-1, len(face_corners))
        self.facets = self.facets[: points.owned]
        cells = topology.connectivity(top - 1, top)
        first = cells.array[cells.offsets[self.facets]]
        last = cells.array[cells.offsets[self.facets + 1] - 1]
        self.neighbours = np.where(first == last, -1, first + last - owned).astype(np.int32)
        exterior = exterior_facet_indices(topology)
        with together(points.mesh.comm):
            if not np.isin(self.facets[self.neighbours < 0], exterior).all():
                raise InputError(
                    "the fabric needs ghost cells: build the mesh with "
                    "ghost_mode=dolfinx.mesh.GhostMode.shared_facet"
                )

        vertices = topology.connectivity(top, 0).array.reshape(-1, len(corners))
        ours = vertices[: points.owned, face_corners]
        self._their_corners = (ours[..., None] == vertices[self.neighbours][:, :, None]).argmax(-1)
        places = points.coordinates(corners)
        gap = places[: points.owned, face_corners[:, 0]]
        gap = gap - places[self.neighbours, self._their_corners[..., 0]]
        size = np.ptp(places[: points.owned], axis=1).max(axis=1, keepdims=True)
        self.seams = (self.neighbours >= 0) & (abs(gap).max(axis=-1) > 1e-3 * size)

        face_type = basix.cell.sub_entity_type(points.cell_type, top - 1, 0)
        on_face, weights = basix.make_quadrature(face_type, 4)
        face_element = basix.create_element(basix.ElementFamily.P, face_type, 1)
        self._corner_basis = face_element.tabulate(0, on_face)[0, :, :, 0]
        self._face_points = (self._corner_basis @ corners[face_corners]).reshape(-1, top)
        areas = basix.cell.facet_jacobians(points.cell_type)
        areas = np.sqrt(np.linalg.det(areas.transpose(0, 2, 1) @ areas))
        normals = basix.cell.facet_outward_normals(points.cell_type) * areas[:, None]
        self._normals = normals[:, None, :] * weights[:, None]
        self._basis_at_corners = points.basis(corners)[0]
        self.midpoints = corners[face_corners].mean(axis=1)

    def advection(
        self,
        velocity: fem.Function,
        closed: NDArray[np.bool_] | None = None,
        mesh_velocity: fem.Function | None = None,
    ) -> Advection:
        """The operator for a velocity; no ice enters through the faces marked `closed`."""
        points = self.points
        inside, weights = basix.make_quadrature(points.cell_type, 4)
        basis = points.basis(inside)
        volume_table = np.einsum("g,gi,kgj->gkij", weights, basis[0], basis[1:])
        count, (faces, on_face, _) = points.count, self._normals.shape
        traces = points.basis(self._face_points)[0].reshape(faces, on_face, count)
        squares = traces[..., :, None] * traces[..., None, :]
        with_corners = traces[..., :, None] * self._corner_basis[:, None, :]
        own, entry = np.zeros((2, points.owned, count, count))
        upwind = np.zeros((points.owned, faces, count, count))
        outflow = np.zeros((points.owned, faces))
        places = np.vstack([inside, self._face_points])
        for start in range(0, points.owned, _CHUNK):
            cells = slice(start, min(start + _CHUNK, points.owned))
            speed = points.values(velocity, places, cells)
            if mesh_velocity is not None:
                speed[..., -1:] -= points.values(mesh_velocity, places, cells)
            cofactors = points.metric(places, cells)[0]
            carried = np.einsum(
                "cgkd,cgd->cgk", cofactors[:, : len(inside)], speed[:, : len(inside)]
            )
            cofactors = cofactors[:, len(inside) :].reshape(
                -1, faces, on_face, *cofactors.shape[2:]
            )
            normals = np.einsum("cfgkd,fgk->cfgd", cofactors, self._normals)
            speed = speed[:, len(inside) :].reshape(normals.shape)
            flux = np.sum(normals * speed, axis=-1)
            outside = self.neighbours[cells, :, None] < 0
            noise = _GRAZING * np.linalg.norm(normals, axis=-1) * np.linalg.norm(speed, axis=-1)
            inflow = np.maximum(-flux - outside * noise, 0)
            if closed is not None:
                inflow[closed[cells]] = 0
            inner = np.tensordot(carried, volume_table, 2)
            divergence = np.tensordot(flux, traces, 2) - inner.sum(axis=1)
            own[cells] = inner + np.tensordot(inflow, squares, 2)
            own[cells] += _slope_damping(divergence, points.volumes[cells])
            entry[cells] = np.tensordot(inflow * outside, squares, 2)
            by_corner = np.einsum("cfg,fgiv->cfiv", inflow * ~outside, with_corners)
            upwind[cells] = by_corner @ self._basis_at_corners[self._their_corners[cells]]
            outflow[cells] = np.maximum(flux, 0).sum(axis=-1)
        volumes = points.volumes[: points.owned]
        return Advection(own, upwind, entry, self.neighbours, volumes, outflow, self.seams)


def _slope_damping(divergence: Array, volumes: Array) -> Array:
    """A discrete velocity has sources and sinks inside a cell, which feed the slopes of what it
    carries. In nearly still ice nothing else holds those, so damp them at the same rate."""
    shares = volumes / volumes.sum(axis=1, keepdims=True)
    uneven = (divergence - shares * divergence.sum(axis=1, keepdims=True)) / volumes
    rate = 2 * np.sqrt(np.sum(shares * uneven**2, axis=1))
    about_mean = volumes[:, :, None] * (np.eye(volumes.shape[1]) - shares[:, None, :])
    return rate[:, None, None] * about_mean
