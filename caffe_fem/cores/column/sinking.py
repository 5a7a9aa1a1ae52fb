"""The fabric of ice that sinks through a column, and the shear that it feeds back on.

Towards a frozen bed the shear strain grows without limit, and with iota < 1 it turns the fabric
over without end. No step could follow that. So where the shear outruns the thinning by a large
factor, the fabric's clock for shear is slowed, by one factor for the whole of each turn. That
keeps the mean over a turn, which is all that the speed depends on, and loses only its phase.
"""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from caffe_fem.cores.column.forcing import ice_thickness, place, setting, vertical_motion
from caffe_fem.cores.column.shear import SHEAR, shear_law
from caffe_fem.errors import InputError
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.problems import ColumnProblem
from caffe_fem.physics.tensor_laws import has_tensor_law
from caffe_fem.sphere import moments, rates
from caffe_fem.sphere.deformation import DeformationSlope, ExactFabric, turning_tensor
from caffe_fem.sphere.equation import Equation, deformability_form
from caffe_fem.sphere.given_fabric import given_distribution, is_mirror_symmetric
from caffe_fem.sphere.resolution import outgrows_mesh
from caffe_fem.sphere.stepping import Slope, Stepper

_MOST_SHEAR_TO_THINNING = 30.0
_MOST_SHEAR_STRAIN = 3000.0  # for each thickness of sinking
_TOLERANCES = {"sphere": 2e-4, "exact": 5e-5}
_TABLE_ROWS = 8001
UNIAXIAL = np.diag([0.5, 0.5, -1.0])
_UNIAXIAL_FORM = deformability_form(UNIAXIAL)


@dataclass(frozen=True, kw_only=True)
class Descent:
    """The fabric at the depths that were asked for."""

    moments: Array
    negative_mass: Array
    speed_lost: Array | None = None  # vx at the surface less vx here, if the fabric felt the shear
    slowed_below: float | None = None  # the depth from which the phase of a turn is lost
    outgrows_mesh: bool = False
    picture: Callable[[int], Array]  # the distribution at a row, on the unmirrored sphere


def sink(problem: ColumnProblem, depths: Array) -> Descent:
    """Carry the fabric through rising `depths`, which start at 0 and end above the bed."""
    if problem.accumulation == 0:
        raise InputError(
            "column.accumulation: with 0, no ice sinks from the surface to carry a fabric; "
            'give more, or use fabric.model = "prescribed"'
        )
    ice = _SinkingIce(problem)
    states: list[Array] = []
    lost = []
    depth, shear_rate, total = 0.0, 0.0, 0.0
    for reached, state, _ in ice.stepper.march(ice.slope, ice.start, depths):
        total += (reached - depth) * (shear_rate + ice.shear_rate) / 2
        depth, shear_rate = reached, ice.shear_rate
        ice.set_clocks(depth)
        if depth == depths[len(states)]:
            states.append(state.astype(np.float32) if ice.exact is None else state)
            lost.append(total)
    return ice.descent(np.array(states), np.array(lost))


