"""The one interface of all that the ice carries, and the motion that carries it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from caffe_fem.geometry.reference import Mask
from caffe_fem.geometry.variables import MeshVariables
from caffe_fem.parameters.fields import Array
from caffe_fem.physics import effective_strain_rate
from caffe_fem.physics.algebra import symmetric
from caffe_fem.transport.advection import Advection, Faces
from caffe_fem.transport.points import Points
from caffe_fem.transport.scalars import DECAY_TIME, solve_scalar

State = dict[str, Array]  # a row for each owned cell, so that the number of ranks does not matter


@dataclass(frozen=True)
class ImplicitStep:
    """Asks for (y - start) / length = dy/dt at `time`, for everything that the ice carries."""

    time: float
    length: float
    start: State


@dataclass(kw_only=True, eq=False)
class Motion:
    """One velocity, and what follows from it at the points. Each part is found when first read."""

    faces: Faces
    velocity: Any
    law: Callable[[Array], tuple[Array, Array]]  # from the strain rate to stress and viscosity
    temperature: Callable[[], Array]  # homologous
    sealed: Callable[[], Mask]  # the faces that admit no ice
    time: float
    step: ImplicitStep | None = None  # None asks for the steady state
    accuracy: float = 1e-6
    mesh_velocity: Any = None

    @cached_property
    def gradient(self) -> Array:
        return self.faces.points.velocity_gradient(self.velocity)

    @cached_property
    def strain_rate(self) -> Array:
        return symmetric(self.gradient)

    @cached_property
    def _response(self) -> tuple[Array, Array]:
        return self.law(self.strain_rate)

    @property
    def stress(self) -> Array:
        return self._response[0]

    @property
    def viscosity(self) -> Array:
        return self._response[1]

    @cached_property
    def advection(self) -> Advection:
        return self.faces.advection(self.velocity, self.sealed(), self.mesh_velocity)

    def variables(self) -> MeshVariables:
        """Those of any field, with `T` and `d`."""
        at = self.faces.points.domain.variables(self.faces.points.reference, self.time)
        at.update(T=self.temperature(), d=effective_strain_rate(self.strain_rate))
        return at

    def carry(
        self,
        name: str,
        source: Array | float,
        decay: Array | float = 0.0,
        entering: float = 0.0,
        tolerance: float = 0.0,
    ) -> Array:
        """Solve dq/dt + v.grad q = source - decay q, for the q that the state holds as `name`."""
        advection, step = self.advection, self.step
        load = advection.entry.sum(axis=2) * entering + advection.volumes * source
        if step:
            load += advection.volumes * step.start[name] / step.length
        rate = np.broadcast_to(decay + 1 / (step.length if step else DECAY_TIME), load.shape)
        return solve_scalar(self.faces, advection.with_decay(1 / rate[:, None]), load, tolerance)


class Carried:
    """Something that the ice carries. As it stands, one number at each point, which starts at 0.

    A subclass gives a `name` and `advance`, and overrides the rest if it must. All are collective.
    """

    name: str
    # A passive thing advances once the Picard loop has converged, and any other in its every step.
    is_passive = True
    is_settled = True  # false if the last `advance` fell short of its accuracy

    def __init__(self, points: Points) -> None:
        self.points = points
        self.values: Array = np.zeros((points.owned, points.count))

    def advance(self, motion: Motion) -> None:
        """Take on the steady state, or that after `motion.step`."""
        raise NotImplementedError

    def state(self) -> State:
        """What a checkpoint keeps, and what a time step starts from. It may be a view."""
        return {self.name: self.values}

    def restore(self, state: State) -> None:
        self.values = state.get(self.name, self.values)

    def outputs(self) -> State:
        """Values at the points, for cores and ParaView."""
        return {self.name: self.values}

    def watched(self, end: float) -> Array | None:
        """What limits the time step of a run that lasts until `end`, as (cells, points, any).

        A step may land 1 from the straight line through the last two, as a root mean square.
        """
        return None

    def feedback(self) -> Array | None:
        """What the velocity depends on, on the scale of ln E, as (cells, places, any).

        The Picard loop measures its change at the first places, which are the points.
        """
        return None

    def set_feedback(self, values: Array) -> None:
        """Take the loop's next guess."""
