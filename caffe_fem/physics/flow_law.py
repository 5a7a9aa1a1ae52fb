"""Glen's law in its inverse form, with the rate factor of Greve, Placidi and Seddik (2009)."""

from caffe_fem.physics.algebra import Scalar, Tensor, exp, inner, minimum, scaled, where_above

YEAR = 31_556_926.0  # s
GAS_CONSTANT = 8.314  # J / (mol K)
MELTING_POINT = 273.15  # K
CLAUSIUS_CLAPEYRON = 0.098  # K / MPa
STRAIN_RATE_FLOOR = 1e-10  # 1/yr; keeps the viscosity finite in ice at rest


def homologous_temperature(temperature: Scalar, pressure: Scalar) -> Scalar:
    """Temperature relative to the pressure melting point, in degrees Celsius; at most 0."""
    return minimum(temperature + CLAUSIUS_CLAPEYRON * pressure, 0.0)


def rate_factor(temperature: Scalar) -> Scalar:
    """The Arrhenius rate factor for n = 3, in MPa^-3 / yr, at a homologous temperature."""
    energy_scale = GAS_CONSTANT * (minimum(temperature, 0.0) + MELTING_POINT)
    cold = 3.985e-13 * exp(-60e3 / energy_scale)
    warm = 1.916e3 * exp(-139e3 / energy_scale)
    return 1e18 * YEAR * where_above(temperature, -10.0, warm, cold)


def effective_strain_rate(strain_rate: Tensor, floor: Scalar = 0.0) -> Scalar:
    """d = sqrt(D:D/2 + floor^2). Of a stress deviator, this gives the effective stress."""
    return (inner(strain_rate, strain_rate) / 2 + floor**2) ** 0.5


def viscosity(
    strain_rate: Tensor,
    rate_factor: Scalar,
    enhancement: Scalar = 1.0,
    exponent: Scalar = 3.0,
    floor: Scalar = STRAIN_RATE_FLOOR,
) -> Scalar:
    """eta = (E A)^(-1/n) d^(1/n - 1) / 2, in MPa yr."""
    rate = effective_strain_rate(strain_rate, floor)
    return (enhancement * rate_factor) ** (-1 / exponent) * rate ** (1 / exponent - 1) / 2


def stress(
    strain_rate: Tensor,
    rate_factor: Scalar,
    enhancement: Scalar = 1.0,
    exponent: Scalar = 3.0,
    floor: Scalar = STRAIN_RATE_FLOOR,
) -> Tensor:
    """The stress deviator S = 2 eta D, in MPa."""
    return scaled(
        2 * viscosity(strain_rate, rate_factor, enhancement, exponent, floor), strain_rate
    )
