"""What the values in a file stand for, and in which unit a run takes them."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.inputs.request import Request
from caffe_fem.inputs.tables.units import Heading
from caffe_fem.inputs.units import (
    CELSIUS,
    WATER_EQUIVALENT,
    conversion,
    is_plain_number,
    is_unit,
    plain,
)
from caffe_fem.messages import note, quoted
from caffe_fem.parameters.fields import Array

_TEMPERATURE = r"t|temp\w*( \w+)*|\w+ temp\w*"
# The usual headings, variables and CF standard names of a key's values.
USUAL_NAMES = {
    "temperature": _TEMPERATURE,
    "surface_temperature": rf"{_TEMPERATURE}|ts|tskin",
    "bed": r"bed\w*( (?!thick)\w+)?|base|z ?b|topg",
    "surface": r"surf\w*( \w+)?|z ?s|usurf|usrf|orog",
    "thickness": r"((land|glacier|total|mean|radar|measured) )?"
    r"((ice ?)?(thick(ness)?|thk|thck)|ice depth|lithk|(eis)?(dicke|machtigkeit)|epaisseur)"
    r"( \w+)?",
    "accumulation": r"acc\w*( rate)?|smb",
    "geothermal_flux": r"geothermal( heat)? fl\w+|ghf|bheatflx",
    "vx": r"v ?x|u",
    "vy": r"v ?y|v",
}
HEIGHTS = ("bed", "surface", "thickness")
_UPWARD = ("bed", "surface", "geothermal_flux", "vz")
_UNITS = ("m", "m/yr", "1/yr", "yr", "m^2/yr", "MPa", "MPa^-3/yr", "W/m^2", "kg/m^3", "degrees")
_DIFFERENCE = r"anom|delta|change|diff|offset|\bd ?t\b"
# What is said about a quantity, and is not the quantity.
_DERIVED = r"\b(err\w*|unc\w*|std\w*|sd|sigma|change|source|count|mask|slope|flag|quality)\b"
_THICKNESS = r"thick|\bthc?k\b|\bice ?depth|\bh ice\b|\bhice\b"
_ELEVATION = r"\b(bed|base|surf|topo|dem\b|dtm\b)|elev|altitude"
_DEPTH = r"(bed\w* )?depth( (to|of) (the )?bed\w*)?"
_BELOW_SEA = r"below (the )?(mean )?(sea|geoid)|\bm?b\.? ?s\.? ?l\b|positive down"


def _words(label: str) -> str:
    """Without the name of a product, which would pass for a bed."""
    return re.sub(r"\bbed ?(map|machine) ?\d?\b", "", Heading.of(label).name).strip()


def is_named(quantity: str, labels: Iterable[str]) -> bool:
    pattern = USUAL_NAMES.get(quantity, re.escape(Heading.of(quantity).name))
    names = (_words(label) or Heading.of(label).name for label in labels)
    return bool(quantity) and any(
        re.fullmatch(pattern, name) and not re.search(_DERIVED, name) for name in names
    )


def is_another_height(request: Request, labels: Sequence[str]) -> bool:
    """Whether a key for a bed, a surface or a thickness is offered one of the other two."""
    found = {height for height in HEIGHTS if is_named(height, labels)}
    own = {request.quantity, "thickness" if request.is_over_flat_bed else ""}
    return request.quantity in HEIGHTS and bool(found) and not own & found


def _is_thickness(labels: Sequence[str]) -> bool:
    words = " ".join(map(_words, labels))
    is_mentioned = re.search(_THICKNESS, words) and not re.search(_ELEVATION, words)
    return is_named("thickness", labels) or bool(is_mentioned)


def refuse_thickness(request: Request, what: str, labels: Sequence[str]) -> None:
    """By what the file calls its values, or else by its own name."""
    if request.quantity not in ("bed", "surface") or request.is_over_flat_bed:
        return
    cure = "give it as geometry.thickness, beside either geometry.surface or geometry.bed"
    if _is_thickness(labels):
        raise InputError(f"{request.path}: {what} is a thickness, not a {request.quantity}; {cure}")
    is_chosen = request.options.variable or request.options.column
    if not (is_chosen or is_named(request.quantity, labels)) and _is_thickness([request.path.stem]):
        raise InputError(
            f"{request.path} is named like a thickness; {cure}. If it is a {request.quantity} "
            "after all, choose its `column` or `variable`, by name or number"
        )


def unit_in_labels(request: Request, labels: Sequence[str]) -> str:
    """As in the name bed_ft. A description may end in any word, so the unit has to fit."""
    for unit in filter(is_unit, (Heading.of(label).unit for label in labels)):
        wanted = _unit_for(unit, request.density) if request.unit is None else request.unit
        if conversion(unit, wanted, request.density):
            return unit
    return ""


def in_run_terms(
    request: Request,
    what: str,
    values: Array,
    unit: str,
    labels: Sequence[str],
    is_downward: bool = False,
) -> Array:
    """From the unit and the direction that a file declares for `what`, to the run's."""
    described = plain(" ".join([*labels, unit]).replace("_", " "))
    values = _converted(
        request, what, values, request.options.unit or _of_water(request, unit, described)
    )
    if request.quantity in ("bed", "surface") and not is_downward and np.nanmedian(values) > 0:
        is_downward = bool(re.search(_BELOW_SEA, described))
        if not is_downward and labels and re.fullmatch(_DEPTH, _words(labels[0])):
            raise InputError(
                f"{request.path}: {what} is a depth, not a height. If it is below the surface, "
                "give it as geometry.thickness; if below the sea, name the file under [tables], "
                f'and write {request.quantity} = "-NAME"'
            )
    is_height = not request.quantity and conversion(unit, "m")
    if is_downward and (request.quantity in _UPWARD or is_height):
        note(f"{request.source}: {what} is positive downward, so its sign is changed")
        return 0.0 - values
    return values


