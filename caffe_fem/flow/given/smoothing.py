"""Smoothing a map as a stiff plate would follow it: f + l^4 laplace^2(f) = the data.

A plane stays as it is, up to the edges, so a uniform strain rate is kept. The plate is that of
Reissner and Mindlin, whose slopes are unknowns of their own, as that needs no smooth elements.
"""

from typing import Any

import numpy as np

from caffe_fem.flow.given.maps import Maps
from caffe_fem.parallel import Comm, together
from caffe_fem.parameters.fields import Array

_SHEAR_STIFFNESS = 30.0  # over the bending stiffness, in units of l


class Plate:
    """The first rank solves for the whole surface. Collective."""

    def __init__(self, maps: Maps, length: float, comm: Comm) -> None:
        self._comm, self._own_numbers = comm, maps.numbers
        parts = [self._gathered(each) for each in (maps.numbers, maps.weights, maps.gradients)]
        with together(comm):
            if comm.rank == 0:
                self._numbers, weights, gradients = parts
                self._set_up(maps.shapes, weights, length * gradients)

    def _set_up(self, shapes: Array, weights: Array, gradients: Array) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        rows = np.arange(weights.size).repeat(shapes.shape[1])
        columns = np.broadcast_to(self._numbers[:, None], gradients.shape[:3]).ravel()

        def at_points(table: Array) -> Any:
            return sparse.csr_array(((weights[..., None] ** 0.5 * table).ravel(), (rows, columns)))

        value, slopes = at_points(shapes), [at_points(g) for g in np.moveaxis(gradients, -1, 0)]
        self._mass, bending = value.T @ value, sum(slope.T @ slope for slope in slopes)
        across = sparse.hstack([-_SHEAR_STIFFNESS * slope.T @ value for slope in slopes])
        tilts = sparse.block_diag([_SHEAR_STIFFNESS * self._mass + bending] * len(slopes))
        matrix = sparse.block_array(
            [[self._mass + _SHEAR_STIFFNESS * bending, across], [across.T, tilts]], format="csc"
        )
        self._factor = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

    def smoothed(self, nodal: Array) -> Array:
        """From (facets, nodes, components), which agree where facets meet, to the same."""
        given, found = self._gathered(nodal), None
        if self._comm.rank == 0:
            size = self._mass.shape[0]
            loads = np.zeros((self._factor.shape[0], nodal.shape[2]))
            loads[self._numbers] = given
            loads[:size] = self._mass @ loads[:size]
            found = self._factor.solve(loads)[:size]
        return self._comm.bcast(found)[self._own_numbers]

    def _gathered(self, values: Any) -> Any:
        parts = self._comm.gather(values)
        return parts and np.concatenate(parts)
