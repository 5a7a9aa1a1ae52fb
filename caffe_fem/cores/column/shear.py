"""The shear rate at which the flow law returns the column's shear stress.

The strain rate is a sum of two modes, each of effective size 1: N, which thins and is given, and
the shear X.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from caffe_fem import physics
from caffe_fem.cores.column.forcing import Setting
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.problems import ColumnProblem
from caffe_fem.physics.algebra import Scalar, scaled
from caffe_fem.physics.tensor_laws import (
    as_vector,
    fluidity_spectrum,
    from_spectrum,
    has_tensor_law,
    tensor_enhancement,
    tensor_stress,
)
from caffe_fem.sphere.equation import deformability_form
from caffe_fem.sphere.moments import a2_of, a4_of

SHEAR = np.array([[0.0, 0.0, 1.0], [0.0, 0.0, 0.0], [0.0, 0.0, 0.0]])  # dvx/dz = 1
_SCAN = 2 * np.sinh(np.linspace(-3.7, 3.7, 301))
_SPLITS = 32  # of the scan's interval that holds the root
_FINE = np.interp(np.arange(300 * _SPLITS + 1) / _SPLITS, np.arange(301), _SCAN)
_WITHIN = np.arange(_SPLITS + 1)
_LEAST_ENHANCEMENT = 1e-20
_NOTHING = 1e-300


@dataclass(frozen=True)
class Shearing:
    """How the ice at some depths deforms."""

    shear_rate: Array  # dvx/dz
    stress: Array  # sigma
    deformability: Array
    enhancement: Array
    several_roots: NDArray[np.bool_]


class ShearLaw:
    """Arrays have any leading axes, which broadcast; `moments` has one more."""

    def __init__(self, problem: ColumnProblem) -> None:
        self.ice = problem.ice
        self.stretching = np.diag([problem.spreading, 1 - problem.spreading, -1.0])
        self._size = float(physics.effective_strain_rate(self.stretching))
        normal, shear = self._modes = np.array([self.stretching / self._size, SHEAR + SHEAR.T])
        first, last, between = deformability_form(np.array([normal, shear, normal + shear]))
        # The deformability is `moments @ forms.T @ [cos^2, cos sin, sin^2]`.
        self._forms = np.array([first, 2 * between - first - last, last])

    def shear_rate(
        self, moments: Array, thinning: Scalar, stress: Scalar, softness: Scalar
    ) -> Array:
        """dvx/dz under this shear stress, where the ice thins."""
        raise NotImplementedError

    def flow(self, moments: Array, given: Setting) -> Shearing:
        """Solve at many depths, which may include the surface and the bed."""
        raise NotImplementedError

    def size_and_form(self, shear_rate: float, thinning: float) -> tuple[float, Array]:
        """d, and the deformability's form under that strain rate."""
        rate = np.hypot(self._size * thinning, shear_rate / 2)
        cos, sin = self._size * thinning / rate, shear_rate / 2 / rate
        return rate, np.array([cos**2, cos * sin, sin**2]) @ self._forms


def shear_law(problem: ColumnProblem) -> ShearLaw:
    is_tensor = has_tensor_law(problem.ice, problem.fabric.feedback)
    return _TensorShear(problem) if is_tensor else _ScalarShear(problem)


