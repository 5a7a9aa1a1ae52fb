"""The velocity and the pressure on a mesh, however they are found."""

import numpy as np
from dolfinx import fem

from caffe_fem.geometry.domain import Domain
from caffe_fem.parameters.fields import Array
from caffe_fem.stokes.nodes import Nodes


class Unknowns:
    """Taylor-Hood functions. `pressure` leaves out the overburden, rho g cos(tilt) depth."""

    def __init__(self, domain: Domain) -> None:
        self._domain, mesh = domain, domain.mesh
        space = fem.functionspace(mesh, ("Lagrange", 2, (domain.dimension,)))
        self.velocity = fem.Function(space, name="velocity")
        self.pressure = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)), name="pressure")
        self._by_node = self.velocity.x.array.reshape(-1, domain.dimension)
        self._nodes = Nodes(domain, space)
        self._vertices = Nodes(domain, self.pressure.function_space)

    def continuous(self, values: Array) -> Array:
        """Values at the owned cells' nodes, averaged where cells meet. Collective."""
        return self._nodes.mean(self._nodes.of_cells, values)[self._nodes.of_cells]

    def state(self) -> Array:
        """The velocity and pressure, as (owned cells, values)."""
        cells = self._nodes.of_cells
        velocity = self._by_node[cells].reshape(len(cells), cells.shape[1] * self._domain.dimension)
        return np.hstack([velocity, self.pressure.x.array[self._vertices.of_cells]])

    def release(self) -> None:
        """Give up what only a further solve would need. Collective."""
