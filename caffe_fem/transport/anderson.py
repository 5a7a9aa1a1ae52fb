"""Anderson acceleration of a fixed-point iteration whose state is spread over the ranks."""

import numpy as np
from mpi4py import MPI

from caffe_fem.parallel import Comm
from caffe_fem.parameters.fields import Array


class Anderson:
    """Mixes the last `memory` steps so that the weighted residual is least (Walker and Ni 2011)."""

    def __init__(self, comm: Comm, memory: int, weights: Array | float = 1.0) -> None:
        self._comm = comm
        self._memory = memory
        self._weights = weights
        self.forget()

    def forget(self) -> None:
        self._last: tuple[Array, Array] | None = None
        self._state_steps: list[Array] = []
        self._residual_steps: list[Array] = []
        self._gram = np.zeros((0, 0))

    def next(self, state: Array, image: Array) -> Array:
        """Return the next state to try, given that the iteration maps `state` to `image`."""
        residual = image - state
        if self._last is not None:
            self._remember(state - self._last[0], residual - self._last[1])
        self._last = (state.copy(), residual)
        proposal = image.copy()
        if not self._state_steps:
            return proposal
        sizes = np.sqrt(np.maximum(np.diag(self._gram), 1e-300))
        gram = self._gram / np.outer(sizes, sizes) + 1e-8 * np.eye(len(sizes))
        shares = np.linalg.solve(gram, self._products(residual) / sizes) / sizes
        for share, step, change in zip(
            shares, self._state_steps, self._residual_steps, strict=True
        ):
            proposal -= share * (step + change)
        return proposal

    def _remember(self, step: Array, change: Array) -> None:
        if len(self._state_steps) == self._memory:
            del self._state_steps[0], self._residual_steps[0]
            self._gram = self._gram[1:, 1:]
        self._state_steps.append(step)
        self._residual_steps.append(change)
        self._gram = np.pad(self._gram, (0, 1))
        self._gram[-1] = self._gram[:, -1] = self._products(change)

    def _products(self, vector: Array) -> Array:
        weighted = vector * self._weights
        products = np.array([np.vdot(change, weighted) for change in self._residual_steps])
        self._comm.Allreduce(MPI.IN_PLACE, products)
        return products
