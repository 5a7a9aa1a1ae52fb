"""Nonlinear Stokes flow with Taylor-Hood elements, by Newton's method on stress and velocity."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from caffe_fem.errors import SolverError
from caffe_fem.geometry.communication import free_dropped_solvers
from caffe_fem.geometry.domain import Domain
from caffe_fem.parallel import together
from caffe_fem.parameters.boundaries import Boundary
from caffe_fem.parameters.fields import Array, Field, place_of
from caffe_fem.parameters.ice import FlowLaw, Ice
from caffe_fem.parameters.problems import Solver
from caffe_fem.physics.flow_law import STRAIN_RATE_FLOOR
from caffe_fem.stokes.boundaries.terms import BoundaryTerms
from caffe_fem.stokes.equations import DerivedEquations, Equations
from caffe_fem.stokes.linear.krylov import LinearSolver
from caffe_fem.stokes.quadrature import Interior
from caffe_fem.stokes.unknowns import Unknowns


@dataclass(frozen=True)
class StokesReport:
    converged: bool
    newton_steps: int
    krylov_iterations: int
    change: float  # what one more step may change, relative to the velocity


class Stokes(Unknowns):
    """The flow of ice of a given softness. Every method is collective.

    Where every boundary fixes the normal speed, the mean of `pressure` is zero.
    """

    flux_share = 1.0  # of the surface's speed, at which ice that is added to it moves on

    def __init__(
        self,
        domain: Domain,
        ice: Ice,
        boundaries: Mapping[str, Boundary],
        solver: Solver,
        accumulation: Field | None = None,
        law: FlowLaw | None = None,
        time: float = 0.0,
    ) -> None:
        super().__init__(domain)
        self._solver = solver
        owned = self._nodes.owned * domain.dimension + self._vertices.owned
        self.unknowns: int = domain.comm.allreduce(owned)

        self.terms = BoundaryTerms(domain, self._nodes, ice, boundaries, accumulation)
        parts = domain, ice, self.velocity, self.pressure, self.terms
        self._built_in = Equations(*parts)  # which makes the first guess for any law
        self.equations = self._built_in if law is None else DerivedEquations(*parts, law)
        self.law, self.points = self.equations.law, self.equations.points
        self._is_checked = law is None
        self.update(time)

    def update(self, time: float) -> None:
        """Evaluate the boundaries' fields at this time, on the mesh as it stands."""
        self._interior = Interior(self._domain)
        self.terms.update(self._interior, time)
        self._has_moved = True

    def set_softness(
        self, rate_factor: Array, enhancement: Array, tensors: Array | None = None
    ) -> None:
        """Give the law its arguments, as (owned cells, `equations.points`, ...)."""
        softness = rate_factor * enhancement
        with together(self._domain.comm):
            if (bad := ~(np.isfinite(softness) & (softness > 0))).any():
                at, first = self._domain.variables(self.equations.points), int(bad.argmax())
                raise SolverError(
                    f"the ice's softness E A is {softness.flat[first]:g}"
                    f"{place_of(at, first, 'xyz')}; check the temperature, the rate factor and "
                    "the enhancement factors there"
                )
        for equations in {self._built_in, self.equations}:
            equations.set_softness(rate_factor, enhancement, tensors)
        if not self._is_checked:
            self.equations.bound_law.check()
            self._is_checked = True

    def solve(
        self, tolerance: float = 1e-6, max_steps: int = 50, poll: Callable[[], None] = lambda: None
    ) -> StokesReport:
        """Iterate from the last solution, or from rest, until the velocity is within tolerance.

        `poll` is called between Newton steps, when `state` is usable, and may raise.
        """
        at_rest = self._size(self._by_node) <= self._least_size()
        self.terms.adapt(self.equations.power_law)
        self._linear.restart(self._interior if self._has_moved else None)
        self._has_moved = False
        self.terms.constraints.impose(self._by_node)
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
                equations,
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
        equations = self._built_in
        with equations.made_linear():
            self._step(equations, 1e-2, afresh=True)
            stresses = equations.adopt_stresses()
        # Where only forces drive the ice, that flow has nearly the right stress, and so tells the
        # viscosity. Where boundaries push it, the strain rate does, and Picard's step comes next.
        if self._domain.comm.allreduce(int(self.terms.constraints.values.any())):
            equations.forget()
            return
        with equations.made_linear(stresses):
            self._step(equations, 1e-2, afresh=True)
            equations.adopt_stresses()

    @cached_property
    def _linear(self) -> LinearSolver:
        """Made at the first solve, so that checking a case is cheap."""
        return LinearSolver(self._domain, self._nodes, self._vertices, self.terms, self._solver)

    def release(self) -> None:
        vars(self).pop("_linear", None)
        self._has_moved = True
        free_dropped_solvers(self._domain.comm)

    def _step(
        self, equations: Equations, tolerance: float, afresh: bool, same_matrix: bool = False
    ) -> float:
        """Take one step, and return its size relative to the velocity's."""
        forces, sources = equations.residual()
        self.terms.constraints.project(forces)
        state = equations.linearisation()
        velocity, pressure = self._linear.solve(
            state, forces, sources, tolerance, afresh=afresh, same_matrix=same_matrix
        )
        self.terms.constraints.project(velocity)
        self._by_node += velocity
        self.pressure.x.array[:] += pressure
        return self._size(velocity) / max(self._size(self._by_node), self._least_size())

    def _size(self, by_node: Array) -> float:
        owned = by_node[: self._nodes.owned]
        return float(np.sqrt(self._domain.comm.allreduce(np.vdot(owned, owned))))

    def _least_size(self) -> float:
        """That of a flow too slow for the law to tell from rest."""
        return STRAIN_RATE_FLOOR * self._domain.mean_thickness * self.unknowns**0.5

    def details(self) -> dict[str, Any]:
        """For `summary.json`."""
        return {}

    def sliding_heat(self) -> Array:
        return self.terms.sliding_heat(self._by_node)

    def restore(self, state: Array) -> None:
        """Go back to a `state`, which may come from another number of ranks."""
        cells, corners = self._nodes.of_cells, self._vertices.of_cells
        velocity, pressure = np.split(state, [-corners.shape[1]], axis=1)
        shape = *cells.shape, self._domain.dimension
        self._by_node[:] = self._nodes.mean(cells, velocity.reshape(shape))
        self.pressure.x.array[:] = self._vertices.mean(corners, pressure)
        self.equations.settle()
