"""Nonlinear Stokes flow with Taylor-Hood elements, by Newton's method on stress and velocity."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI  # noqa: F401  # isort: skip

import numpy as np
import ufl
from dolfinx import fem

from caffe_fem.errors import SolverError
from caffe_fem.geometry.domain import Domain
from caffe_fem.parallel import together
from caffe_fem.parameters.boundaries import Boundary, NoSlip, Outflow, Slip
from caffe_fem.parameters.fields import Array, Field
from caffe_fem.parameters.ice import Ice
from caffe_fem.parameters.problems import Solver
from caffe_fem.physics.flow_law import STRAIN_RATE_FLOOR
from caffe_fem.stokes.boundaries import BoundaryTerms
from caffe_fem.stokes.equations import Equations
from caffe_fem.stokes.linear import LinearSolver
from caffe_fem.stokes.nodes import Nodes
from caffe_fem.stokes.quadrature import Interior

_USUAL_STRESS = 0.1  # MPa; the first guess is a linear fluid that agrees with the law here


@dataclass(frozen=True)
class StokesReport:
    converged: bool
    newton_steps: int
    krylov_iterations: int
    change: float  # of the velocity in the last step, relative to its size


class Stokes:
    """The flow of ice of a given softness. Every method is collective.

    `pressure` leaves out the overburden, rho g cos(tilt) depth. Where every boundary fixes the
    normal speed, its mean is zero.
    """

    def __init__(
        self,
        domain: Domain,
        ice: Ice,
        boundaries: Mapping[str, Boundary],
        solver: Solver,
        accumulation: Field | None = None,
    ) -> None:
        self._domain, self._solver, mesh = domain, solver, domain.mesh
        space = fem.functionspace(mesh, ("Lagrange", 2, (domain.dimension,)))
        self.velocity = fem.Function(space, name="velocity")
        self.pressure = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)), name="pressure")
        self._by_node = self.velocity.x.array.reshape(-1, domain.dimension)
        self._nodes = Nodes(domain, space)
        self._vertices = Nodes(domain, self.pressure.function_space)
        owned = self._nodes.owned * domain.dimension + self._vertices.owned
        self.unknowns: int = domain.comm.allreduce(owned)

        self._terms = BoundaryTerms(domain, self._nodes, ice, boundaries, accumulation)
        self.boundaries = self._terms.conditions
        self.equations = Equations(domain, ice, self.velocity, self.pressure, self._terms)
        self.softness_points = self.equations.points
        self._linear: LinearSolver | None = None  # made at the first solve, so checks are cheap
        self._entry_speeds: dict[str, Any] = {}
        self.update(0.0)

    def update(self, time: float) -> None:
        """Follow a moved mesh, and evaluate the boundaries' fields at this time."""
        self._interior = Interior(self._domain)
        self._terms.update(self._interior, time)
        self._has_moved = True
        for name in self._entry_speeds:
            self._fill_entry_speed(name)

    def set_softness(self, values: Array) -> None:
        """Set E A, as (cells, `softness_points`)."""
        domain = self._domain
        values = np.broadcast_to(values, (len(domain.cell_ids), len(self.softness_points)))
        with together(domain.comm):
            bad = ~(np.isfinite(values) & (values > 0))[: domain.owned_cells]
            if bad.any():
                at, first = domain.variables(self.softness_points), tuple(np.argwhere(bad)[0])
                place = ", ".join(f"{axis} = {at[axis][first]:.6g}" for axis in "xyz")
                raise SolverError(
                    f"the ice's softness E A is {values[first]:g} at {place}; check the "
                    "temperature, the rate factor and the enhancement factors there"
                )
        self.equations.softness = np.array(values[: domain.owned_cells], dtype=float)

    def set_surface_step(self, years: float) -> None:
        """Load the surface with the ice by which it will rise in this time."""
        self._terms.surface_step = years

    def entry_speed(self, name: str) -> Any:
        """The speed at which ice enters, in UFL; the prescribed one wherever there is one."""
        if not isinstance(self.boundaries[name], Slip | NoSlip | Outflow):
            return ufl.max_value(-ufl.dot(self.velocity, ufl.FacetNormal(self._domain.mesh)), 0)
        if name not in self._entry_speeds:
            # The same space as the surface's, so that each facet keeps its own values.
            self._entry_speeds[name] = fem.Function(self._domain.surface.function_space)
            self._fill_entry_speed(name)
        return ufl.max_value(self._entry_speeds[name], 0)

    def _fill_entry_speed(self, name: str) -> None:
        function = self._entry_speeds[name]
        (crossing,) = (each for each in self._terms.crossings if each.face.name == name)
        dofs = function.function_space.dofmap.list
        function.x.array[
            dofs[crossing.face.cells[:, None], crossing.face.cell_nodes]
        ] = -crossing.speed
        function.x.scatter_forward()

    def solve(self, tolerance: float = 1e-6, max_steps: int = 50) -> StokesReport:
        """Iterate from the last solution, or from rest, until a step is within the tolerance."""
        at_rest = self._size(self._by_node) <= self._least_size()
        self._prepare_linear()
        self._terms.constraints.impose(self._by_node)
        steps, iterations, change = 0, 0, np.inf
        if at_rest:
            with self.equations.made_linear(_USUAL_STRESS):
                self.equations.measure()
                iterations += self._step(1e-2, afresh=True)[1]
            self.equations.forget()
            steps = 1
        self.equations.measure()
        while change > tolerance and steps < max_steps:
            afresh = change > 0.1 and (at_rest or steps > 0)
            before = self._by_node.copy()
            change, count = self._step(0.1 if change < 10 * tolerance else 1e-2, afresh)
            self.equations.follow(before)
            steps, iterations = steps + 1, iterations + count
        return StokesReport(bool(change <= tolerance), steps, iterations, float(change))

    def _prepare_linear(self) -> None:
        if self._linear is None:
            self._linear = LinearSolver(
                self._domain, self._nodes, self._vertices, self._terms, self._solver
            )
        if self._has_moved:
            self._linear.move(self._interior)
            self._has_moved = False

    def _step(self, tolerance: float, afresh: bool) -> tuple[float, int]:
        assert self._linear is not None
        forces, sources = self.equations.residual()
        self._terms.constraints.project(forces)
        velocity, pressure, iterations = self._linear.solve(
            self.equations.linearisation(), forces, sources, tolerance, afresh
        )
        self._terms.constraints.project(velocity)
        self._by_node += velocity
        self.pressure.x.array[:] += pressure
        return self._size(velocity) / max(self._size(self._by_node), self._least_size()), iterations

    def _size(self, by_node: Array) -> float:
        owned = by_node[: self._nodes.owned]
        return float(np.sqrt(self._domain.comm.allreduce(np.vdot(owned, owned))))

    def _least_size(self) -> float:
        """That of a flow too slow for the law to tell from rest."""
        return STRAIN_RATE_FLOOR * self._domain.mean_thickness * self.unknowns**0.5

    def state(self) -> Array:
        """The velocity and pressure, as (owned cells, values)."""
        cells = self._nodes.of_cells
        velocity = self._by_node[cells].reshape(len(cells), cells.shape[1] * self._domain.dimension)
        return np.hstack([velocity, self.pressure.x.array[self._vertices.of_cells]])

    def restore(self, state: Array) -> None:
        """Go back to a `state`, which may come from another number of ranks."""
        cells, corners = self._nodes.of_cells, self._vertices.of_cells
        velocity, pressure = np.split(state, [-corners.shape[1]], axis=1)
        shape = *cells.shape, self._domain.dimension
        self._by_node[:] = self._nodes.mean(cells, velocity.reshape(shape))
        self.pressure.x.array[:] = self._vertices.mean(corners, pressure)
        self.equations.settle()
