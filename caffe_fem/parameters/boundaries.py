"""What holds or moves the ice at its boundaries. The solver sees only constraints and tractions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from caffe_fem.parameters.fields import Array, Field, Variables
from caffe_fem.parameters.ice import Ice

DragLaw = Callable[[Any], Any]  # from the sliding velocity to the drag along it, both in UFL


@dataclass(frozen=True, kw_only=True)
class Constraint:
    """Fixes the speed across a boundary, and also the speed along it if the ice `sticks`."""

    inflow: Field = 0.0
    velocity: tuple[Field, ...] | None = None  # in place of `inflow`
    sticks: bool = False
    # Scales `inflow`, which is then only a profile, to an outward flux or a share of the inflow.
    flux: float | Literal["share"] | None = None
    adapts: bool = False  # on a side, that profile gives way to the one of the ice there


@dataclass(frozen=True, kw_only=True)
class Traction:
    """The stresses in MPa on a boundary, which act in the directions that no constraint fixes."""

    pressure: Field = 0.0
    cryostatic: bool = False  # the weight of the ice column adds to `pressure`
    shear: bool = False  # a side also bears the shear stress that the surface's slope makes
    friction: Field = 0.0  # the drag is friction x speed^(1/exponent)
    exponent: float = 1.0
    drag: DragLaw | None = None  # in place of `friction`


class Boundary:
    """A type of boundary overrides one of these, or both. `tilt` is that of the x axis."""

    def constraint(self, ice: Ice) -> Constraint | None:
        return None

    def traction(self, ice: Ice, tilt: float) -> Traction:
        return Traction()


@dataclass(frozen=True)
class Free(Boundary):
    """No traction."""


@dataclass(frozen=True)
class NoSlip(Boundary):
    """No motion."""

    def constraint(self, ice: Ice) -> Constraint:
        return Constraint(sticks=True)


@dataclass(frozen=True, kw_only=True)
class Slip(Boundary):
    """Ice enters at the normal speed `inflow`; the drag is friction x speed^(1/exponent).

    Or it is `drag(velocity)`: a UFL vector in MPa, which points the way that the ice slides.
    """

    friction: Field = 0.0
    exponent: float = 1.0
    inflow: Field = 0.0
    drag: DragLaw | None = None

    def constraint(self, ice: Ice) -> Constraint:
        return Constraint(inflow=self.inflow)

    def traction(self, ice: Ice, tilt: float) -> Traction:
        return Traction(friction=self.friction, exponent=self.exponent, drag=self.drag)


@dataclass(frozen=True)
class Velocity(Boundary):
    """One field for each component."""

    value: tuple[Field, ...]

    def constraint(self, ice: Ice) -> Constraint:
        return Constraint(velocity=self.value, sticks=True)


@dataclass(frozen=True, kw_only=True)
class Outflow(Boundary):
    """Carries `flux`, or else the snow that drains to it, as the ice beside it would."""

    flux: float | None = None

    def constraint(self, ice: Ice) -> Constraint:
        return Constraint(
            inflow=lambda at: (at["depth"] / at["thickness"]) ** (ice.exponent + 1) - 1,
            flux="share" if self.flux is None else self.flux,
            adapts=True,
        )


@dataclass(frozen=True, kw_only=True)
class Cryostatic(Boundary):
    """The stress of a slab that goes on: the pressure of the ice column, and its `shear`."""

    shear: bool = True

    def traction(self, ice: Ice, tilt: float) -> Traction:
        return Traction(cryostatic=True, shear=self.shear)


@dataclass(frozen=True, kw_only=True)
class Ocean(Boundary):
    """The pressure of sea water."""

    sea_level: float = 0.0
    water_density: float = 1028.0

    def traction(self, ice: Ice, tilt: float) -> Traction:
        def pressure(at: Variables) -> Array:
            height = at["z"] * np.cos(np.radians(tilt)) - at["x"] * np.sin(np.radians(tilt))
            return self.water_density * ice.gravity * 1e-6 * np.maximum(self.sea_level - height, 0)

        return Traction(pressure=pressure)
