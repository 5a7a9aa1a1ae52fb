"""The CAFFE flow law. Every function takes NumPy arrays or UFL expressions alike.

Units are metres, years, MPa and degrees Celsius. Tensors are 3 x 3, or 2 x 2 for plane flow in
x and z; a NumPy tensor may have any leading axes.
"""

from caffe_fem.physics.anisotropy import crystal_deformability, deformability, enhancement
from caffe_fem.physics.flow_law import (
    effective_strain_rate,
    homologous_temperature,
    rate_factor,
    stress,
    viscosity,
)

__all__ = [
    "crystal_deformability",
    "deformability",
    "effective_strain_rate",
    "enhancement",
    "homologous_temperature",
    "rate_factor",
    "stress",
    "viscosity",
]
