"""The units that tables and grids declare. Each is converted or refused, never ignored.

Symbols are read here, as libraries mistake those of glaciology: to UDUNITS `m/a` is a metre per
are, and pint has another year and cannot read `m s-1`. pint is asked for other spelt-out names.
"""

import re
import unicodedata
from dataclasses import dataclass
from functools import cache
from math import pi
from typing import Any

from caffe_fem.physics.flow_law import MELTING_POINT, YEAR

CELSIUS = "degrees Celsius"
WATER_DENSITY = 1000.0  # kg/m^3
WATER_EQUIVALENT = r"\b(?:[ls]?w\.? ?e\.?q?\b\.?|water[ -]?eq\w*\.?)"


@dataclass(frozen=True)
class _Quantity:
    size: float  # in SI units, and degrees of angle
    powers: tuple[float, ...] = (0, 0, 0, 0)  # of length, time, mass and angle

    def times(self, other: "_Quantity", power: float = 1) -> "_Quantity":
        powers = (round(a + power * b, 9) for a, b in zip(self.powers, other.powers, strict=True))
        return _Quantity(self.size * other.size**power, tuple(powers))


_LENGTH, _TIME, _MASS, _ANGLE = (1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 1, 0), (0, 0, 0, 1)
_PRESSURE, _POWER, _DENSITY = (-1, -2, 1, 0), (2, -3, 1, 0), (-3, 0, 1, 0)
_PER_AREA = (-2, 0, 1, 0)


def _by_name(*rows: tuple[tuple[int, ...], dict[str, float]]) -> dict[str, _Quantity]:
    return {
        name: _Quantity(size, powers)
        for powers, sizes in rows
        for names, size in sizes.items()
        for name in names.split()
    }


# These are known for units wherever they stand in a heading.
_USUAL = _by_name(
    (
        _LENGTH,
        {"m meter meters metre metres masl mbsl mbs": 1.0, "dm": 0.1, "cm": 0.01, "mm": 1e-3},
    ),
    (_LENGTH, {"km kilometer kilometers kilometre kilometres": 1e3, "mi mile miles": 1609.344}),
    (_LENGTH, {"millimeters millimetres": 1e-3, "centimeters centimetres": 0.01}),
    (_LENGTH, {"ft feet foot": 0.3048, "ftus": 1200 / 3937}),
    (_TIME, {"a y yr yrs year years": YEAR, "ka kyr kyrs": 1e3 * YEAR}),
    (_TIME, {"d day days": 86400.0, "s sec": 1.0}),
    (_PRESSURE, {"mpa": 1e6, "kpa": 1e3, "pa": 1.0, "bar": 1e5}),
    (_POWER, {"w": 1.0, "mw": 1e-3}),
    (_ANGLE, {"deg degree degrees grad": 1.0, "rad radian radians": 180 / pi, "gon": 0.9}),
    (_MASS, {"kg": 1.0}),
    (_DENSITY, {"we": WATER_DENSITY}),
    (_PER_AREA, {"mwe": WATER_DENSITY, "cmwe": WATER_DENSITY / 100, "mmwe": WATER_DENSITY / 1e3}),
    ((0, 0, 0, 0), {"% percent pct": 0.01}),
)
# These could as well be words or subscripts, so they count only where a unit must stand.
_RARER = _by_name(
    (_LENGTH, {"mie": 1.0, "in": 0.0254}),
    (_TIME, {"annum": YEAR, "ky kyear kyears kiloyear kiloyears": 1e3 * YEAR}),
    (_TIME, {"ma myr": 1e6 * YEAR, "mon month months": YEAR / 12, "h hr": 3600.0, "min": 60.0}),
    (_PRESSURE, {"hpa": 100.0, "gpa": 1e9}),
    (_MASS, {"g": 1e-3}),
    ((2, -2, 1, 0), {"j": 1.0}),
)
_TEMPERATURES = {"c": (1.0, 0.0), "k": (1.0, -MELTING_POINT), "f": (5 / 9, -160 / 9)}
_TEMPERATURE = re.compile(
    r"(?:deg(?:rees?)?|grad|o)?[ ._]{0,2}"
    r"(?:([ckf])|(c)el[sc]ius|(c)entigrade|(k)elvins?|(f)ahrenheit)"
)
_NONE = ("", "-", "1", "#", "none", "unitless", "dimensionless", "fraction", "unknown", "n/a")
# What lengths are measured from or made of, which changes no number.
_QUALIFIER = re.compile(
    r"\b([ab]\.? ?s\.? ?l|a?\.?m\.?s\.?l|b\.?s|i\.? ?e|(of )?ice([ -]eq\w*)?)\b\.?"
    r"|\b(wgs|egm|navd) ?\d+\b|(?<=m )(u\. ?m\.?|n\.?h?n\.?)$"
    r"|\b(above|below|from|relative)\b.*"
)
_RESPELT = {
    "_": " ",
    r"\b[ls]?w\.? ?e\.?(q\w*)?(?![a-z])\.?|(of )?(liquid )?water([ -]eq\w*\.?)?": "we ",
    r"(?<=m)weq\b": "we",
    r"\b(milli|centi|kilo) ": r"\1",
    r"\(?\binternational\b\)?": "",
    r"\b(u\.?s\.? )(survey )?(foot|feet|ft)\b|\b(foot|ft) us\b|\bus-ft\b": "ftus",
    r"\b(m?w)m2\b": r"\1/m2",
    _QUALIFIER.pattern: "",
    r"[{}$]|^1(?=\s*/)|\(\s*\)": "",
    r"\(([+-]?[\d.]+)\)": r"\1",
    r"\(\s*we\s*\)": " we ",
}
_TERM = re.compile(
    r"\s*(/|per\b)?\s*(?:([a-z%]+)|\(([^()]+)\))\s?(?:\^|\*\*)?([+-]?\d+(?:\.\d+)?)?\s*[*.]?"
)


