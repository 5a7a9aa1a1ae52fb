"""Continuous functions of x and y over the ice, as arrays of (top facets, a facet's nodes)."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from caffe_fem.errors import SolverError
from caffe_fem.geometry.domain import Domain
from caffe_fem.geometry.gathering import gathered
from caffe_fem.meshing.reference import Indices
from caffe_fem.meshing.sheet import overhead
from caffe_fem.parameters.fields import Array
from caffe_fem.stokes.linear.sparse import solve_once
from caffe_fem.transport.surface.plan import Plan


class Maps(Plan):
    """Every method is collective, but for `slope`."""

    def __init__(self, domain: Domain, dofmap: Any) -> None:
        super().__init__(domain, dofmap)
        self._area = domain.comm.allreduce(self.weights.sum())
        self.weights = self.weights + 1e-14 * self._area / domain.comm.allreduce(self.weights.size)
        self._mass = self.matrix((self.shapes.T * self.weights[:, None]) @ self.shapes)
        self._uses = self.owned(np.ones(self.numbers.shape), add=True)

    def mean(self, at_points: NDArray) -> float:
        """Over the area, of values at the quadrature points."""
        return float(self._domain.comm.allreduce(np.sum(self.weights * at_points)) / self._area)

    def slope(self, nodal: Array) -> Array:
        """As (facets, points, axes)."""
        return np.einsum("fqni,fn->fqi", self.gradients, nodal - nodal[:, :1])

    def projected(self, at_points: Array) -> Array:
        """The nearest continuous function, which has the same integral."""

        def iterative(solver: Any) -> None:
            solver.setType("cg")
            solver.getPC().setType("jacobi")
            solver.setTolerances(rtol=1e-12, max_it=300)

        load = self.vector((self.weights * at_points) @ self.shapes, add=True)
        found = load.duplicate()
        if (reason := solve_once(self._mass, load, found, iterative)[0]) <= 0:
            raise SolverError(f"the given flow's slopes could not be found (PETSc reason {reason})")
        nodal = self.by_facet(found)
        for vector in (load, found):
            vector.destroy()
        return nodal

    def joined(self, nodal: Array) -> Array:
        """The mean where facets meet."""
        vector = self.vector(nodal, add=True)
        vector.array[:] /= self._uses
        nodal = self.by_facet(vector)
        vector.destroy()
        return nodal

    def below(self, nodal: Array) -> Array:
        """The value above each node of the ice, as (owned cells, nodes)."""
        vector = self.vector(nodal)
        values = self.downward(vector)[: self._domain.owned_cells]
        vector.destroy()
        return values

    def from_bed(self, values: Array) -> Array:
        """What lies on the bed under each node, from (owned cells, nodes)."""
        domain = self._domain
        if not domain.comm.allreduce(int(values.any())):
            return np.zeros(self.numbers.shape)
        facets, weights = self._under
        found = (gathered(domain, values, domain.bottom)[facets] * weights).sum(axis=1)
        return self.joined(found.reshape(self.numbers.shape))

    @cached_property
    def _under(self) -> tuple[Indices, Array]:
        domain = self._domain
        mirrored = domain.nodes * np.array([1, 1, -1][-domain.dimension :])
        bed, tops = gathered(domain, mirrored, domain.bottom), self.on_top(mirrored)
        return overhead(self.facet, bed, tops.reshape(-1, domain.dimension))
