"""The shear rate at which the flow law returns the column's shear stress.

With N the given normal strain rate and X the shear, each scaled to an effective size of 1, the
strain rate and the stress both point along N cos(theta) + X sin(theta). Then d cos(theta) is the
normal rate, sigma sin(theta) the shear stress, and the law d = E A sigma^n is one equation in
theta. Its roots are sought in ln tan(theta), on a grid that shows how many there are.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from caffe_fem import physics
from caffe_fem.cores.column.forcing import Setting
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.problems import ColumnProblem
from caffe_fem.physics.algebra import Scalar
from caffe_fem.sphere.equation import deformability_form

SHEAR = np.array([[0.0, 0.0, 1.0], [0.0, 0.0, 0.0], [0.0, 0.0, 0.0]])  # dvx/dz = 1
_SCAN = 2 * np.sinh(np.linspace(-3.7, 3.7, 301))
_SPLITS = 32  # of the scan's interval that holds the root
_FINE = np.interp(np.arange(300 * _SPLITS + 1) / _SPLITS, np.arange(301), _SCAN)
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
    def __init__(self, problem: ColumnProblem) -> None:
        self.ice, self.feedback = problem.ice, problem.fabric.feedback
        self.soft = problem.branch == "soft"
        self.stretching = np.diag([problem.spreading, 1 - problem.spreading, -1.0])
        self._size = float(physics.effective_strain_rate(self.stretching))
        normal, shear = self.stretching / self._size, SHEAR + SHEAR.T
        first, last, between = deformability_form(np.array([normal, shear, normal + shear]))
        # The deformability is `moments @ forms.T @ [cos^2, cos sin, sin^2]`.
        self.forms = np.array([first, 2 * between - first - last, last])
        cos, sin = _cos_and_sin(_FINE)
        self._powers = np.array([cos**2, cos * sin, sin**2])
        self._geometry = np.log(cos) - self.ice.exponent * np.log(sin)
        self._scan = self._powers[:, ::_SPLITS].copy(), self._geometry[::_SPLITS].copy()

    def level(self, thinning: Scalar, shear_stress: Scalar, softness: Scalar) -> Array:
        """ln of the normal rate over the rate that the shear stress gives isotropic ice."""
        logs = [np.log(np.maximum(v, _NOTHING)) for v in (self._size * thinning, shear_stress)]
        return logs[0] - self.ice.exponent * logs[1] - np.log(softness)

    def log_tangent(self, moments: Array, level: float) -> tuple[float, bool]:
        """The branch's ln tan(theta) at one depth, and whether there are other roots."""
        terms = self.forms @ moments
        excess = np.log(self._enhancement(terms @ self._scan[0])) + self._scan[1] - level
        interval, several = self._crossing(excess)
        near = slice(interval * _SPLITS, (interval + 1) * _SPLITS + 1)
        excess = np.log(self._enhancement(terms @ self._powers[:, near])) + self._geometry[near]
        excess -= level
        index = self._crossing(excess)[0]
        low, high = _FINE[near][index : index + 2].tolist()
        above, below = excess[index : index + 2].tolist()
        return low + (high - low) * above / (above - below), several

    def _crossing(self, excess: Array) -> tuple[int, bool]:
        """Where `excess` falls through zero. A root beyond its ends counts as lying at them."""
        excess[0], excess[-1] = max(excess[0], _NOTHING), min(excess[-1], 0.0)
        positive = excess > 0
        first, last = int(positive.argmin()) - 1, len(excess) - 1 - int(positive[::-1].argmax())
        return last if self.soft else first, first != last

    def _enhancement(self, deformability: Array) -> Array:
        if not self.feedback:
            return np.ones_like(deformability)
        limits = self.ice.enhancement_max, self.ice.enhancement_min
        bounded = np.minimum(np.maximum(deformability, 0.0), 2.5)
        return np.maximum(physics.enhancement(bounded, *limits), _LEAST_ENHANCEMENT)

    def rates(self, log_tangent: float, thinning: float) -> tuple[float, float, Array]:
        """The shear rate, d, and the deformability's form, where the ice thins."""
        cos, sin = _cos_and_sin(log_tangent)
        rate = self._size * thinning / cos
        return 2 * rate * sin, rate, np.array([cos**2, cos * sin, sin**2]) @ self.forms

    def flow(self, moments: Array, given: Setting) -> Shearing:
        """Solve at many depths, which may include the surface and the bed."""
        thinning, shear_stress, softness = given.thinning, given.shear_stress, given.softness
        levels = self.level(thinning, shear_stress, softness).tolist()
        roots, several = zip(*map(self.log_tangent, moments, levels), strict=True)
        sheared, stretched = shear_stress > 0, thinning > 0
        cos, sin = _cos_and_sin(np.array(roots))
        cos, sin = np.where(sheared, cos * stretched, 1.0), np.where(stretched, sin * sheared, 1.0)
        deformability = np.sum(self.forms @ moments.T * [cos**2, cos * sin, sin**2], axis=0)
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
        return Shearing(2 * rate * sin, stress, deformability, enhancement, np.array(several))


def _cos_and_sin(log_tangent: Scalar) -> tuple[Scalar, Scalar]:
    tangent = np.exp(log_tangent)
    cos = 1 / np.hypot(1, tangent)
    return cos, tangent * cos
