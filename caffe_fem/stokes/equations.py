"""The residual of the Stokes equations, and the state about which they are linearised."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from caffe_fem.dolfinx_internals import compile_expression, compile_form
from caffe_fem.geometry.domain import Domain
from caffe_fem.geometry.variables import evaluated
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.ice import FlowLaw, Ice
from caffe_fem.physics import effective_strain_rate, viscosity
from caffe_fem.physics.algebra import in_three_dimensions, inner, scaled
from caffe_fem.physics.flow_law import STRAIN_RATE_FLOOR
from caffe_fem.stokes import forms
from caffe_fem.stokes.boundaries.outflows import PowerLaw
from caffe_fem.stokes.boundaries.terms import BoundaryTerms
from caffe_fem.stokes.boundaries.tractions import USUAL_STRESS
from caffe_fem.stokes.laws import BoundLaw, caffe_law, off_zero, steered
from caffe_fem.stokes.linear.tangent import Linearisation
from caffe_fem.stokes.quadrature import CELL_DEGREE


class Equations:
    """Those of the built-in flow law. Arrays are (owned cells, `points`, ...).

    Beside the strain rate D, it keeps tau, an estimate of D/d that is never longer than D/d can
    be. That is what lets Newton's method converge from afar (Rudi, Shih and Stadler 2020).
    """

    def __init__(
        self,
        domain: Domain,
        ice: Ice,
        velocity: Any,
        pressure: Any,
        terms: BoundaryTerms,
        law: FlowLaw | None = None,
    ) -> None:
        self._domain, self._velocity, self._pressure = domain, velocity, pressure
        self._by_node = velocity.x.array.reshape(-1, domain.dimension)
        self._terms = terms
        rule = domain.cell.quadrature(CELL_DEGREE)
        self.points = rule[0]
        self._rate_factor = self._enhancement = np.ones((domain.owned_cells, len(self.points)))
        self._exponent = fem.Constant(domain.mesh, float(ice.exponent))
        self.law = law or caffe_law(self._exponent)
        self.bound_law = BoundLaw(domain, rule, self.law)
        gravity, angle = np.zeros(domain.dimension), np.radians(domain.tilt)
        gravity[[0, -1]] = ice.weight * np.sin(angle), -ice.weight * np.cos(angle)
        self._force = forms.driving_force(fem.Constant(domain.mesh, gravity), domain.surface)
        rank = 2 if domain.dimension == 2 and domain.width is None else 3
        self._rate = np.zeros((*self._rate_factor.shape, rank, rank))
        self._estimate = np.zeros_like(self._rate)

    @property
    def is_linear(self) -> bool:
        return self._exponent.value == 1 and all(drag.is_linear for drag in self._terms.drags)

    def set_softness(
        self, rate_factor: Array, enhancement: Array, tensors: Array | None = None
    ) -> None:
        self._rate_factor, self._enhancement = rate_factor, enhancement
        self.bound_law.set(rate_factor, enhancement, tensors)

    def power_law(self) -> PowerLaw:
        return PowerLaw(self._rate_factor * self._enhancement, float(self._exponent.value))

    @cached_property
    def _forms(self) -> list[Any]:
        unknowns, width = (self._velocity, self._pressure), self._domain.width
        dx = ufl.dx(domain=self._domain.mesh, degree=CELL_DEGREE)
        momentum = forms.momentum(*unknowns, self.bound_law.stress, self._force, width)
        continuity = forms.continuity(*unknowns, width)
        return compile_form([momentum * dx, continuity * dx], self._domain.comm)

    @cached_property
    def _strain_rate(self) -> Any:
        rate = forms.strain_rate(self._velocity, self._domain.width)
        return compile_expression(rate, self.points, self._domain.comm)

    def residual(self) -> tuple[Array, Array]:
        """This rank's part of the unbalanced forces and of the mass sources, by node."""
        forces, sources = np.zeros_like(self._by_node), np.zeros_like(self._pressure.x.array)
        for vector, form in zip((forces.reshape(-1), sources), self._forms, strict=True):
            fem.assemble_vector(vector, form)
        self._terms.add_residual(self._by_node, forces)
        return forces, sources

    def measure(self) -> None:
        """Take the strain rate of the present velocity."""
        domain = self._domain
        self._rate = evaluated(self._strain_rate, domain.mesh, np.arange(domain.owned_cells))

    def linearisation(self) -> Linearisation:
        """About the velocity that was last measured."""
        exponent = float(self._exponent.value)
        return Linearisation(
            viscosity=viscosity(self._rate, self._rate_factor, self._enhancement, exponent),
            exponent=exponent,
            direction=scaled(1 / effective_strain_rate(self._rate, STRAIN_RATE_FLOOR), self._rate),
            estimate=self._estimate,
            faces=self._terms.tangents(self._by_node),
        )

    def follow(self, former_velocity: Array) -> None:
        """Measure the velocity after a Newton step, and take the same step in tau."""
        former = self._rate
        self.measure()
        size = effective_strain_rate(former, STRAIN_RATE_FLOOR)
        growth = (inner(former, self._rate) - inner(former, former)) / (2 * size**2)
        estimate = scaled(1 / size, self._rate) - scaled(growth, self._estimate)
        self._estimate = scaled(1 / np.maximum(effective_strain_rate(estimate), 1), estimate)
        self._terms.follow(former_velocity, self._by_node)

    def settle(self) -> None:
        """Set tau to D/d, which makes the linearisation the true Jacobian."""
        self.measure()
        self.follow(self._by_node)

    def adopt_stresses(self) -> list[Array]:
        """Point tau along the present stress, and return its size: in the cells, then by drag.

        The sizes are kept well above zero, so tau is short where the stress is too small to trust.
        """
        self.measure()
        inside = scaled(2 * self.linearisation().viscosity, self._rate)
        comm, squares = self._domain.comm, effective_strain_rate(inside) ** 2
        floor = 0.05 * comm.allreduce(squares.sum()) / comm.allreduce(squares.size) + 1e-12
        sizes = [np.sqrt(squares + floor)]
        self._estimate = scaled(1 / sizes[0], inside)
        for drag in self._terms.drags:
            traction = drag.traction(drag.face.shapes @ self._by_node[drag.face.nodes])
            sizes.append(np.sqrt((traction**2).sum(axis=-1, keepdims=True) + floor))
            drag.direction = traction / sizes[-1]
        return sizes

    def forget(self) -> None:
        """Set tau to zero, which makes the next step one of Picard's."""
        self._estimate[:] = 0
        for drag in self._terms.drags:
            drag.direction[:] = 0

    @contextmanager
    def made_linear(self, stresses: Sequence[Array | float] | None = None) -> Iterator[None]:
        """Replace the flow law and the drags by the linear laws that agree at these `stresses`."""
        rate_factor, exponent = self._rate_factor, float(self._exponent.value)
        inside, *on_faces = stresses or [USUAL_STRESS] * (1 + len(self._terms.drags))
        self.forget()
        self.set_softness(rate_factor * inside ** (exponent - 1), self._enhancement)
        self._exponent.value = 1.0
        for drag, size in zip(self._terms.drags, on_faces, strict=True):
            drag.reference_stress = size
        try:
            self.measure()
            yield
        finally:
            self.set_softness(rate_factor, self._enhancement)
            self._exponent.value = exponent
            for drag in self._terms.drags:
                drag.reference_stress = None


