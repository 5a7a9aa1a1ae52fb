"""A surface that moves with the ice and the snowfall, and the mesh that follows it.

A step solves for the rise d of the surface s, with u the horizontal velocity there:

    d / step + div(u d) = w - u.grad s + accumulation

The right side is the flux through the present surface, so the volume changes by exactly what
crosses the boundaries. The divergence is that flux's response to the rise, which keeps long steps
stable. The rise is written in Bernstein polynomials, whose coefficients bound it, so that the
minimum thickness holds between the nodes too.
"""

from typing import Any

import dolfinx
import numpy as np

from caffe_fem.errors import SolverError
from caffe_fem.geometry.domain import Domain
from caffe_fem.geometry.field_values import horizontal_variables, sample
from caffe_fem.parameters.fields import Array, Field
from caffe_fem.transport.active_set import BoundedSolver
from caffe_fem.transport.surface.kinks import Kinks
from caffe_fem.transport.surface.plan import Plan


class MovingSurface:
    """Make it on the initial mesh. Every method but `state` is collective.

    `mesh_velocity` is the nodes' vertical speed in the last step. `added_volume` is the ice that
    this step added to keep the minimum thickness, which is mostly melt that found no ice.
    """

    def __init__(self, domain: Domain, velocity: Any, accumulation: Field) -> None:
        self._domain = domain
        self._velocity = velocity
        self._accumulation = accumulation
        self._plan = plan = Plan(domain, velocity.function_space.dofmap)
        self._kinks = Kinks(plan, domain.comm)
        self._solver = BoundedSolver(domain.comm, np.arange(plan.size), "the surface")
        self.mesh_velocity = dolfinx.fem.Function(domain.surface.function_space, name="rise")
        self.added_volume = 0.0

        self._bed = domain.at_nodes(domain.bed)
        self._first_surface = domain.at_nodes(domain.surface)
        self._first_z = domain.nodes[..., -1].copy()
        thickness = self._first_surface - self._bed
        has_ice = thickness > 1e-6 * min(domain.mean_thickness, domain.minimum_thickness)
        height = np.divide(self._first_z - self._bed, thickness, where=has_ice, out=0 * thickness)
        self._height = height.clip(0, 1)

        self._to_coefficients = np.linalg.inv(plan.facet.bernstein).T
        # A mesh file may start thinner than the minimum, or pinch out; there it stays put.
        first_thickness = plan.on_top(thickness) @ self._to_coefficients
        self._least = np.minimum(first_thickness, domain.minimum_thickness)
        self._pinched = plan.owned(plan.on_top(~has_ice).astype(float), add=True) > 0
        shapes = plan.shapes @ plan.facet.bernstein
        self._overlaps = plan.matrix((shapes.T * plan.weights[:, None]) @ shapes)
        self._areas = plan.owned(plan.weights @ shapes, add=True)

    def rate(self, time: float) -> Array:
        """ds/dt at this rank's nodes of the surface, for the present velocity."""
        spare = self._spare_thickness()
        rates, _ = self._solve(0.0, time, np.where(spare < 1e-6, 0.0, np.inf))
        values = rates.array_r.copy()
        rates.destroy()
        return values

    def advance(self, step: float, time: float) -> None:
        """Move from `time` to `time + step`, with the present velocity."""
        domain = self._domain
        rates, unmet = self._solve(step, time + step / 2, self._spare_thickness() / step)
        rate = self._plan.downward(rates)
        rates.destroy()
        self.added_volume = step * domain.comm.allreduce(unmet.sum())
        surface = domain.at_nodes(domain.surface) + step * rate
        self.restore(np.hstack([surface, self._height * rate])[: domain.owned_cells])
        if domain.layer_count is None:
            self._check_cells(time + step)

    def state(self) -> Array:
        domain = self._domain
        parts = [domain.at_nodes(function) for function in (domain.surface, self.mesh_velocity)]
        return np.hstack(parts)[: domain.owned_cells]

    def restore(self, state: Array) -> None:
        domain = self._domain
        surface, speed = np.hsplit(state, 2)
        domain.fill(domain.surface, surface)
        domain.fill(self.mesh_velocity, speed)
        rise = domain.at_nodes(domain.surface) - self._first_surface
        domain.nodes[..., -1] = self._first_z + self._height * rise

    def volume(self) -> float:
        """In m^3; in 2-D, the section's area weighted by the flow tube's width, if any."""
        domain = self._domain
        volumes = domain.cell.integrals(domain.nodes[: domain.owned_cells])
        if domain.width is not None:
            volumes *= domain.at_nodes(domain.width)[: domain.owned_cells]
        return domain.comm.allreduce(float(volumes.sum()))

    def _spare_thickness(self) -> Array:
        """How far each coefficient of the surface may sink."""
        thickness = self._plan.on_top(self._domain.at_nodes(self._domain.surface) - self._bed)
        return self._plan.owned(thickness @ self._to_coefficients - self._least)

    def _solve(self, step: float, time: float, fastest_fall: Array) -> tuple[Any, Array]:
        """The mean rate over a step, or the present one, at the nodes; and the loss not met."""
        plan, basis = self._plan, self._plan.facet.bernstein
        components = self._velocity.x.array.reshape(-1, self._domain.dimension)
        velocity = components[plan.on_top(self._velocity.function_space.dofmap.list)]
        surface = plan.on_top(self._domain.nodes[..., -1])
        snow = self._snow(surface, time)
        blocks, loads = self._equations(surface, velocity, snow, step)
        matrix = plan.matrix(basis.T @ blocks @ basis)
        load, fall = plan.vector(-loads @ basis, add=True), plan.vector()
        self._kinks.penalise(matrix, load, surface, velocity, step)
        ceiling = np.where(self._pinched, 0.0, fastest_fall)
        unmet = self._solver.solve(matrix, load, fall, ceiling, self._pinched)
        if step:
            melt = plan.owned(plan.weights * (-snow).clip(min=0) @ plan.shapes @ basis, add=True)
            excess = np.where(self._pinched, 0, (unmet - melt).clip(min=0))
            unmet = unmet - excess + self._take_back(excess, fall, ceiling)
        rates = plan.vector(-plan.by_facet(fall) @ basis.T)
        for item in (matrix, load, fall):
            item.destroy()
        return rates, unmet

    def _take_back(self, excess: Array, fall: Any, ceiling: Array) -> Array:
        """Lower the ice nearby by what the minimum thickness added beyond the melt.

        Ahead of an advancing margin the surface would undershoot, and holding it up makes ice.
        Return the part for which there was no ice within reach.
        """
        if not self._domain.comm.allreduce(bool(excess.any())):
            return excess
        given, spread = self._overlaps.createVecs()

        def around(values: Array, reach: int) -> Array:
            for _ in range(reach):
                given.array[:] = values
                self._overlaps.mult(given, spread)
                values = spread.array_r / self._areas
            return values

        for reach in (1, 3, 9):
            spare = (ceiling - fall.array_r).clip(min=0)
            pool = self._areas * around(spare, reach)
            taken = np.minimum(excess, pool)
            share = np.divide(taken, pool, out=np.zeros_like(pool), where=pool > 0)
            fall.array[:] += spare * around(share, reach)
            excess = excess - taken
        given.destroy()
        spread.destroy()
        return excess

    def _snow(self, surface: Array, time: float) -> Array:
        plan = self._plan
        at = horizontal_variables(plan.shapes @ plan.coordinates)
        at["z"] = surface @ plan.shapes.T
        at["thickness"] = np.maximum(at["z"] - plan.on_top(self._bed) @ plan.shapes.T, 1e-9)
        at["depth"], at["t"] = np.zeros_like(at["z"]), np.full_like(at["z"], time)
        return sample(self._domain.comm, self._accumulation, at, "time.accumulation")

    def _equations(
        self, surface: Array, nodal_velocity: Array, snow: Array, step: float
    ) -> tuple[Array, Array]:
        """Each facet's matrix and load for the rate, with streamline-upwind test functions."""
        plan = self._plan
        velocity = plan.shapes @ nodal_velocity
        along = np.einsum("fqni,fqi->fqn", plan.gradients, velocity[..., :-1])
        flux = velocity[..., -1] - np.einsum("fqn,fn->fq", along, surface - surface[:, :1]) + snow
        crossings = np.einsum("fqji,fqi->fqj", plan.inverse_jacobians, velocity[..., :-1])
        # Half the time to pass a node. Ice that takes a million years to do so needs no upwinding.
        delay = 1 / np.hypot(4 * np.linalg.norm(crossings, axis=-1), 1e-6)
        upwind = (plan.weights * delay)[..., None] * along
        tests = plan.weights[..., None] * plan.shapes + upwind
        spreading = along + plan.divergence(nodal_velocity[..., :-1])[..., None] * plan.shapes
        blocks = (tests - step * plan.weights[..., None] * along).swapaxes(1, 2) @ plan.shapes
        blocks += step * upwind.swapaxes(1, 2) @ spreading
        loads = np.einsum("fqn,fq->fn", tests, flux)

        # Ice that flows in over the rim arrives with the surface that the run began with.
        risen = surface - plan.on_top(self._first_z)
        for rim in plan.rims:
            outflow = (rim.normals * (rim.shapes @ nodal_velocity[rim.facets, :, :-1])).sum(-1)
            blocks[rim.facets] += step * (rim.shapes.T * outflow.clip(min=0)[:, None]) @ rim.shapes
            excess = risen[rim.facets] @ rim.shapes.T
            loads[rim.facets] += outflow.clip(max=0) * excess @ rim.shapes
        return blocks, loads

    def _check_cells(self, time: float) -> None:
        domain = self._domain
        if domain.comm.allreduce(int(domain.cell.tangled(domain.nodes).sum())):
            raise SolverError(
                f"the mesh tangled as it followed the surface, at t = {time:.6g} yr; use finer "
                "cells where the ice thins, or an extruded geometry, which cannot tangle"
            )
