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

from caffe_fem.errors import InputError, SolverError
from caffe_fem.geometry.field_values import sample
from caffe_fem.parameters.fields import Array, Field
from caffe_fem.transport.active_set import BoundedSolver
from caffe_fem.transport.carried import Carried, Motion, State
from caffe_fem.transport.points import Points
from caffe_fem.transport.surface.kinks import Kinks
from caffe_fem.transport.surface.plan import Plan

_BEND = 2e-2  # of the surface's travel since the start


class MovingSurface(Carried):
    """Make it on the initial mesh. `mesh_velocity` is the nodes' rate of rise in the last step."""

    name = "surface"
    is_passive = False

    def __init__(
        self, points: Points, velocity: Any, accumulation: Field, flux_share: float = 1.0
    ) -> None:
        """The flux grows with the thickness by `flux_share` of the speed at the surface."""
        super().__init__(points)
        self._domain = domain = points.domain
        if domain.mesh.geometry.cmaps[0].dim != len(domain.cell.nodes):
            raise InputError(
                "accumulation: the surface moves as a curve of degree 2, so the mesh needs that "
                "degree too; in gmsh, set Mesh.ElementOrder = 2"
            )
        self._velocity = velocity
        self._accumulation, self._flux_share = accumulation, flux_share
        self._plan = plan = Plan(domain, velocity.function_space.dofmap)
        self._kinks = Kinks(plan, domain.comm)
        self._solver = BoundedSolver(domain.comm, np.arange(plan.size), "the surface")
        self.mesh_velocity = dolfinx.fem.Function(domain.surface.function_space, name="rise")
        self._handedness = domain.cell.handedness(domain.nodes)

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

    def advance(self, motion: Motion) -> None:
        if step := motion.step:
            self.move(step.length, step.time)

    def move(self, step: float, time: float) -> None:
        """Move for `step` years, with the present velocity and the snowfall at `time`."""
        domain = self._domain
        rates = self._solve(step, time, self._spare_thickness() / step)
        rate = self._plan.downward(rates)
        rates.destroy()
        surface = domain.at_nodes(domain.surface) + step * rate
        self.restore({self.name: np.hstack([surface, self._height * rate])[: domain.owned_cells]})
        if domain.layer_count is None:
            self._check_cells(time)

    def state(self) -> State:
        domain = self._domain
        parts = [domain.at_nodes(function) for function in (domain.surface, self.mesh_velocity)]
        return {self.name: np.hstack(parts)[: domain.owned_cells]}

    def restore(self, state: State) -> None:
        if self.name in state:
            domain = self._domain
            surface, speed = np.hsplit(state[self.name], 2)
            domain.fill(domain.surface, surface)
            domain.fill(self.mesh_velocity, speed)
            domain.lift(self._first_z + self._height * self.rise())

    def outputs(self) -> State:
        return {}

    def rise(self) -> Array:
        """Since the mesh was made, above each node."""
        return self._domain.at_nodes(self._domain.surface) - self._first_surface

    def typical_snow(self, time: float) -> float:
        """The accumulation's root mean square."""
        weights = self._plan.weights
        sums = np.array([np.sum(weights * self._snow(time) ** 2), weights.sum()])
        squares, area = self._domain.comm.allreduce(sums)
        return float(np.sqrt(squares / area))

    def step_error(self, expected: Array, first: Array) -> float:
        """How far the surface is from the `expected` state, for its travel since the `first`."""
        bend, travel = (
            self.points.mean(np.mean(_heights(moved) ** 2, axis=1, keepdims=True)) ** 0.5
            for moved in (self.state()[self.name] - other for other in (expected, first))
        )
        return bend / (_BEND * travel + 1e-6 * self._domain.mean_thickness)

    def halves_thickness(self, before: Array, after: Array) -> bool:
        old, new = (_heights(state) - self._bed[: len(state)] for state in (before, after))
        return bool(self._domain.comm.allreduce(int(np.any(new < old / 2 - 1e-9))))

    def _spare_thickness(self) -> Array:
        """How far each coefficient of the surface may sink."""
        thickness = self._plan.on_top(self._domain.at_nodes(self._domain.surface) - self._bed)
        return self._plan.owned(thickness @ self._to_coefficients - self._least)

    def _solve(self, step: float, time: float, fastest_fall: Array) -> Any:
        """The mean rate over a step, at the nodes."""
        plan, basis = self._plan, self._plan.facet.bernstein
        components = self._velocity.x.array.reshape(-1, self._domain.dimension)
        velocity = components[plan.on_top(self._velocity.function_space.dofmap.list)]
        surface = plan.on_top(self._domain.nodes[..., -1])
        snow = self._snow(time)
        blocks, loads = self._equations(surface, velocity, snow, step * self._flux_share)
        matrix = plan.matrix(basis.T @ blocks @ basis)
        load, fall = plan.vector(-loads @ basis, add=True), plan.vector()
        self._kinks.penalise(matrix, load, surface, velocity, step)
        ceiling = np.where(self._pinched, 0.0, fastest_fall)
        unmet = self._solver.solve(matrix, load, fall, ceiling, self._pinched)
        melt = plan.owned(plan.weights * (-snow).clip(min=0) @ plan.shapes @ basis, add=True)
        self._take_back(np.where(self._pinched, 0, (unmet - melt).clip(min=0)), fall, ceiling)
        rates = plan.vector(-plan.by_facet(fall) @ basis.T)
        for item in (matrix, load, fall):
            item.destroy()
        return rates

    def _take_back(self, excess: Array, fall: Any, ceiling: Array) -> None:
        """Lower the ice nearby by what the minimum thickness added beyond the melt.

        Ahead of an advancing margin the surface would undershoot, and holding it up makes ice.
        """
        if not self._domain.comm.allreduce(bool(excess.any())):
            return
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

    def _snow(self, time: float) -> Array:
        domain = self._domain
        at = domain.facet_variables(domain.top, self._plan.points, time)
        return sample(domain.comm, self._accumulation, at, "time.accumulation")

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
            loads[rim.facets] += self._flux_share * outflow.clip(max=0) * excess @ rim.shapes
        return blocks, loads

    def _check_cells(self, time: float) -> None:
        domain = self._domain
        if domain.comm.allreduce(int(domain.cell.tangled(domain.nodes, self._handedness).sum())):
            raise SolverError(
                f"the mesh tangled as it followed the surface, at t = {time:.6g} yr; use finer "
                "cells where the ice thins, or an extruded geometry, which cannot tangle"
            )


def _heights(state: Array) -> Array:
    return np.hsplit(state, 2)[0]