class _ScalarShear(ShearLaw):
    """Stress and strain rate both point along N cos(theta) + X sin(theta).

    Then d cos(theta) is the normal rate, sigma sin(theta) the shear stress, and d = E A sigma^n is
    one equation in theta. Its roots are sought in ln tan(theta), on a grid that shows how many
    there are.
    """

    def __init__(self, problem: ColumnProblem) -> None:
        super().__init__(problem)
        self._feedback, self._soft = problem.fabric.feedback, problem.branch == "soft"
        cos, sin = _cos_and_sin(_FINE)
        self._powers = np.stack([cos**2, cos * sin, sin**2], axis=1)
        self._geometry = np.log(cos) - self.ice.exponent * np.log(sin)
        self._scan = self._powers[::_SPLITS].T.copy(), self._geometry[::_SPLITS].copy()

    def shear_rate(
        self, moments: Array, thinning: Scalar, stress: Scalar, softness: Scalar
    ) -> Array:
        root = self._log_tangent(moments, thinning, stress, softness)[0]
        return 2 * self._size * thinning * np.exp(root) * (stress > 0)

    def _log_tangent(
        self, moments: Array, thinning: Scalar, stress: Scalar, softness: Scalar
    ) -> tuple[Array, NDArray]:
        """The branch's ln tan(theta), and whether there are other roots."""
        logs = [np.log(np.maximum(v, _NOTHING)) for v in (self._size * thinning, stress)]
        level = np.reshape(logs[0] - self.ice.exponent * logs[1] - np.log(softness), (-1, 1))
        terms = moments.reshape(-1, 15) @ self._forms.T
        excess = np.log(self._enhancement(terms @ self._scan[0])) + self._scan[1] - level
        interval, several = self._crossing(excess)
        near = interval[:, None] * _SPLITS + _WITHIN
        deformability = (self._powers[near] @ terms[..., None])[..., 0]
        excess = np.log(self._enhancement(deformability)) + self._geometry[near] - level
        rows, index = np.arange(len(terms)), self._crossing(excess)[0]
        low, high = _FINE[near[:, 0] + index], _FINE[near[:, 1] + index]
        above, below = excess[rows, index], excess[rows, index + 1]
        root = low + (high - low) * above / (above - below)
        return root.reshape(moments.shape[:-1]), several

    def _crossing(self, excess: Array) -> tuple[NDArray, NDArray]:
        """Where each row falls through zero. A root beyond its ends counts as lying at them."""
        excess[:, 0] = np.maximum(excess[:, 0], _NOTHING)
        excess[:, -1] = np.minimum(excess[:, -1], 0)
        positive = excess > 0
        first = positive.argmin(axis=1) - 1
        last = excess.shape[1] - 1 - positive[:, ::-1].argmax(axis=1)
        return last if self._soft else first, first != last

    def _enhancement(self, deformability: Array) -> Array:
        if not self._feedback:
            return np.ones_like(deformability)
        limits = self.ice.enhancement_max, self.ice.enhancement_min
        bounded = np.minimum(np.maximum(deformability, 0.0), 2.5)
        return np.maximum(physics.enhancement(bounded, *limits), _LEAST_ENHANCEMENT)

    def flow(self, moments: Array, given: Setting) -> Shearing:
        thinning, shear_stress, softness = given.thinning, given.shear_stress, given.softness
        roots, several = self._log_tangent(moments, thinning, shear_stress, softness)
        sheared, stretched = shear_stress > 0, thinning > 0
        cos, sin = _cos_and_sin(roots)
        cos, sin = np.where(sheared, cos * stretched, 1.0), np.where(stretched, sin * sheared, 1.0)
        deformability = np.sum(self._forms @ moments.T * [cos**2, cos * sin, sin**2], axis=0)
        deformability = np.where(sheared | stretched, np.clip(deformability, 0, 2.5), 1.0)
        enhancement = self._enhancement(deformability)
        # Of the two ways to the stress, take the one that divides by the larger number.
        stress = np.where(
            sin > cos,
            shear_stress / np.maximum(sin, 0.5),
            (self._size * thinning / np.maximum(cos, 0.5) / (enhancement * softness))
            ** (1 / self.ice.exponent),
        )
        rate = enhancement * softness * stress**self.ice.exponent
        return Shearing(2 * rate * sin, stress, deformability, enhancement, several)


class _TensorShear(ShearLaw):
    """In the metric of C, a shear that is square to the normal rate obeys Glen's law: one root."""

    def shear_rate(
        self, moments: Array, thinning: Scalar, stress: Scalar, softness: Scalar
    ) -> Array:
        spectrum = fluidity_spectrum(self.ice, a2_of(moments), a4_of(moments))
        return self._solved(spectrum, thinning, stress, softness)

    def _solved(
        self, spectrum: tuple[Array, Array], thinning: Scalar, stress: Scalar, softness: Scalar
    ) -> Array:
        modes = as_vector(self._modes) @ spectrum[1]
        metric = from_spectrum(0.5 / spectrum[0], modes)
        normal, mixed, shear = metric[..., 0, 0], metric[..., 0, 1], metric[..., 1, 1]
        thinning, n = self._size * thinning, self.ice.exponent
        # With g the shear and r the rest, in that metric: g (g^2 + r^2)^((1/n - 1)/2) is known.
        rest = np.log(np.maximum(thinning * np.sqrt(normal - mixed**2 / shear), _NOTHING))
        known = np.log(np.maximum(stress * softness ** (1 / n) / np.sqrt(shear), _NOTHING))
        root = np.maximum(n * known, known + (1 - 1 / n) * rest)
        for _ in range(6):  # Newton's method, which rises to the root
            size = np.logaddexp(2 * root, 2 * rest)
            slope = 1 + (1 / n - 1) * np.exp(2 * root - size)
            root = root - (root + (1 / n - 1) / 2 * size - known) / slope
        return 2 * (np.exp(root) * (stress > 0) / np.sqrt(shear) - mixed / shear * thinning)

    def flow(self, moments: Array, given: Setting) -> Shearing:
        a2, a4, n = a2_of(moments), a4_of(moments), self.ice.exponent
        fluidities, modes = spectrum = fluidity_spectrum(self.ice, a2, a4)
        rate = self._solved(spectrum, given.thinning, given.shear_stress, given.softness)
        strain_rate = scaled(given.thinning, self.stretching) + scaled(rate / 2, self._modes[1])
        stress = tensor_stress(strain_rate, given.softness, from_spectrum(1 / fluidities, modes), n)
        return Shearing(
            rate,
            physics.effective_strain_rate(stress),
            physics.deformability(stress, a2, a4),
            tensor_enhancement(spectrum, stress, n),
            np.zeros(len(rate), dtype=bool),
        )


def _cos_and_sin(log_tangent: Scalar) -> tuple[Scalar, Scalar]:
    tangent = np.exp(log_tangent)
    cos = 1 / np.hypot(1, tangent)
    return cos, tangent * cos
