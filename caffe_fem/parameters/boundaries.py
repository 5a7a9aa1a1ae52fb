"""What holds or moves the ice at its boundaries."""

from dataclasses import dataclass

from caffe_fem.parameters.fields import Field


@dataclass(frozen=True)
class Free:
    """No traction."""


@dataclass(frozen=True)
class NoSlip:
    """No motion."""


@dataclass(frozen=True, kw_only=True)
class Slip:
    """Ice enters at the normal speed `inflow`; the drag is friction x speed^(1/exponent)."""

    friction: Field = 0.0
    exponent: float = 1.0
    inflow: Field = 0.0


@dataclass(frozen=True)
class Velocity:
    """One field for each component."""

    value: tuple[Field, ...]


@dataclass(frozen=True, kw_only=True)
class Outflow:
    """A shallow-ice profile that carries `flux`, or else a share of the net inflow."""

    flux: float | None = None


@dataclass(frozen=True)
class Cryostatic:
    """The pressure of the ice column."""


@dataclass(frozen=True, kw_only=True)
class Ocean:
    """The pressure of sea water."""

    sea_level: float = 0.0
    water_density: float = 1028.0


Boundary = Free | NoSlip | Slip | Velocity | Outflow | Cryostatic | Ocean
