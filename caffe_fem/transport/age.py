"""The age of the ice, carried by the same operator as the fabric.

Towards a frozen bed it grows without bound, which a straight line in each cell cannot follow. So
the operator acts on its `youth`, 1 / (1 + age / scale), which falls to zero there.
"""

from dataclasses import replace

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.parameters.fields import Array
from caffe_fem.physics.ice_state import age_of, youth
from caffe_fem.transport.advection import Advection, Faces
from caffe_fem.transport.carried import Carried, Motion, State, as_column, of_column
from caffe_fem.transport.points import Points
from caffe_fem.transport.scalars import DECAY_TIME, solve_scalar, steady_integral

OLDEST = 1e9
_LONGEST_SCALE = 1e9
_MOST_ROUNDS = 12
_RECENT_PERIODS = 3
_BEND = 3e-3  # of the run's length


class Age(Carried):
    """Years since the ice entered."""

    name = "age"
    oldest: float | None = None  # that any ice can be, in a run in time

    def __init__(self, points: Points, from_columns: bool = False) -> None:
        super().__init__(points)
        self.column = Age(points) if from_columns else None  # of the ice that crosses the sides
        self.scale = _LONGEST_SCALE  # about the time in which the snow renews the ice

    def advance(self, motion: Motion) -> None:
        if self.column:
            self.column.advance(motion.in_columns)
        self.rescale(motion)
        if motion.step:
            self._refine(motion, self.values)
            return
        linear = _steady_age(motion.faces, motion.advection)
        self.values = linear
        if not self.points.domain.periodic:
            self._refine(motion, np.maximum(linear, 0.1 * linear.mean(axis=1, keepdims=True)))
            is_trapped = (linear > OLDEST).all(axis=1) & (self.values.max(axis=1) > OLDEST / 100)
            self.values[is_trapped] = 2 * OLDEST

    def rescale(self, motion: Motion) -> None:
        advection, domain = motion.advection, self.points.domain
        if self.column and motion.enters_sides:
            advection = motion.in_columns.advection
        sizes = np.array([advection.volumes.sum(), advection.entry.sum()])
        volume, renewal = domain.comm.allreduce(sizes)
        is_renewed = renewal * _LONGEST_SCALE > volume and not domain.periodic
        self.scale = volume / renewal if is_renewed else _LONGEST_SCALE

    def _refine(self, motion: Motion, guess: Array) -> None:
        """Newton's method for v.grad g = gain g - loss g^2, where g is the youth.

        That is d(age)/dt = 1, with the time step taken in the age itself.
        """
        points, scale, step = self.points, self.scale, motion.step
        gain, least = 0.0, youth(2 * OLDEST, scale)
        loss = np.full_like(guess, 1 / scale)
        if step:
            gain, start = 1 / step.length, np.maximum(step.start[self.name], -scale / 2)
            loss += gain / youth(start, scale)
            least = 0.75 * gain / loss
        at_sides = youth(self.column.values.clip(min=0), scale) if self.column else None
        found = youth(guess.clip(min=0), scale)
        for _ in range(_MOST_ROUNDS):
            about = np.maximum(found, least)
            found = motion.solve(loss * about**2, 2 * loss * about - gain, 1.0, at_sides, 1e-12)
            missed = np.maximum(found, least) - about
            if points.mean((missed / (about + 0.01)) ** 2) < 1e-7:
                break
        # New ice may overshoot to a slightly negative age, which the next step needs as it is.
        found = points.bounded(found, float(youth(2 * OLDEST, scale)), 2.0)
        self.values = scale * (1 / found - 1)

    def set(self, age: Array) -> None:
        if self.points.comm.allreduce((age < 0).any()):
            raise InputError("age: the values written into it fall below 0")
        self.values = np.minimum(age, 2 * OLDEST)

    def greatest(self) -> float:
        """Anywhere in the cells, whose corners reach beyond the points."""
        points, least = self.points, float(youth(2 * OLDEST, self.scale))
        found = youth(self.values.clip(min=0), self.scale)
        found = points.interpolate(found - 1, points.domain.cell.vertices) + 1
        youngest = max(points.comm.allreduce(float(found.min(initial=1)), op=min), least)
        return self.scale * (1 / youngest - 1)

    def state(self) -> State:
        own = {self.name: np.minimum(self.values, 2 * OLDEST)}
        return own | (as_column(self.column.state()) if self.column else {})

    def restore(self, state: State) -> None:
        super().restore(state)
        if self.column:
            self.column.restore(state | of_column(state))

    def watched(self, years: float) -> Array:
        return np.minimum(self.values, years)[..., None] / (_BEND * years)

    def outputs(self) -> State:
        """Never negative, and `inf` where no ice arrives from a boundary."""
        found = youth(self.values.clip(min=-self.scale / 2), self.scale)
        if self.oldest is not None:  # it overshoots where the new ice meets the old
            found = self.points.bounded(found, float(youth(self.oldest, self.scale)), 1.0)
        is_trapped = self.values.max(axis=1, keepdims=True) > OLDEST
        return {self.name: np.where(is_trapped, np.inf, age_of(found, self.scale))}

    def youth_at_nodes(self, scale: float) -> Array:
        found = youth(self.outputs()[self.name], scale)
        return self.points.interpolate(found, self.points.domain.cell.nodes)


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
