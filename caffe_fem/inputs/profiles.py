"""A table's values along one axis: which column holds them, and what is doubtful about them."""

import re

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.inputs.quantities import in_run_terms, is_another_height, is_named, refuse_thickness
from caffe_fem.inputs.request import Request
from caffe_fem.inputs.tables import Table
from caffe_fem.messages import note
from caffe_fem.parameters.fields import Array

_SERIES = (
    r"((bore|drill)? ?(hole|site)|bh|well|bohr(loch|ung)|forage|station|location|(ice )?core"
    r"|profile|scenario|string)( ?(id|name|label|code|no|nr|number))?|id|name"
)


def columns_of_numbers(table: Table) -> list[int]:
    """With those whose numbers are written in a way that cannot be read, such as (31.25)."""
    written = r"[(\[<>~]?[+-]?[\d.,]*\d[)\]]? ?(-|%|\W?[CKm])?"
    unread = [i for i, fault in table.faults.items() if re.fullmatch(written, fault.cell)]
    return sorted({*table.numeric, *unread})


def value_column(request: Request, table: Table, axes: list[int]) -> int:
    if request.options.column is not None:
        if (column := table.find(request.options.column)) in axes:
            raise InputError(
                f"{table.path}: {table.label(column)} holds a coordinate; "
                "name the column of values, or count it from 1"
            )
        return column
    texts = [heading.text for heading in table.headings]
    others = [column for column in table.numeric if column not in axes]
    name = request.quantity or request.key.rpartition(".")[2]
    usual = [i for i in columns_of_numbers(table) if i not in axes and is_named(name, [texts[i]])]
    if len(usual) == 1:
        return usual[0]
    if len(others) == 1:
        refuse_thickness(request, table.label(others[0]), [texts[others[0]]])
        if not is_another_height(request, [texts[others[0]]]):
            return others[0]
    for column in columns_of_numbers(table) if others else table.faults:
        table.require_numbers(column)
    if not others:
        raise InputError(f"{table.path} has no values beside its coordinates; fill them in")
    raise InputError(
        f"{table.path} has {table.contents}; say which holds the values, "
        f"as in {{ file = ..., column = {table.numeric[-1] + 1} }}"
    )


def column_values(request: Request, table: Table, column: int) -> Array:
    """In the run's unit, with NaN where they are missing."""
    heading, label = table.headings[column], table.label(column)
    refuse_thickness(request, label, [heading.text])
    is_unstated = not (heading.unit or request.options.unit) and request.unit != ""
    values = table.column(column, "m" if is_unstated else "", given="" if is_unstated else "1")
    if request.options.no_data is not None:
        values[values == request.options.no_data] = np.nan
    return in_run_terms(request, label, values, heading.unit, [heading.text])


def known_rows(request: Request, table: Table, along: Array, values: Array) -> np.ndarray:
    known = np.isfinite(along) & np.isfinite(values)
    if not known.any():
        raise InputError(f"{table.path}: no row has both a coordinate and a value; fill them in")
    if not known.all():
        note(f"{request.source}: skipped {(~known).sum()} of {len(known)} rows, which lack a value")
    _refuse_several_series(table, np.flatnonzero(known), along[known])
    return known


def profile(request: Request, table: Table, along: Array, values: Array) -> tuple[Array, Array]:
    """Values in order along an axis, averaged where it repeats; NaN where they are missing."""
    known = known_rows(request, table, along, values)
    places = np.unique(along[np.isfinite(along)])
    which = np.searchsorted(places, along[known])
    counts = np.bincount(which, minlength=len(places))
    sums = np.bincount(which, values[known], len(places))
    means = np.divide(sums, counts, out=np.full(len(places), np.nan), where=counts > 0)
    differ = ~np.isclose(means[which], values[known], rtol=1e-9, atol=0)
    if differ.mean() > 0.75 and counts.max() > 2:
        raise InputError(
            f"{table.at(np.flatnonzero(known)[differ.argmax()])}: most places have several values; "
            "give one value for each, and for a map all of x, y and value"
        )
    if differ.any():
        note(f"{request.source}: values given for one place are averaged")
    if (row := _restart(along[known])) is not None:
        note(
            f"{request.source}: its coordinate starts again at line {table.lines[known][row]}, and "
            "all rows are sorted into one series; if they are several, keep one in the file"
        )
    return places, means


def _refuse_several_series(table: Table, rows: np.ndarray, along: Array) -> None:
    for column in table.named(_SERIES):
        labels = np.array(table.texts.get(column) or table.values[:, column].astype(str))[rows]
        names, which = np.unique(labels, return_inverse=True)
        if not 1 < len(names) <= len(labels) / 2:
            continue  # one series, or a name for each row
        low, high = np.full(len(names), np.inf), np.full(len(names), -np.inf)
        np.minimum.at(low, which, along)
        np.maximum.at(high, which, along)
        if (np.sort(low)[1:] < high[np.argsort(low)][:-1]).any():
            raise InputError(
                f"{table.at(rows[(labels != labels[0]).argmax()])}: another series starts here, "
                f"by {table.label(column)}, and overlaps the first; keep one of the {len(names)} "
                "in the file"
            )


def _restart(along: Array) -> int | None:
    """The row at which a coordinate that is mostly in order goes back, to run on from there."""
    steps = np.sign(np.diff(along))
    steps *= 1 if steps.sum() >= 0 else -1
    back = np.flatnonzero(steps[:-1] < 0)
    back = back[back > 0]
    return int(back[0]) + 1 if len(back) and 3 * (steps < 0).sum() <= len(steps) else None