class _SinkingIce:
    def __init__(self, problem: ColumnProblem) -> None:
        self.problem, self.fabric = problem, problem.fabric
        self.law = shear_law(problem)
        self.feels_shear = problem.symmetry == "none"
        # Only a tensor law shears ice that bears no shear stress.
        self._may_shear = problem.slope != 0 or has_tensor_law(problem.ice, self.fabric.feedback)
        surface = place(problem, 0.0)
        self.exact = ExactFabric(self.fabric.a2, surface) if self.fabric.model == "exact" else None
        if self.exact:
            self.start, weights = np.eye(3).ravel() / 3**0.5, np.ones(9)
        else:
            self.sphere = rates.sphere_of(self.fabric, is_mirror_symmetric(self.fabric.a2))
            self.start = given_distribution(self.fabric.a2, surface, self.sphere)
            weights = self.sphere.weights
        self.stepper = Stepper(weights, _TOLERANCES[self.fabric.model])

        # A user's formula or table is far quicker to evaluate once for all depths.
        self._depths = np.linspace(0, ice_thickness(problem), _TABLE_ROWS)
        self._table = setting(problem, self._depths)
        self.shear_rate = self._glens_shear_rate = 0.0  # at the last slope
        self._shear_clock = self._slow_clock = 1.0
        self._slowed_below: float | None = None
        self._outgrows_mesh = False
        self._last = (0.0, 0.0, 0.0)
        self._strains, self._glens_strains = [0.0], [0.0]

    def slope(self, depth: float, state: Array) -> Slope:
        """The fabric's change for each metre of depth."""
        thinning, sinking = map(float, vertical_motion(self.problem, depth))
        if self.feels_shear:
            if self._may_shear:
                self._find_shear(depth, state, thinning)
            strain_rate, form = self.law.size_and_form(self.shear_rate, thinning)
            gradient = self._slow_clock * thinning * self.law.stretching
            gradient += self._shear_clock * self.shear_rate * SHEAR
        else:
            gradient, strain_rate, form = thinning * UNIAXIAL, thinning * 0.75**0.5, _UNIAXIAL_FORM
        iota, diffusivity, migration_rate = self._parameters(depth, strain_rate)
        turning = turning_tensor(gradient / sinking, iota)
        if self.exact:
            return DeformationSlope(turning, state)
        if migration_rate and not self._outgrows_mesh:
            self._outgrows_mesh = outgrows_mesh(
                strain_rate, diffusivity, migration_rate, self.sphere
            )
        pace = self._slow_clock / sinking
        offset = rates.hardness_offset(self.fabric)
        equation = Equation(
            self.sphere, turning, form, pace * diffusivity, pace * migration_rate, offset
        )
        return equation.at(depth, state)

    def _find_shear(self, depth: float, state: Array, thinning: float) -> None:
        stress = self.problem.slope * self.problem.ice.weight * depth
        softness = float(np.interp(depth, self._depths, self._table.softness))
        fabric = self._moments(state)
        self.shear_rate = float(self.law.shear_rate(fabric, thinning, stress, softness))
        self._glens_shear_rate = 2 * softness * stress**self.problem.ice.exponent

    def _moments(self, state: Array) -> Array:
        if self.exact:
            return self.exact.moments(state.reshape(*state.shape[:-1], 3, 3))
        return state @ self.sphere.moment_table / (state @ self.sphere.weights)[..., None]

    def _parameters(self, depth: float, strain_rate: float) -> list[float]:
        fields = [getattr(self.fabric, name) for name in rates.PARAMETERS]
        if not any(map(callable, fields)):
            return fields
        temperature = np.interp(depth, self._depths, self._table.temperature)
        at = {
            **place(self.problem, depth),
            "T": np.asarray(temperature),
            "d": np.asarray(strain_rate),
        }
        return [float(field(at)) if callable(field) else field for field in fields]

    def set_clocks(self, depth: float) -> None:
        """After each step, slow the shear as far as needed, and the rest no further than that."""
        if not self.feels_shear or self._glens_shear_rate == 0:
            return
        thinning, sinking = map(float, vertical_motion(self.problem, depth))
        now = (depth, self.shear_rate / sinking, self._glens_shear_rate / sinking)
        length = self._shear_clock * (depth - self._last[0]) / 2
        self._strains.append(self._strains[-1] + length * (now[1] + self._last[1]))
        self._glens_strains.append(self._glens_strains[-1] + length * (now[2] + self._last[2]))
        self._last = now
        if self._strains[-1] < 20:
            return
        typical = self._mean_enhancement(depth) * self._glens_shear_rate
        allowed = min(
            _MOST_SHEAR_TO_THINNING * thinning,
            _MOST_SHEAR_STRAIN * sinking / self.problem.thickness,
        )
        self._shear_clock = self._slow_clock = min(allowed / typical, 1.0)
        if self._shear_clock < 1:
            self._slowed_below = self._slowed_below or depth
            _, diffusivity, migration_rate = self._parameters(depth, typical / 2)
            slow = max(thinning, 6 * diffusivity + migration_rate)
            self._slow_clock = min(
                max(allowed / _MOST_SHEAR_TO_THINNING / slow, self._shear_clock), 1.0
            )

    def _mean_enhancement(self, depth: float) -> float:
        """The shear over the last whole turn, relative to that of isotropic ice."""
        iota = self._parameters(depth, self.shear_rate / 2)[0]
        turn = 2 * np.pi / np.sqrt(max(1 - iota**2, 0.1))
        begin = self._strains[-1] - turn
        after = bisect_right(self._strains, begin)
        near = slice(after - 1, after + 1)
        glens_begin = np.interp(begin, self._strains[near], self._glens_strains[near])
        return turn / (self._glens_strains[-1] - glens_begin)

    def descent(self, states: Array, speed_lost: Array) -> Descent:
        def picture(row: int) -> Array:
            whole = rates.sphere_of(self.fabric)
            if self.exact:
                return self.exact.distribution(states[row].reshape(3, 3), whole)
            density = np.empty(whole.size)
            density[whole.full_to_direction] = states[row, self.sphere.full_to_direction]
            return density

        return Descent(
            moments=moments.realisable(self._moments(states)),
            negative_mass=np.zeros(len(states))
            if self.exact
            else self.sphere.negative_mass(states),
            speed_lost=speed_lost if self.feels_shear else None,
            slowed_below=self._slowed_below,
            outgrows_mesh=self._outgrows_mesh,
            picture=picture,
        )
