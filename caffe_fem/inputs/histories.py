"""Tables along time."""

import re

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.inputs.coordinates import DISTANCE, LATITUDE, LONGITUDE, X
from caffe_fem.inputs.fabric_columns import NAMES
from caffe_fem.inputs.profiles import column_values, known_rows, profile, value_column
from caffe_fem.inputs.quantities import is_named
from caffe_fem.inputs.request import Lookup, Request
from caffe_fem.inputs.tables import Table
from caffe_fem.inputs.tables.units import Heading
from caffe_fem.inputs.units import CELSIUS, conversion, plain
from caffe_fem.messages import note
from caffe_fem.parameters.fields import Array

_YEARS = r"(?:[km]?(?:years?|yrs?|a)|ky)"
_BACKWARDS = r"b\.? ?p\b\.?|b[12]k\b|b1950\b|before (?:present|\w+ \d+|\d+)|ago\b"
_ERA = rf"(?:\b|(?<=[ary])|(?<=rs))(?:{_BACKWARDS})(?: ?1950)?|\b(?:cal|ce|ad|a\.d|calendar)\b\.?"
_TIME = rf"(\w+ )?(time|zeit|years?|jahr)( \w+)?|t|{_YEARS}"
_AGE = r"(\w+ )*(age|alter)( \w+)*"
_DATE = r"date ?(time)?|datum|timestamp"
_COUNTER = r"(sample|bag|row)( (id|no|nr|number))?|index|id|no|nr|n|step"


def time_column(request: Request, table: Table, has_places: bool) -> int | None:
    """The column of times, if no other holds places. Only values or a counter come before it.

    Unless the run `has_places`, those do not count, so a parcel can take a pathline's table.
    """
    places = table.named(f"{NAMES['depth']}|z|{X}|{DISTANCE}") or _moves_on_the_globe(table)
    if has_places and places:
        return None
    first = table.numeric[0]
    if _holds_times(table.headings[first]):
        return first
    if "t" not in request.variables:
        return None
    for column in table.named(f"{_DATE}|{_TIME}|{_AGE}"):
        if column < first and column in table.faults:
            raise InputError(
                f"{table.at(0)}: {table.label(column)} holds dates or words; give the times as "
                "years, such as 2010.5"
            )
    if (axis := next((i for i in table.numeric if _holds_times(table.headings[i])), None)) is None:
        return None
    chosen = request.options.column
    if (
        not has_places
        or first in table.named(_COUNTER)
        or conversion(table.headings[first].unit, "m") is None
        or is_named(request.quantity, [table.headings[first].text])
        or (table.find(chosen) == first if chosen else len(table.numeric) == 2)
    ):
        return axis
    note(
        f"{request.source} does not run along {table.label(axis)}, which is not its first column; "
        "if it is a history, move that column to the front"
    )
    return None


def _moves_on_the_globe(table: Table) -> bool:
    columns = set(table.named(f"{LONGITUDE}|{LATITUDE}")) & set(table.numeric)
    return any(np.nanmax(table.values[:, i]) > np.nanmin(table.values[:, i]) for i in columns)


def _holds_times(written: Heading) -> bool:
    text = _without_era(written.text)
    heading = Heading.of(text)
    if not re.fullmatch(f"{_TIME}|{_AGE}", heading.name or heading.unit):
        return False
    is_temperature = heading.unit and conversion(heading.unit, CELSIUS) not in (None, (1.0, 0.0))
    is_capital = re.match(r"\W*T(?![a-zA-Z])", written.text)
    if heading.name == "t" and (is_capital or is_temperature or heading.unit == "c"):
        return False
    return not (heading.name == "a" and text == plain(written.text))


def along_time(request: Request, table: Table, axis: int) -> Lookup:
    if "t" not in request.variables:
        raise InputError(
            f"{table.path} runs along time, by {table.label(axis)}, but t has no meaning here; "
            + ("this key is fixed" if request.span else "only a parcel or a run with [time] has it")
        )
    text = table.headings[axis].text
    is_age = bool(
        re.fullmatch(_AGE, Heading.of(_without_era(text)).name)
        or re.search(_BACKWARDS, plain(text.replace("_", " ")))
    )
    years = table.column(axis, "yr", given=_unit(table, axis), coordinate=True)
    column = value_column(request, table, [axis])
    times, values = _in_order(
        request, table, 0.0 - years if is_age else years, column_values(request, table, column)
    )
    note(
        f"{request.source}: took {table.label(axis)} as {'-t' if is_age else 't'} (t = "
        f"{times[0]:.8g} to {times[-1]:.8g} yr) and {table.label(column)} as the values"
    )
    _note_if_outlasted(request, times[0], times[-1])
    # Two rows at one time are a jump, and the earlier value holds up to it.
    knots = np.where(np.diff(times, prepend=-np.inf) == 0, np.nextafter(times, np.inf), times)
    return Lookup(
        lambda at: np.interp(at["t"], knots, values), ("t",), tuple(np.unique(times).tolist())
    )


def _without_era(text: str) -> str:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|_", " ", text[:200])
    return " ".join(re.sub(_ERA, " ", plain(spaced)).split())


def _unit(table: Table, axis: int) -> str:
    text = _without_era(table.headings[axis].text)
    if re.search(r"\b(thousands?|millions?|10+|1e\d|bce?|since)\b", text):
        raise InputError(
            f"{table.path}: the unit of {table.label(axis)} is not clear; give plain years or ka, "
            "and head it as in `time [yr]` or `age [ka]`"
        )
    words = re.findall(rf"\b(?:{_YEARS}|months?|hours?)\b", text)
    if unit := Heading.of(text).unit or next(reversed(words), ""):
        return unit
    return "yr" if not table.stray_unit else ""


def _in_order(request: Request, table: Table, times: Array, values: Array) -> tuple[Array, Array]:
    steps = np.diff(times[np.isfinite(times)])
    is_monotonic = (steps >= 0).all() or (steps <= 0).all()
    if is_monotonic and not ((steps[1:] == 0) & (steps[:-1] == 0)).any() and steps.any():
        known = known_rows(request, table, times, values)
        order = slice(None, None, 1 if steps.sum() > 0 else -1)
        return times[known][order], values[known][order]
    times, values = profile(request, table, times, values)
    return times[np.isfinite(values)], values[np.isfinite(values)]


def _note_if_outlasted(request: Request, first: float, last: float) -> None:
    start, end = request.span or (first, last)
    slack = 1e-9 * (end - start)
    if start < first - slack or end > last + slack:
        cure = "; check the table's unit and sign, and the run's start and end"
        note(
            f"{request.source} spans t = {first:.8g} to {last:.8g} yr, but the run goes from "
            f"{start:.8g} to {end:.8g}; beyond the table its end values hold"
            + (cure if min(end, last) - max(start, first) < 0.1 * (end - start) else "")
        )
