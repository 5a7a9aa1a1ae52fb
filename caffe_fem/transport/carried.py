"""The one interface of all that the ice carries, and the motion that carries it."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from caffe_fem.geometry.variables import MeshVariables
from caffe_fem.meshing.reference import Mask
from caffe_fem.parameters.fields import Array
from caffe_fem.physics import effective_strain_rate
from caffe_fem.physics.algebra import symmetric
from caffe_fem.transport.advection import Advection, Faces
from caffe_fem.transport.points import Points
from caffe_fem.transport.scalars import DECAY_TIME, solve_scalar
from caffe_fem.transport.schedule import schedule_on

State = dict[str, Array]  # a row for each owned cell, so that the number of ranks does not matter
COLUMN = "column_"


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
    mirrors: Callable[[], Mask]  # the walls without drag; an upright one is a plane of symmetry
    time: float
    sliding_heat: Callable[[], Array | float] = float  # in MPa m^3/yr, as (cells, nodes)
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

    @cached_property
    def enters_sides(self) -> bool:
        """Whether more than a trace of the new ice does."""
        parts = np.array([self.advection.side_entry.sum(), self.advection.entry.sum()])
        through_sides, everywhere = self.faces.points.comm.allreduce(parts)
        return bool(through_sides > 1e-6 * everywhere)

    @cached_property
    def _order(self) -> NDArray:
        return schedule_on(self.faces, self.advection).order

    @cached_property
    def sinking(self) -> Any:
        """The vertical velocity alone, less the part that only follows the bed and the surface."""
        points, domain = self.faces.points, self.faces.points.domain
        at, velocity = (
            domain.variables(domain.cell.nodes),
            points.values(self.velocity, domain.cell.nodes),
        )
        top, bed = (
            points.interpolate(points.gradient(height)[:, :, 0, :-1], domain.cell.nodes)
            for height in (domain.surface, domain.bed)
        )
        slope = top + (at["depth"] / at["thickness"])[..., None] * (bed - top)
        rise = velocity[..., -1] - (velocity[..., :-1] * slope).sum(axis=-1)
        function = fem.Function(fem.functionspace(domain.mesh, ("DG", 2, (domain.dimension,))))
        space = function.function_space
        rise = rise @ domain.cell.shapes(space.element.interpolation_points).T
        if not self.step:  # ice that rises has no steady column, and counts as very old
            rise = np.minimum(rise, -1e-9)
        function.x.array.reshape(-1, domain.dimension)[space.dofmap.list[: points.owned], -1] = rise
        return function

    @cached_property
    def in_columns(self) -> "Motion":
        """The same strain, with the ice sinking straight down. Names in its state gain `COLUMN`."""
        twin, domain = copy(self), self.faces.points.domain
        closed = domain.side_facets | domain.bottom[: domain.owned_cells]
        twin.advection = self.faces.advection(self.sinking, closed, self.mesh_velocity)
        vars(twin).pop("_order", None)
        if self.step:
            twin.step = replace(self.step, start=of_column(self.step.start))
        return twin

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
        at_sides: Array | float | None = None,
        tolerance: float = 0.0,
    ) -> Array:
        """Solve dq/dt + v.grad q = source - decay q, for the q that the state holds as `name`.

        New ice has the value `entering`; or `at_sides`, if that is given and it crosses a side.
        """
        if step := self.step:
            source, decay = source + step.start[name] / step.length, decay + 1 / step.length
        return self.solve(source, decay + (not step) / DECAY_TIME, entering, at_sides, tolerance)

    def solve(
        self,
        source: Array | float,
        decay: Array | float,
        entering: float,
        at_sides: Array | float | None,
        tolerance: float,
    ) -> Array:
        """The same without dq/dt."""
        advection = self.advection
        load = advection.entry.sum(axis=2) * entering + advection.volumes * source
        if at_sides is not None:
            excess = np.broadcast_to(at_sides - entering, load.shape)
            load += np.einsum("cij,cj->ci", advection.side_entry, excess)
        operator = advection.with_decay(1 / np.broadcast_to(decay, load.shape)[:, None])
        return solve_scalar(self.faces, operator, load, tolerance, self._order)


def as_column(state: State) -> State:
    return {COLUMN + name: values for name, values in state.items()}


def of_column(state: State) -> State:
    return {n.removeprefix(COLUMN): values for n, values in state.items() if n.startswith(COLUMN)}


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

    def watched(self, years: float) -> Array | None:
        """What limits the time step of a run of this length, as (cells, points, any).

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
