"""The linearised equations as PETSc's Krylov method sees them."""

from typing import Any

import numpy as np

from caffe_fem.parameters.fields import Array
from caffe_fem.stokes.linear.matrices import Matrices
from caffe_fem.stokes.linear.preconditioners import Preconditioner


class ScaledSystem:
    """The context of a shell matrix, and of a shell preconditioner.

    Forces and fluxes have different units, so each equation is divided by the root of its
    diagonal. In a closed domain the pressure's mean, and its equation, are left out.
    """

    def __init__(self, matrices: Matrices, preconditioner: Preconditioner) -> None:
        self._matrices, self._preconditioner = matrices, preconditioner
        self._velocity, self._force = matrices.tangent.mat.createVecs()
        self._pressure, self._source = matrices.mass.mat.createVecs()
        self.split = self._velocity.getLocalSize()
        self.scale = np.ones(self.split + self._pressure.getLocalSize())
        self.volume_shares: Array | None = None

    def rescale(self) -> None:
        self._matrices.smoothed.getDiagonal(self._force)
        self._matrices.mass.mat.getDiagonal(self._source)
        self.scale = np.concatenate([self._force.array_r, self._source.array_r]) ** -0.5

    def weigh(self, residual: Array) -> None:
        if self.volume_shares is not None:
            sources = residual[self.split :]
            sources -= self.volume_shares * self._matrices.domain.comm.allreduce(sources.sum())
        residual *= self.scale

    def mult(self, _: Any, step: Any, residual: Any) -> None:
        gradient = self._matrices.gradient.mat
        self._velocity.array_w[:], self._pressure.array_w[:] = np.split(step.array_r, [self.split])
        self._matrices.tangent.mat.mult(self._velocity, self._force)
        gradient.multAdd(self._pressure, self._force, self._force)
        gradient.multTranspose(self._velocity, self._source)
        self.weigh(
            np.concatenate([self._force.array_r, self._source.array_r], out=residual.array_w)
        )

    def apply(self, _: Any, residual: Any, step: Any) -> None:
        self._preconditioner.apply(residual.array_r / self.scale, step.array_w)
        if self.volume_shares is not None:
            pressure = step.array[self.split :]
            pressure -= self._matrices.domain.comm.allreduce(self.volume_shares @ pressure)
