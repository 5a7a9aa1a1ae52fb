"""Steps in time: the two-step backward difference formula, with a step chosen from its error.

Each step is one implicit solve from a blend of the last two states, for all that the ice carries.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from caffe_fem.parameters.fields import Array
from caffe_fem.transport.carried import Carried, ImplicitStep, State

_MOST_GROWTH = 2.0  # the formula is stable up to 1 + sqrt(2)
_MOST_RETRIES = 8


class Stepped(Protocol):
    def state(self) -> State: ...

    def expect(self, guess: State, time: float) -> None:
        """Start from the straight line through the last two states."""

    def admits(self, start: State) -> bool:
        """Whether a step may start from this blend."""

    def attempt(self, step: ImplicitStep) -> float:
        """Take it; return its distance from the guess, in tolerances, or inf if it failed."""


@dataclass
class Clock:
    time: float = 0.0
    last_step: float = 0.0
    next_step: float = 0.0
    steps: int = 0
    rejected: int = 0


@dataclass
class History:
    """`now` and `before` are accepted states, whatever the system is in the middle of."""

    clock: Clock
    now: State
    before: State = field(default_factory=dict)

    def advance(self, system: Stepped, target: float, longest: float, is_fixed: bool) -> bool:
        """Take one step towards `target`. If none converges, stay and return False."""
        clock = self.clock
        for _ in range(1 if is_fixed else _MOST_RETRIES):
            wanted = longest if is_fixed else min(clock.next_step, longest)
            if clock.last_step:
                wanted = min(wanted, _MOST_GROWTH * clock.last_step)
            elif is_fixed:  # the first step is only of first order
                wanted /= 4
            count = max(math.ceil((target - clock.time) / wanted - 1e-9), 1)
            length = (target - clock.time) / count
            time = target if count == 1 else clock.time + length
            error = self._attempt(system, time, length)
            if error < (math.inf if is_fixed else 4):
                self.before, self.now = self.now, copied(system.state())
                clock.time, clock.last_step, clock.steps = time, length, clock.steps + 1
                clock.next_step = length * min(_MOST_GROWTH, 0.9 / max(error, 1e-6) ** 0.5)
                return True
            clock.next_step = length * (max(0.2, 0.8 / error**0.5) if error < math.inf else 0.25)
            clock.rejected += 1
        return False

    def _attempt(self, system: Stepped, time: float, length: float) -> float:
        ratio = length / self.clock.last_step if self.clock.last_step else 0.0
        system.expect(self._extrapolated(ratio), time)
        start = self._extrapolated(ratio**2 / (1 + 2 * ratio))
        step = ImplicitStep(time, length * (1 + ratio) / (1 + 2 * ratio), start)
        if not system.admits(start):
            step = ImplicitStep(time, length, self.now)  # backward Euler
        error = system.attempt(step)
        return error if ratio or error == math.inf else 0.0  # one state gives no line to miss

    def _extrapolated(self, share: float) -> State:
        before = self.before or self.now
        found = {name: now - before[name] for name, now in self.now.items()}
        for name, values in found.items():  # in place, as the fabric is large
            values *= share
            values += self.now[name]
        return found


def copied(state: State) -> State:
    return {name: values.copy() for name, values in state.items()}


def watched(things: Iterable[Carried], years: float) -> dict[Carried, Array]:
    return {thing: values for thing in things if (values := thing.watched(years)) is not None}


def step_error(expected: dict[Carried, Array], years: float) -> float:
    """How far the things now are from what was `watched`, in tolerances. Collective."""
    return max(
        thing.points.mean(np.max((found - expected[thing]) ** 2, axis=-1)) ** 0.5
        for thing, found in watched(expected, years).items()
    )
