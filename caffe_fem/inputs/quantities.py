"""What the values in a file stand for, and in which unit a run takes them."""

import re
from collections.abc import Iterable

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.inputs.request import Request
from caffe_fem.inputs.tables.units import Heading
from caffe_fem.inputs.units import CELSIUS, conversion, is_plain_number
from caffe_fem.messages import note, quoted
from caffe_fem.parameters.fields import Array

_TEMPERATURE = r"t|temp\w*( \w+)*|\w+ temp\w*"
# The usual headings, variables and CF standard names of a key's values.
USUAL_NAMES = {
    "temperature": _TEMPERATURE,
    "surface_temperature": rf"{_TEMPERATURE}|ts|tskin",
    "bed": r"bed\w*( \w+)?|base|z ?b|topg",
    "surface": r"surf\w*( \w+)?|z ?s|usurf|usrf|orog",
    "thickness": r"((land|glacier|total|mean|radar|measured|bedmap\d?) )?"
    r"((ice ?)?(thick(ness)?|thk|thck)|ice depth|lithk|(eis)?(dicke|machtigkeit)|epaisseur)"
    r"( (?!err|unc|change|source)\w+)?",
    "accumulation": r"acc\w*( rate)?|smb",
    "geothermal_flux": r"geothermal( heat)? fl\w+|ghf|bheatflx",
    "vx": r"v ?x|u",
    "vy": r"v ?y|v",
}
HEIGHTS = ("bed", "surface", "thickness")
_UNITS = ("m", "m/yr", "1/yr", "yr", "m^2/yr", "MPa", "MPa^-3/yr", "W/m^2", "kg/m^3", "degrees")
_DIFFERENCE = r"anom|delta|change|diff|offset|\bd ?t\b"


def is_named(quantity: str, labels: Iterable[str]) -> bool:
    pattern = USUAL_NAMES.get(quantity, re.escape(Heading.of(quantity).name))
    return bool(quantity) and any(re.fullmatch(pattern, Heading.of(text).name) for text in labels)


def is_another_height(request: Request, labels: Iterable[str]) -> bool:
    """Whether a key for a bed, a surface or a thickness is offered one of the other two."""
    found = {height for height in HEIGHTS if is_named(height, labels)}
    return request.quantity in HEIGHTS and bool(found) and request.quantity not in found


def refuse_thickness(request: Request, what: str, labels: Iterable[str]) -> None:
    if request.quantity in ("bed", "surface") and is_named("thickness", labels):
        raise InputError(
            f"{request.path}: {what} is a thickness, not a {request.quantity}; give it as "
            "geometry.thickness, beside either geometry.surface or geometry.bed"
        )


def converted(request: Request, what: str, values: Array, unit: str) -> Array:
    """From the unit that the file declares for `what`, to the run's."""
    unit = request.options.unit or unit
    if is_plain_number(unit):
        return values
    wanted = _unit_for(unit, request.density) if request.unit is None else request.unit
    found = conversion(unit, wanted, request.density)
    if found is None and request.unit is None:
        note(f"{request.source}: {what} is in {quoted(unit)}, and is used as it stands")
        return values
    if found is None:
        raise InputError(
            f"{request.path}: {what} is in {quoted(unit)}, which cannot be converted to "
            f"{wanted or 'plain numbers'}; check that it is the right one, or state its true "
            f'unit, as in {{ file = ..., unit = "{wanted or 1}" }}'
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
