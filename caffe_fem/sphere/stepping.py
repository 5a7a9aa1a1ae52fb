"""Time steps that choose their own length, and turn implicit where that pays."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from caffe_fem.errors import SolverError
from caffe_fem.parameters.fields import Array

_EXPLICIT_ALLOWANCE = 2000  # so few explicit steps are not worth a sparse factorisation
_IMPLICIT_COST = 4.0  # in explicit steps
_FACTOR_LIFE = 25  # steps
_LOOSEST_TOLERANCE = 3e-3
MOST_STEPS = 500_000


class Slope(Protocol):
    rate: Array
    stiffness: float  # the reciprocal of the longest stable explicit step

    def fastest_growth(self) -> float: ...

    def factorised(self, step: float) -> Callable[[Array], Array]: ...


System = Callable[[float, Array], Slope]


@dataclass(frozen=True)
class _Tableau:
    stages: Array
    weights: Array
    embedded: Array
    coupling: Array  # a Rosenbrock method's gamma_ij / gamma


# Bogacki and Shampine's pair, whose last stage is the step's end.
_EXPLICIT = _Tableau(
    stages=np.array([[0, 0, 0], [1 / 2, 0, 0], [0, 3 / 4, 0], [2 / 9, 1 / 3, 4 / 9]]),
    weights=np.array([2 / 9, 1 / 3, 4 / 9, 0]),
    embedded=np.array([7 / 24, 1 / 4, 1 / 3, 1 / 8]),
    coupling=np.zeros((4, 3)),
)
# ROS34PW2, which is L-stable and keeps its third order with an old or inexact Jacobian.
_GAMMA = 0.435866521508459
_IMPLICIT = _Tableau(
    stages=np.array(
        [
            [0, 0, 0],
            [0.87173304301691801, 0, 0],
            [0.84457060015369423, -0.11299064236484185, 0],
            [0, 0, 1],
        ]
    ),
    weights=np.array([0.24212380706095346, -1.2232505839045147, 1.545260255335102, _GAMMA]),
    embedded=np.array([0.37810903145369372, -0.096042292212423178, 0.5, _GAMMA / 2]),
    coupling=np.array(
        [
            [0, 0, 0],
            [-0.87173304301691801, 0, 0],
            [-0.90338057013044082, 0.054180672388095326, 0],
            [0.24212380706095346, -1.2232505839045147, 0.54526025533510214],
        ]
    )
    / _GAMMA,
)


class Stepper:
    """Keeps each step's error, summed over the state with `weights`, within `tolerance`."""

    def __init__(self, weights: Array, tolerance: float) -> None:
        self.weights, self.tolerance = weights, tolerance
        self.steps = self.factorisations = 0
        self._suggested = 0.0
        self._solve: Callable[[Array], Array] | None = None
        self._solve_span, self._solve_step = 0.0, 0

    def march(
        self, system: System, state: Array, stops: Array
    ) -> Iterator[tuple[float, Array, Slope]]:
        """Yield the time, state and slope at `stops[0]` and after each step; steps hit `stops`."""
        time = float(stops[0])
        slope = system(time, state)
        self._solve = None
        self._suggested = 1 / max(slope.stiffness, 1e-300)
        yield time, state, slope
        for stop in stops[1:].tolist():
            refusals = 0
            while time < stop:
                step, implicit = self._choose(slope, stop - time, stops[-1] - time)
                end = stop if step == stop - time else time + step
                trial, error, next_slope = self._try(system, time, state, slope, step, implicit)
                # Refusal upon refusal means a rate that jumps to and fro. Short steps then only
                # chatter faster about the same mean.
                allowed = self.tolerance * max(refusals / 8, 1) ** 2
                error /= max(min(allowed, _LOOSEST_TOLERANCE), self.tolerance)
                factor = 0.85 / max(error, 1e-9) ** (1 / 3) if np.isfinite(error) else 0.0
                self._suggested = step * min(max(factor, 0.1), 10.0)
                if error <= 1:
                    time, state = end, trial
                    slope = next_slope or system(time, state)
                    yield time, state, slope
                else:
                    refusals += 1
                    self._solve = None

    def _choose(self, slope: Slope, to_stop: float, to_end: float) -> tuple[float, bool]:
        self.steps += 1
        if self.steps > MOST_STEPS or not np.isfinite(slope.stiffness):
            raise SolverError(
                f"the fabric's evolution broke down after {self.steps - 1} steps; check the "
                'units of the rates, or try a lower fabric.refinement or fabric.model = "exact"'
            )
        step = min(self._suggested, to_stop)
        implicit = (
            self.steps + to_end * slope.stiffness > _EXPLICIT_ALLOWANCE
            and step * slope.stiffness > _IMPLICIT_COST
        )
        if implicit:
            # An L-stable step would damp a growing mode that it strides over.
            step /= max(step * slope.fastest_growth(), 1)
            implicit = step * slope.stiffness > _IMPLICIT_COST
        if not implicit:
            step /= max(step * slope.stiffness, 1)
        return to_stop / np.ceil(to_stop / step - 1e-9), implicit

    def _try(
        self, system: System, time: float, state: Array, slope: Slope, step: float, implicit: bool
    ) -> tuple[Array, float, Slope | None]:
        tableau = _IMPLICIT if implicit else _EXPLICIT
        solve = self._solver(slope, step) if implicit else None
        changes = np.zeros((4, len(state)))
        for index, row in enumerate(tableau.stages):
            if index:
                trial = state + row @ changes[:3]
                if not np.isfinite(trial).all():
                    return state, np.inf, None
                slope = system(time + row.sum() * step, trial)
            changes[index] = step * slope.rate
            if solve:
                carried = tableau.coupling[index] @ changes[:3]
                changes[index] = solve(changes[index] + carried) - carried
        error = float(self.weights @ abs((tableau.weights - tableau.embedded) @ changes))
        return (state + tableau.weights @ changes, error, None) if solve else (trial, error, slope)

    def _solver(self, slope: Slope, step: float) -> Callable[[Array], Array]:
        span = step * slope.stiffness
        if (
            self._solve is None
            or not 0.7 < span / self._solve_span < 1.15
            or self.steps > self._solve_step + _FACTOR_LIFE
        ):
            self._solve = slope.factorised(_GAMMA * step)
            self._solve_span, self._solve_step = span, self.steps
            self.factorisations += 1
        return self._solve