def _of_water(request: Request, unit: str, described: str) -> str:
    """Water equivalent may be stated beside the unit, as by CF's names with `lwe`."""
    is_water = re.search(WATER_EQUIVALENT, described) and not re.search(r"\bice[ -]eq", described)
    if not is_water or request.quantity not in ("accumulation", "basal_melt", "inflow", ""):
        return unit
    length = (request.unit or "") if is_plain_number(unit) else unit
    is_length = length and (conversion(length, "m/yr") or conversion(length, "m"))
    return f"{length} w.e." if is_length else unit


def _converted(request: Request, what: str, values: Array, unit: str) -> Array:
    if is_plain_number(unit):
        return values
    wanted = _unit_for(unit, request.density) if request.unit is None else request.unit
    found = conversion(unit, wanted, request.density)
    if found is None and request.unit is None:
        note(f"{request.source}: {what} is in {quoted(unit)}, and is used as it stands")
        return values
    if found is None:
        cure = "check that it is the right one, or state its true unit with `unit`"
        if conversion(f"{unit}/yr", wanted, request.density):
            cure = f'say in what time, as in unit = "{unit}/yr" or unit = "{unit}/month"'
        raise InputError(
            f"{request.path}: {what} is in {quoted(unit)}, which cannot be converted to "
            f"{wanted or 'plain numbers'}; {cure}"
        )
    factor, offset = found
    if offset and request.unit is None and _is_difference(what, values, factor):
        offset, wanted = 0.0, "a difference in degrees Celsius"
    elif found == (1.0, 0.0):
        return values
    is_mass = conversion(unit, wanted) is None and wanted.startswith("m")
    of_ice = f" of ice of {request.density:g} kg/m^3" if is_mass else ""
    note(f"{request.path.name}: converted {what} from {unit} to {wanted or 'a fraction'}{of_ice}")
    return values * factor + offset


def _unit_for(given: str, density: float) -> str:
    return next((unit for unit in (CELSIUS, *_UNITS) if conversion(given, unit, density)), "")


def _is_difference(what: str, values: Array, factor: float) -> bool:
    """No ice is at 100 K, so such kelvins are a change in temperature."""
    is_cold = factor == 1 and np.nanmax(values) < 100
    return bool(is_cold or re.search(_DIFFERENCE, what.replace("_", " "), re.IGNORECASE))
