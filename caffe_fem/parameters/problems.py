"""Whole problems: all that a parcel, a column or a flow run needs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from caffe_fem.parameters.boundaries import Boundary
from caffe_fem.parameters.fabric import FabricModel
from caffe_fem.parameters.fields import Array, Field, Variables
from caffe_fem.parameters.geometry import Geometry
from caffe_fem.parameters.ice import FlowLaw, Heat, Ice


@dataclass(frozen=True, kw_only=True)
class Stage:
    velocity_gradient: Array | Callable[[Variables], Array]  # dv_i/dx_j in 1/yr; it may read t
    duration: float

    def gradient_at(self, times: Array) -> Array:
        given = self.velocity_gradient
        found = given({"t": times}) if callable(given) else given
        return np.broadcast_to(found, (*times.shape, 3, 3))


@dataclass(frozen=True, kw_only=True)
class ParcelProblem:
    stages: tuple[Stage, ...]
    start: float = 0.0
    ice: Ice = field(default_factory=Ice)
    fabric: FabricModel = field(default_factory=FabricModel)

    @property
    def edges(self) -> Array:
        """The times at which the stages start, and the last one ends."""
        return self.start + np.cumsum([0.0, *(stage.duration for stage in self.stages)])


@dataclass(frozen=True, kw_only=True)
class ColumnProblem:
    thickness: float
    slope: float
    accumulation: float
    kink_depth_fraction: float = 2 / 3
    spreading: float = 1.0
    basal_melt: float = 0.0
    profile: Literal["kink", "lliboutry"] = "kink"
    lliboutry_exponent: float = 3.0
    firn_air: float = 0.0
    symmetry: Literal["none", "vertical"] = "none"
    branch: Literal["hard", "soft"] = "hard"
    ice: Ice = field(default_factory=Ice)
    fabric: FabricModel = field(default_factory=FabricModel)


@dataclass(frozen=True, kw_only=True)
class Time:
    start: float = 0.0
    end: float
    step: float | None = None  # None: automatic
    output_every: float | None = None  # None: a tenth of the length
    accumulation: Field | None = None  # m of ice / yr; None: the surface stays
    initial: Literal["given", "steady"] = "given"

    @property
    def length(self) -> float:
        return self.end - self.start

    @property
    def output_interval(self) -> float:
        return self.output_every or self.length / 10


@dataclass(frozen=True, kw_only=True)
class GivenVelocity:
    vx: Field  # at the surface
    vy: Field | None = None
    profile: Literal["plug", "shallow-ice"] = "plug"
    accumulation: Field | None = None  # None: whatever the flow carries off
    smoothing: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Solver:
    tolerance: float = 1e-4
    max_iterations: int = 200
    linear: Literal["auto", "direct", "iterative"] = "auto"
    petsc: Mapping[str, str | float | bool] = field(default_factory=dict)
    checkpoint_every: float = 60.0  # seconds of wall time
    wall_time: float | None = None  # seconds, within which `run` stops with a checkpoint


@dataclass(frozen=True, kw_only=True)
class FlowProblem:
    geometry: Geometry | None = None  # None: a script brings its own mesh
    boundaries: Mapping[str, Boundary] = field(default_factory=dict)  # only those that were named
    ice: Ice = field(default_factory=Ice)
    fabric: FabricModel = field(default_factory=FabricModel)
    heat: Heat | None = None
    time: Time | None = None
    solver: Solver = field(default_factory=Solver)
    law: FlowLaw | None = None  # None: CAFFE's
    velocity: GivenVelocity | None = None  # None: solve for it