def plain(text: str) -> str:
    """Lower case ASCII. A degree sign goes, however its code page has mangled it."""
    text = re.sub("[\u00c2\u00ba]", "", text).replace("\u03bb", "lambda").replace("\u00b7", " ")
    text = text.replace("\u03b8", "theta").replace("\u03c6", "phi")
    text = unicodedata.normalize("NFKD", text).replace("\u2212", "-")
    text = re.sub("\u03bc(?=[mW])", "u", text)  # or micrometres would pass for metres
    return text.encode("ascii", "ignore").decode().lower().strip()


def is_unit(text: str) -> bool:
    """Whether text that might be anything is one of the usual units."""
    unit = plain(text[:80])
    return text == "\u00b0" or bool(_parsed(unit, usual=True) or _TEMPERATURE.fullmatch(unit))


def is_plain_number(unit: str) -> bool:
    return plain(unit) in _NONE


def conversion(unit: str, wanted: str, density: float | None = None) -> tuple[float, float] | None:
    """The factor and the offset that give values in `wanted`; None if there are none.

    With the ice's `density`, a mass on an area, or a depth of water, becomes a depth of ice.
    """
    unit = plain(unit[:200])
    if unit in _NONE:
        return 1.0, 0.0
    if wanted == CELSIUS:
        scale = _TEMPERATURE.fullmatch(unit)
        return _TEMPERATURES[scale[scale.lastindex or 1]] if scale else None
    if not wanted and unit.isalpha() and not _parsed(unit, usual=True):
        return 1.0, 0.0  # a remark, as in "e1 [weighted]"
    target = _parsed(plain(wanted)) or _Quantity(1.0)
    # ma-1 leaves out the space; flux_mW_m2 and rate_m_yr leave out the slash.
    spaced = re.sub(r"(m|w|kg)(a|yr?|s|d|m)(?=\^?-\d)", r"\1 \2", unit)
    slashed = "/".join(unit.replace("_", " ").split()).replace("/we", " we")
    for given in filter(None, map(_parsed, (unit, spaced, slashed))):
        if density and target.powers[0] == 1 and given.powers[2] == 1:
            given = given.times(_Quantity(density, _DENSITY), -1)
        if given.powers == target.powers:
            return float(f"{given.size / target.size:.15g}"), 0.0
    return None


def _parsed(unit: str, usual: bool = False) -> _Quantity | None:
    for pattern, spelling in _RESPELT.items():
        unit = re.sub(pattern, spelling, unit).strip(" ,")
    product, position = _Quantity(1.0), 0
    while position < len(unit):
        term = _TERM.match(unit, position)
        if term is None or abs(power := float(term[4] or 1)) > 9:
            return None
        factor = _parsed(term[3], usual) if term[3] else _named(term[2], usual)
        if factor is None:
            return None
        try:
            product = product.times(factor, -power if term[1] else power)
        except ArithmeticError:
            return None
        position = term.end()
    return product if unit else None


def _named(name: str, usual: bool) -> _Quantity | None:
    if rate := re.fullmatch(r"([mck]m)p?(yr?|a|d|s)|(m)(?:p|(?=s))(yr?|d|s)", name):
        length, time = filter(None, rate.groups())  # run together, as in vx_mps and acc_cmyr
        return _USUAL[length].times(_USUAL[time], -1)
    if usual or name in _USUAL:
        return _USUAL.get(name)
    # A symbol's meaning hangs on its case, which headings do not keep.
    return _RARER.get(name) or (_from_pint(name) if len(name) > 3 else None)


@cache
def _from_pint(name: str) -> _Quantity | None:
    import pint

    try:
        quantity = _registry().Quantity(1.0, name).to_base_units()
    except (pint.PintError, ValueError):
        return None
    powers = dict(quantity.unit_items())
    known = tuple(powers.pop(base, 0) for base in ("meter", "second", "kilogram"))
    return None if powers else _Quantity(quantity.magnitude, (*known, 0))


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
