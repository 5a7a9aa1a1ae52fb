"""Column headings, and the units in them."""

import re
from dataclasses import dataclass

from caffe_fem.inputs.units import WATER_EQUIVALENT, conversion, is_unit, plain

_BRACKETED = re.compile(r"\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)")
# In round brackets, what is surely meant for a unit, even if it is none that we know.
_LIKE_A_UNIT = re.compile(
    r"[\d.]+ ?\w?m\b|10\^|.*/.*\b(a|yr|s)$|([kcm]?m|kg|g|[mu]?w)\b.*(/|\bper\b|-\d)"
    r"|[a-z]{2,4}\^?-[12]\b|(inch|fathom|yard)(e?s)?$"
    r"|.*(/|\bper\b) ?(year|annum|month|day|hour|second)s?$"
)


@dataclass(frozen=True)
class Heading:
    text: str  # as written
    name: str  # lower-case words, without the unit and whatever is in brackets
    unit: str  # "" if it has none

    @classmethod
    def of(cls, text: str) -> "Heading":
        spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[a-zXYZ])(?=km$)", " ", text[:200])
        name, unit = plain(spaced), ""
        for square, round_ in _BRACKETED.findall(name):
            if re.fullmatch(WATER_EQUIVALENT, square or round_):
                continue
            # Round brackets also hold remarks, as in "bed (radar)" and "depth (m, corrected)".
            candidates = [square or round_, (square or round_).split(",")[0]]
            found = next((part for part in candidates if is_unit(part)), "")
            if not found and (square or _LIKE_A_UNIT.match(round_)):
                found = square or round_
            unit = unit or found
        while _BRACKETED.search(name):
            name = _BRACKETED.sub(" ", name)
        if not unit:
            name, unit = _split_suffix(name)
        return cls(text, " ".join(re.findall("[a-z0-9]+", name)), unit.strip())

    def conversion(self, wanted: str) -> tuple[float, float] | None:
        return conversion(self.unit, wanted)


def _split_suffix(name: str) -> tuple[str, str]:
    """Take the unit off depth_m, "x in km", "T, K" and depth/m."""
    for gap in re.finditer(r"(?<=[a-z0-9])(?: in |_in_|[\s_,/.]+)", name):
        unit = name[gap.end() :].replace("_", " ").strip()
        start = name[: gap.start()]
        if re.search(r"[ _][\d.]+$", start) and unit != "%":  # a resolution, as in "bed 1 km"
            return name, ""
        # A lone letter is more often a subscript, as in z_s and q_w, but for a temperature's.
        lone = re.fullmatch(r"[a-ln-z]\d*", unit)
        if re.fullmatch(WATER_EQUIVALENT, unit):
            return name, ""
        if is_unit(unit) and (not lone or (unit in "ckf" and re.match(r"t\b|t_|.*temp", start))):
            return start, unit
    inner = re.search(r"(?<![a-z0-9])(km|cm|mm|ft|feet|rad|kelvin)(?![a-z])", name)
    return (name.replace(inner[0], " ", 1), inner[0]) if inner else (name, "")


def unit_named_in(lines: list[str]) -> str | None:
    """A unit other than ours that comments give, as in "x (km)" or "depths in feet"."""
    foreign = r"km|kilomet\w+|cm|mm|ft|feet|rad|radians?|kelvin|fahrenheit"
    found = re.search(rf"(?:[(\[_]|\bin |\bunits?:? )({foreign})\b", " ".join(lines), re.IGNORECASE)
    return found[1] if found else None
