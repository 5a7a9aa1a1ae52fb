"""The age of the ice, carried by the same operator as the fabric."""

from dataclasses import replace

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.parameters.fields import Array
from caffe_fem.transport.advection import Advection, Faces
from caffe_fem.transport.carried import Carried, Motion, State
from caffe_fem.transport.scalars import DECAY_TIME, solve_scalar, steady_integral

OLDEST = 1e9
_RECENT_PERIODS = 3
_BEND = 1e-3  # of the run's length


class Age(Carried):
    """Years since the ice entered."""

    name = "age"
    oldest: float | None = None  # that any ice can be, in a run in time

    def advance(self, motion: Motion) -> None:
        if motion.step:
            self.values = motion.carry(self.name, source=1.0, tolerance=1e-6)
        else:
            self.values = _steady_age(motion.faces, motion.advection)

    def set(self, age: Array) -> None:
        if self.points.comm.allreduce((age < 0).any()):
            raise InputError("age: the values written into it fall below 0")
        self.values = np.minimum(age, 2 * OLDEST)

    def state(self) -> State:
        return {self.name: np.minimum(self.values, 2 * OLDEST)}

    def watched(self, end: float) -> Array:
        return np.minimum(self.values, end)[..., None] / (_BEND * end)

    def outputs(self) -> State:
        """Never negative, and `inf` where no ice arrives from a boundary."""
        age = self.values
        if self.oldest is not None:  # it overshoots where the new ice meets the old
            age = self.points.bounded(age, 0.0, self.oldest)
        is_trapped = age.max(axis=1, keepdims=True) > OLDEST
        return {self.name: np.where(is_trapped, np.inf, np.maximum(age, 0))}


def _steady_age(faces: Faces, advection: Advection) -> Array:
    age, weights = steady_integral(faces, advection, 1.0), faces.points.weights
    # Beside trapped ice the age is too steep for the mesh, and can swing below zero.
    trapped = (age.max(axis=1) > OLDEST) | (age @ weights < 0)
    if faces.halo.comm.allreduce(int(advection.seams.any())):
        # Numerical mixing slowly renews ice on closed streamlines, and ages the ice beside it.
        # That shows as a wide spread of ages at one place, where there should be but one.
        mean_square = steady_integral(faces, advection, 2 * age) @ weights
        mixed = trapped | (mean_square > 1.4 * (age**2 @ weights))
        share, age_times_share = _recent_arrivals(faces, advection)
        trapped = mixed & (share.min(axis=1) < 0.5)
        age[mixed] = (age_times_share / np.maximum(share, 0.5))[mixed]
    age[trapped] = 2 * OLDEST
    return -DECAY_TIME * np.log1p(-age / DECAY_TIME)


def _recent_arrivals(faces: Faces, advection: Advection) -> tuple[Array, Array]:
    """The share of the ice that entered within the last few periods, and its age times that."""
    across_seams = advection.upwind * advection.seams[..., None, None]
    one_period = replace(advection, upwind=advection.upwind - across_seams)

    def carried(source: Array, last: Array) -> Array:
        upstream = faces.halo.extended(last)[advection.neighbours]
        source = source + np.einsum("cfij,cfj->ci", across_seams, upstream)
        return solve_scalar(faces, one_period.with_decay(DECAY_TIME), source)

    share, age = np.zeros((2, *advection.volumes.shape))
    for _ in range(_RECENT_PERIODS):
        share = carried(advection.entry.sum(axis=2), share)
        age = carried(advection.volumes * share, age)
    return share, age
