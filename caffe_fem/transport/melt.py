"""The melting of a bed that is on the melting point."""

import numpy as np

from caffe_fem.geometry.communication import Sums
from caffe_fem.parameters.fields import Array
from caffe_fem.transport.carried import Carried, Motion, State
from caffe_fem.transport.heat import HeatBalance

LATENT_HEAT = 335e3  # J/kg
_PER_LOG_E = 5e-3  # m/yr that count in the Picard loop as much as a change of 1 in ln E


class BasalMelt(Carried):
    """In metres of ice a year. It is linear on the bed's facets, and zero at all other vertices."""

    name = "melt"

    def __init__(self, heat: HeatBalance, density: float, acts_on_flow: bool) -> None:
        super().__init__(heat.points)
        self._heat, self._latent = heat, density * LATENT_HEAT * 1e-6
        self.is_passive = not acts_on_flow
        dofmap = heat.temperature.function_space.dofmap
        self._dofs, self._sums = dofmap.list[: self.points.owned], Sums(dofmap.index_map)

    def advance(self, motion: Motion) -> None:
        """Some nodes of degree 2 stand for no area, so their heat goes to the vertices."""
        domain, facet = self.points.domain, self.points.domain.cell.facet
        dofs = domain.facet_values(self._dofs, domain.bottom)
        shared = self._sums.total(dofs, np.ones(dofs.shape))[dofs]
        heat = self._heat.surplus.x.array[dofs] / shared @ facet.shapes(facet.nodes, degree=1)
        areas = self.bed_areas() @ facet.shapes(facet.nodes, degree=1)
        vertices = dofs[:, : len(facet.vertices)]
        heat, areas = self._sums.total(vertices, np.stack([heat, areas], axis=-1)).T
        rate = np.divide(heat, self._latent * areas, out=np.zeros_like(heat), where=areas > 1e-9)
        at_vertices = rate[self._dofs[:, : len(domain.cell.vertices)]].clip(min=0)
        self.values = at_vertices @ domain.cell.shapes(self.points.reference, degree=1).T

    def bed_areas(self) -> Array:
        """The area that each node of the bed's facets stands for, times a flow tube's width."""
        domain, facet = self.points.domain, self.points.domain.cell.facet
        points, weights = facet.quadrature(5)
        tangents = facet.jacobians(domain.facet_values(domain.nodes, domain.bottom), points)
        areas = np.sqrt(np.linalg.det(tangents.swapaxes(2, 3) @ tangents)) * weights
        if domain.width is not None:
            width = domain.facet_values(domain.at_nodes(domain.width), domain.bottom)
            areas *= width @ facet.shapes(points).T
        return areas @ facet.shapes(points)

    def at_nodes(self) -> Array:
        values = self.points.interpolate(self.values, self.points.domain.cell.nodes)
        return np.where(values > 1e-12, values, 0.0)

    def outputs(self) -> State:
        return {}  # results hold it at the nodes

    def feedback(self) -> Array | None:
        return None if self.is_passive else self.values[..., None] / _PER_LOG_E

    def set_feedback(self, values: Array) -> None:
        self.values = values[..., 0] * _PER_LOG_E
