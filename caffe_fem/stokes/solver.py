"""Nonlinear Stokes flow with Taylor-Hood elements, by Newton's method on stress and velocity."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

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
from caffe_fem.stokes.boundaries.terms import BoundaryTerms
from caffe_fem.stokes.equations import Equations
from caffe_fem.stokes.linear.krylov import LinearSolver
from caffe_fem.stokes.nodes import Nodes
from caffe_fem.stokes.quadrature import Interior


@dataclass(frozen=True)
class StokesReport:
    converged: bool
    newton_steps: int
    krylov_iterations: int
    change: float  # what one more step may change, relative to the velocity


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

    def solve(
        self, tolerance: float = 1e-6, max_steps: int = 50, poll: Callable[[], None] = lambda: None
    ) -> StokesReport:
        """Iterate from the last solution, or from rest, until the velocity is within tolerance.

        `poll` is called between Newton steps, when `state` is usable, and may raise.
        """
        at_rest = self._size(self._by_node) <= self._least_size()
        self._linear.restart(self._interior if self._has_moved else None)
        self._has_moved = False
        self._terms.constraints.impose(self._by_node)
        equations = self.equations
        if at_rest and not equations.is_linear:
            self._guess()
        equations.measure()
        change, last = np.inf, None
        while change > tolerance and self._linear.solves < max_steps:
            if last is not None:
                poll()
            before = self._by_node.copy()
            size = self._step(
                tolerance=0.1 if change < 5 * tolerance else 1e-2,
                afresh=at_rest if last is None else last > 0.1,
                same_matrix=equations.is_linear and last is not None,
            )
            equations.follow(before)
            # Steps that shrink fast bound the next one, which saves taking it just to see.
            change = size if last is None else size * np.clip(3 * size / last, 0.1, 1)
            last = size
        counts = self._linear.solves, self._linear.iterations
        return StokesReport(bool(change <= tolerance), *counts, float(change))

    def _guess(self) -> None:
        """Start from the flow of a linear fluid."""
        with self.equations.made_linear():
            self._step(1e-2, afresh=True)
            stresses = self.equations.adopt_stresses()
        # Where only forces drive the ice, that flow has nearly the right stress, and so tells the
        # viscosity. Where boundaries push it, the strain rate does, and Picard's step comes next.
        if self._domain.comm.allreduce(int(self._terms.constraints.values.any())):
            self.equations.forget()
            return
        with self.equations.made_linear(stresses):
            self._step(1e-2, afresh=True)
            self.equations.adopt_stresses()

    @cached_property
    def _linear(self) -> LinearSolver:
        """Made at the first solve, so that checking a case is cheap."""
        return LinearSolver(self._domain, self._nodes, self._vertices, self._terms, self._solver)

    def _step(self, tolerance: float, afresh: bool, same_matrix: bool = False) -> float:
        """Take one step, and return its size relative to the velocity's."""
        forces, sources = self.equations.residual()
        self._terms.constraints.project(forces)
        state = self.equations.linearisation()
        velocity, pressure = self._linear.solve(
            state, forces, sources, tolerance, afresh=afresh, same_matrix=same_matrix
        )
        self._terms.constraints.project(velocity)
        self._by_node += velocity
        self.pressure.x.array[:] += pressure
        return self._size(velocity) / max(self._size(self._by_node), self._least_size())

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
