import pytest

from caffe_fem.inputs.units import CELSIUS, conversion

YEAR = 31_556_926


@pytest.mark.parametrize(
    ("wanted", "expected", "spellings"),
    [
        ("m", 1, "meters|Metre|m a.s.l.|meters above sea level|m (ice equivalent)"),
        ("m", 1200 / 3937, "US survey foot|Foot_US|ftUS|us-ft"),
        ("m", 0.9144, "yards"),
        ("m", 1e-6, "micrometers"),
        ("m/yr", 1, "m/a|m a-1|m.y-1|meter/year|meters per year|ma^-1|m yr**-1|m a^(-1)|m_yr-1"),
        ("m/yr", YEAR, "m s-1|m/s|ms-1|mps|meter second-1"),
        ("m/yr", YEAR / 86_400, "m/d|m day-1"),
        ("m/yr", 1 / 900, "kg m-2 yr-1|kg/m2/a|kg/(m^2 yr)|mm w.e./yr|mmWE per year|mm/yr w.e."),
        ("m/yr", 1 / 900, "kg.m-2.year-1|mm (w.e.) a-1|mm water equivalent per year"),
        ("m/yr", 12 / 900, "mm w.e. per month"),
        ("m/yr", YEAR / 900, "kg m-2 s-1|kg m**-2 s**-1"),
        ("m/yr", 10 / 900, "g cm-2 a-1"),
        ("W/m^2", 1e-3, "mW m-2|mW/m²|mWm-2|milliwatts per meter2"),
        (CELSIUS, -272.15, "K|Kelvin|degK|degrees_K|degree Kelvin"),
        (CELSIUS, 1, "degC|degree_Celsius|degrees_C|°C|Celsius"),
        ("m/yr", None, "kg m-2|mmWE|yr/m|m|Gt/yr|µm/yr|m/yr/yr|1e-3 m/yr"),
        ("m", None, "K|degrees|m2|pixels|kg"),
    ],
)
def test_spellings(wanted, expected, spellings):
    for unit in spellings.split("|"):
        found = conversion(unit, wanted, density=900)
        assert (found and sum(found)) == pytest.approx(expected), unit


def test_mass_needs_a_density():
    assert conversion("kg m-2 a-1", "m/yr") is None
