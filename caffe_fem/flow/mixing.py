"""Chooses the Picard loop's next state: Anderson's mixture, with a way out of stalls."""

import numpy as np

from caffe_fem.parallel import Comm
from caffe_fem.parameters.fields import Array
from caffe_fem.transport.anderson import Anderson

_MEMORY = 30
_FIRST_PATIENCE = 5  # steps without progress
_RELAXING_STEPS = 8
_MOST_STRETCH = 2.5  # of a plain step, in cells that keep moving one way


class Mixer:
    """Anderson's method seeks the least residual, and so can hover where a solution almost exists.

    Plain steps move on from there. While taking them we find the cells that swing back and forth,
    and damp those from then on. States have a row for each cell. Collective.
    """

    def __init__(self, comm: Comm, weights: Array, share: float = 1.0) -> None:
        self._anderson = Anderson(comm, _MEMORY, weights)
        self._damping = np.full((len(weights), 1), share)
        self._best = np.inf
        self._stalled = 0
        self._patience = _FIRST_PATIENCE
        self._relaxing = 0
        self._last_residual = np.zeros_like(weights)

    def next(self, state: Array, image: Array, change: float) -> Array:
        residual = image - state
        if self._relaxing or change < 0.7 * self._best:
            self._best, self._stalled = change, 0
        else:
            self._stalled += 1
        if self._stalled == self._patience:
            # Plain steps circle round an unstable solution, which takes a long memory to find.
            self._patience *= 2
            self._anderson.forget()
            self._relaxing = _RELAXING_STEPS
        elif self._relaxing:
            swings = np.sum(residual * self._last_residual, axis=1, keepdims=True) < 0
            self._damping = np.clip(
                self._damping * np.where(swings, 0.5, 1.25), 0.03, _MOST_STRETCH
            )
        if not self._relaxing:
            return self._anderson.next(state, state + self._damping.clip(max=1) * residual)
        self._relaxing -= 1
        self._last_residual = residual
        return state + np.clip(self._damping * residual, -1.0, 1.0)
