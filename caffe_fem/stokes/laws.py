"""Flow laws and sliding laws. Each is one UFL function, from which all else is derived."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from caffe_fem import physics
from caffe_fem.errors import InputError
from caffe_fem.geometry.domain import Domain
from caffe_fem.geometry.variables import checked_ufl, compiled_at, evaluated
from caffe_fem.meshing.reference import Indices
from caffe_fem.messages import about
from caffe_fem.parallel import together
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.ice import FlowLaw
from caffe_fem.physics.algebra import inner, symmetric
from caffe_fem.physics.tensor_laws import tensor_stress
from caffe_fem.sphere import moments

Rule = tuple[Array, Array]  # the points and weights of a quadrature
_NUDGE = 1e-100  # far below any law's floor, and yet its square is a number
_TRIAL_RATE = 1e-3 * np.array([[0.9, 0.3, 0.7], [0.3, -0.2, 0.4], [0.7, 0.4, -0.7]])


def caffe_law(exponent: Any) -> FlowLaw:
    """S = (E A)^(-1/n) d^(1/n - 1) D."""
    return lambda strain_rate, rate_factor, fabric: physics.stress(
        strain_rate, rate_factor, fabric.enhancement, exponent
    )


def tensor_law(exponent: Any) -> FlowLaw:
    """S = A^(-1/n) d_C^(1/n - 1) C D, where the fabric gives C."""
    return lambda strain_rate, rate_factor, fabric: tensor_stress(
        strain_rate, rate_factor, fabric._viscosity_matrix(), exponent
    )


def _at_points(domain: Domain, rule: Rule, shape: tuple[int, ...]) -> Any:
    points, weights = rule
    element = basix.ufl.quadrature_element(domain.cell.name, shape, points=points, weights=weights)
    return fem.Function(fem.functionspace(domain.mesh, element))


def _fill(function: Any, values: Array) -> None:
    dofs = function.function_space.dofmap.list[: len(values)]
    function.x.array.reshape(-1, *function.ufl_shape)[dofs] = values


class PointLaw:
    """A UFL function of one vector or tensor, and its derivative, at points of the owned cells."""

    def __init__(
        self,
        domain: Domain,
        rule: Rule,
        shape: tuple[int, ...],
        law: Callable[[Any], Any],
        key: str,
    ) -> None:
        self._domain, self._key = domain, key
        self._argument = _at_points(domain, rule, shape)
        variable = ufl.variable(self._argument)
        with about(key):
            value = checked_ufl(law(variable), domain.mesh, shape)
        self._uncompiled = {False: value, True: ufl.diff(value, variable)}
        self._compiled: dict[bool, Any] = {}
        self._points = rule[0]

    def __call__(self, arguments: Array, cells: Indices, derivative: bool = False) -> Array:
        """From arguments for all the owned cells to values in these `cells`. Collective."""
        if derivative not in self._compiled:
            with together(self._domain.comm), about(self._key):
                self._compiled[derivative] = compiled_at(
                    self._uncompiled[derivative], self._domain.mesh, self._points
                )
        _fill(self._argument, arguments)
        return evaluated(self._compiled[derivative], self._domain.mesh, cells)


class FabricTerms:
    """The fabric as a flow law sees it, in UFL. Only what the law reads is kept."""

    def __init__(self, domain: Domain, rule: Rule, enhancement: Any) -> None:
        self._domain, self._rule = domain, rule
        self.enhancement, self.log_enhancement = enhancement, ufl.ln(enhancement)
        self.tensors: Any = None  # the deformability, then the 15 moments; or a tensor law's C

    def _entry(self, index: int) -> Any:
        if self.tensors is None:
            self.tensors = _at_points(self._domain, self._rule, (16,))
        return self.tensors[index]

    def _viscosity_matrix(self) -> Any:
        if self.tensors is None:
            self.tensors = _at_points(self._domain, self._rule, (25,))
        return ufl.as_matrix([[self.tensors[5 * p + q] for q in range(5)] for p in range(5)])

    @property
    def deformability(self) -> Any:
        return self._entry(0)

    @property
    def a2(self) -> Any:
        return ufl.as_tensor(moments.a2_of(self._moments()).tolist())

    @property
    def a4(self) -> Any:
        return ufl.as_tensor(moments.a4_of(self._moments()).tolist())

    def _moments(self) -> Array:
        entries = np.empty(15, dtype=object)
        for index in range(15):
            entries[index] = self._entry(1 + index)
        return entries


class BoundLaw:
    """A flow law with its rate factor and fabric, at the points of one rule in the owned cells."""

    def __init__(self, domain: Domain, rule: Rule, law: FlowLaw) -> None:
        self._domain, self._rule, self._law = domain, rule, law
        self._scalars = _at_points(domain, rule, (2,))
        self._fabric = FabricTerms(domain, rule, self._scalars[1])
        self._cells = np.arange(domain.owned_cells)
        self.stress(ufl.as_matrix(_TRIAL_RATE.tolist()))
        self.reads_tensors = self._fabric.tensors is not None

    def stress(self, strain_rate: Any) -> Any:
        """In UFL, for a 3 x 3 strain rate."""
        with about("law"):
            stress = self._law(strain_rate, self._scalars[0], self._fabric)
            return checked_ufl(stress, self._domain.mesh, (3, 3))

    def set(self, rate_factor: Array, enhancement: Array, tensors: Array | None) -> None:
        _fill(self._scalars, np.stack([rate_factor, enhancement], axis=-1))
        if self.reads_tensors and tensors is not None:
            _fill(self._fabric.tensors, tensors)

    def response(self, strain_rate: Array) -> tuple[Array, Array]:
        """The stress, and the viscosity S:D / (2 D:D), which at rest is its limit. Collective."""
        rate = off_zero(strain_rate, 2)
        stress = self._pointwise(rate, self._cells)
        viscosity = inner(stress, rate) / (2 * inner(rate, rate))
        return stress * strain_rate.any(axis=(-2, -1), keepdims=True), viscosity

    def slope(self, strain_rate: Array) -> Array:
        """dS/dD. Collective."""
        return self._pointwise(off_zero(strain_rate, 2), self._cells, derivative=True)

    def check(self) -> None:
        """Refuse a function that is no flow law. Collective."""
        shape = len(self._cells), len(self._rule[1]), 3, 3
        stress, viscosity = self.response(np.broadcast_to(_TRIAL_RATE, shape))
        stray = np.abs(np.einsum("...ii", stress))
        stray += np.abs(stress - symmetric(stress)).sum(axis=(-2, -1))
        with together(self._domain.comm):
            if not (np.isfinite(viscosity) & (viscosity > 0)).all():
                raise InputError("law: its stress must be finite and resist the strain, S:D > 0")
            if (stray > 1e-4 * inner(stress, stress) ** 0.5).any():
                raise InputError(
                    "law: it must return a deviator, which is symmetric and has no trace; "
                    "ufl.dev(ufl.sym(...)) makes one"
                )

    @cached_property
    def _pointwise(self) -> PointLaw:
        stress = self.stress
        return PointLaw(self._domain, self._rule, (3, 3), lambda rate: stress(ufl.sym(rate)), "law")


def off_zero(rates: Array, axes: int) -> Array:
    """Rates whose last `axes` are nowhere all zero, where a law has no direction to answer to."""
    still = ~rates.any(axis=tuple(range(-axes, 0)), keepdims=True)
    return rates + still * (_NUDGE * (_TRIAL_RATE if axes == 2 else 1.0))


def steered(rate: Array, force: Array, slope: Array, estimate: Array) -> Array:
    """The matrix for Newton's method on force and rate together, for any law between vectors.

    Plain Newton overshoots where a law softens with the rate. So the softening is applied only as
    far as `estimate`, the rate along the direction that the iteration has settled on, agrees with
    `rate`. With no estimate this is Picard's matrix, and with a full one the derivative `slope`.
    For Glen's law it is the matrix of `tangent.c`.
    """

    def dot(first: Array, second: Array) -> Array:
        return (first * second).sum(axis=-1, keepdims=True)

    def times(matrix: Array, vector: Array) -> Array:
        return np.einsum("...ij,...j->...i", matrix, vector)

    work = np.maximum(dot(force, rate), 1e-300)
    share = np.clip(1 - dot(rate, times(slope, rate)) / work, 0, 1) / work
    secant = slope + (share * force)[..., :, None] * force[..., None, :]
    excess = np.sqrt(np.maximum(dot(estimate, times(secant, estimate)) / work, 1))
    lag = times(secant, rate - estimate / excess)
    return slope + symmetric(lag[..., :, None] * (share * force)[..., None, :])
