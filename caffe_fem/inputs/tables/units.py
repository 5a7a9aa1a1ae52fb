"""Column headings, and the units in them. A unit is converted or refused, never ignored."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from math import pi

from caffe_fem.physics.flow_law import MELTING_POINT, YEAR

CELSIUS = "degrees Celsius"

_ATOMS = {
    name: (size, dimension)
    for dimension, sizes in {
        "length": {
            "m meter meters metre metres masl mbs": 1.0,
            "km kilometer kilometers kilometre kilometres": 1e3,
            "dm": 0.1,
            "cm": 0.01,
            "mm": 1e-3,
            "ft feet foot": 0.3048,
            "mi mile miles": 1609.344,
        },
        "time": {
            "a y yr yrs year years": 1.0,
            "ka kyr": 1e3,
            "d day days": 86400 / YEAR,
            "s sec": 1 / YEAR,
        },
        "pressure": {"mpa": 1.0, "kpa": 1e-3, "pa": 1e-6, "bar": 0.1},
        "power": {"w": 1.0, "mw": 1e-3},
        "angle": {"deg degree degrees grad": 1.0, "rad radian radians": 180 / pi, "gon": 0.9},
        "mass": {"kg": 1.0},
        "water": {"we mwe mmwe": 1.0},
        "": {"% percent pct": 0.01},
    }.items()
    for names, size in sizes.items()
    for name in names.split()
}
_TEMPERATURES = {"c": (1.0, 0.0), "k": (1.0, -MELTING_POINT), "f": (5 / 9, -160 / 9)}
_TEMPERATURE = re.compile(r"(?:deg(?:rees?)?|grad|o)? ?(?:([ckf])|(c)elsius|(k)elvin|(f)ahrenheit)")
_PURE_NUMBER = ("", "-", "1", "#", "none", "unitless", "dimensionless", "fraction")
# What lengths are measured from or made of, which changes no number.
_QUALIFIER = re.compile(
    r"\b(a\.? ?s\.? ?l|a\.?m\.?s\.?l|b\.?s|i\.? ?e|(of )?ice( eq\w*)?|wgs ?84)\b\.?"
    r"|\b(above|below|from|relative)\b.*"
)
_TERM = re.compile(r"\s*(/|per\b)?\s*([a-z%]+)\s?(?:\^|\*\*)?([+-]?\d+(?:\.\d+)?)?\s*[*.]?")
_BRACKETED = re.compile(r"\[([^\[\]]*)\]|\(([^()]*)\)")


def _plain(text: str) -> str:
    """Lower case ASCII. A degree sign goes, however its code page has mangled it."""
    text = re.sub("[\u00c2\u00ba]", "", text).replace("\u03bb", "lambda").replace("\u00b7", " ")
    text = text.replace("\u03b8", "theta").replace("\u03c6", "phi")
    text = unicodedata.normalize("NFKD", text).replace("\u2212", "-")
    return text.encode("ascii", "ignore").decode().lower().strip()


def _parsed(unit: str) -> tuple[float, dict[str, float]] | None:
    """A unit's size in the project's units, and the powers of its dimensions."""
    unit = _QUALIFIER.sub("", re.sub(r"\bw\.? ?e(q\w*)?\b\.?|water eq\w*", "we", unit)).strip(" ,")
    unit = re.sub(r"[{}$]|^1(?=\s*/)", "", unit)
    size, powers, position = 1.0, Counter[str](), 0
    while position < len(unit):
        term = _TERM.match(unit, position)
        if term is None or term[2] not in _ATOMS or abs(power := float(term[3] or 1)) > 9:
            return None
        power *= -1 if term[1] else 1
        size *= _ATOMS[term[2]][0] ** power
        powers[_ATOMS[term[2]][1]] += power  # type: ignore[assignment]
        position = term.end()
    return (size, {name: p for name, p in powers.items() if name and p}) if unit else None


def is_unit(text: str) -> bool:
    plain = _plain(text[:80])
    return text == "\u00b0" or bool(_parsed(plain) or _TEMPERATURE.fullmatch(plain))


@dataclass(frozen=True)
class Heading:
    text: str  # as written
    name: str  # lower-case words, without the unit and whatever is in brackets
    unit: str  # "" if it has none

    @classmethod
    def of(cls, text: str) -> "Heading":
        spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[a-zXYZ])(?=km$)", " ", text[:200])
        plain, unit = _plain(spaced), ""
        for square, round_ in _BRACKETED.findall(plain):
            # Round brackets also hold remarks, as in "bed (radar)" and "depth (m, corrected)".
            candidates = [square or round_, (square or round_).split(",")[0]]
            found = next((part for part in candidates if is_unit(part)), "")
            if not found and (square or re.match(r"[\d.]+ ?\w?m\b|10\^|.*/.*\b(a|yr|s)$", round_)):
                found = square or round_
            unit = unit or found
        name = plain
        while _BRACKETED.search(name):
            name = _BRACKETED.sub(" ", name)
        if not unit:
            name, unit = _split_suffix(name)
        return cls(text, " ".join(re.findall("[a-z0-9]+", name)), unit.strip())

    def conversion(self, wanted: str) -> tuple[float, float] | None:
        """The factor and the offset that give values in `wanted`; None if there are none."""
        if self.unit in _PURE_NUMBER:
            return 1.0, 0.0
        if wanted == CELSIUS:
            scale = _TEMPERATURE.fullmatch(self.unit)
            return _TEMPERATURES[scale[scale.lastindex or 1]] if scale else None
        given, target = _parsed(self.unit), _parsed(_plain(wanted)) or (1.0, {})
        if not given and not wanted and self.unit.isalpha():  # a remark, as in "e1 [weighted]"
            return 1.0, 0.0
        if given and given[1] != target[1]:  # flux_mW_m2 and rate_m_yr leave out the slash
            given = _parsed("/".join(self.unit.split()))
        return (given[0] / target[0], 0.0) if given and given[1] == target[1] else None


def _split_suffix(name: str) -> tuple[str, str]:
    """Take the unit off depth_m, "x in km", "T, K" and depth/m."""
    for gap in re.finditer(r"(?<=[a-z0-9])(?: in |_in_|[\s_,/.]+)", name):
        unit = name[gap.end() :].replace("_", " ").strip()
        start = name[: gap.start()]
        if re.search(r"[ _][\d.]+$", start) and unit != "%":  # a resolution, as in "bed 1 km"
            return name, ""
        # A lone letter is more often a subscript, as in z_s and q_w, but for a temperature's.
        lone = re.fullmatch(r"[a-ln-z]\d*", unit)
        if is_unit(unit) and (not lone or (unit in "ckf" and re.match(r"t\b|t_|.*temp", start))):
            return start, unit
    inner = re.search(r"(?<![a-z0-9])(km|cm|mm|ft|feet|rad|kelvin)(?![a-z])", name)
    return (name.replace(inner[0], " ", 1), inner[0]) if inner else (name, "")


def unit_named_in(lines: list[str]) -> str | None:
    """A unit other than ours that comments give, as in "x (km)" or "depths in feet"."""
    foreign = r"km|kilomet\w+|cm|mm|ft|feet|rad|radians?|kelvin|fahrenheit"
    found = re.search(rf"(?:[(\[_]|\bin |\bunits?:? )({foreign})\b", " ".join(lines), re.IGNORECASE)
    return found[1] if found else None