class DerivedEquations(Equations):
    """Those of any flow law, whose derivative UFL finds."""

    is_linear = False

    def power_law(self) -> PowerLaw:
        """The one that agrees with this law in simple shear, at two usual rates. Collective."""
        shear = np.broadcast_to(np.eye(3, k=2) + np.eye(3, k=-2), (*self._rate.shape[:2], 3, 3))
        rates, comm = np.array([1e-4, 1e-2]), self._domain.comm
        slow, fast = (2 * rate * self.bound_law.response(rate * shear)[1] for rate in rates)
        rise = comm.allreduce(np.log(fast / slow).sum()) / comm.allreduce(slow.size)
        exponent = 1 / float(np.clip(rise / np.log(rates[1] / rates[0]), 0.1, 1))
        return PowerLaw(np.sqrt(rates.prod() / (slow * fast) ** exponent), exponent)

    def linearisation(self) -> Linearisation:
        rate = off_zero(in_three_dimensions(self._rate), 2)
        size = effective_strain_rate(rate, STRAIN_RATE_FLOOR)
        estimate = scaled(size, in_three_dimensions(self._estimate))
        (stress, viscosity), slope = self.bound_law.response(rate), self.bound_law.slope(rate)
        shape, axes = viscosity.shape, self._rate.shape[-1]
        kept = slice(None, None, 2 if axes == 2 else 1)  # plane flow has no rate along y
        slope = slope[..., kept, kept, kept, kept]
        rate, stress, estimate = (
            tensor[..., kept, kept].reshape(*shape, axes**2) for tensor in (rate, stress, estimate)
        )
        matrix = slope.reshape(*shape, axes**2, axes**2)
        tangent = steered(rate, stress, matrix, estimate).reshape(slope.shape)
        faces = self._terms.tangents(self._by_node)
        return Linearisation(viscosity=viscosity, faces=faces, tangent=tangent)
