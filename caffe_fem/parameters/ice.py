"""The ice's flow law and heat balance."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from caffe_fem.parameters.fields import Field

# From the strain rate, the rate factor and the fabric to the stress deviator, all in UFL.
FlowLaw = Callable[[Any, Any, Any], Any]


@dataclass(frozen=True, kw_only=True)
class Ice:
    """The `[ice]` table, in metres, years, MPa and degrees Celsius."""

    temperature: Field = -20.0
    temperature_is_homologous: bool = False
    rate_factor: Field | None = None  # None: the Arrhenius law
    exponent: float = 3.0
    density: float = 910.0
    gravity: float = 9.81
    enhancement_base: Field = 1.0
    enhancement_max: float = 10.0
    enhancement_min: float = 0.1
    stress_smoothing: float | None = None  # None: 0.05 of the mean thickness, under CAFFE
    flow_law: Literal["caffe", "caffe-tensor", "orthotropic"] = "caffe"

    @property
    def weight(self) -> float:
        """Density times gravity, in MPa/m."""
        return self.density * self.gravity * 1e-6


@dataclass(frozen=True, kw_only=True)
class Heat:
    """The `[heat]` table, in degrees Celsius and SI units."""

    surface_temperature: Field
    geothermal_flux: Field = 0.05
    conductivity: float | Literal["ice"] = 2.1
    heat_capacity: float | Literal["ice"] = 2009.0
    strain_heating: bool = True
    frictional_heating: bool | None = None  # None: true, with a note where it matters
    basal_melt: bool = False
