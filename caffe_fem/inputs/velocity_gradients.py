"""Which columns of a table hold the entries of a velocity gradient."""

import re
from pathlib import Path

from caffe_fem.errors import InputError
from caffe_fem.inputs.profiles import columns_of_numbers
from caffe_fem.inputs.tables import read_table
from caffe_fem.inputs.tables.units import Heading
from caffe_fem.messages import listed, note

Entry = tuple[int, int]

_AXES = {"x": 0, "y": 1, "z": 2, "1": 0, "2": 1, "3": 2, "u": 0, "v": 1, "w": 2}
_ENTRY = re.compile(r"l?([xyz123])([xyz123])|d(?:[uv]([xyz])|([uvw]))d([xyz])")
_STRAIN_RATE = re.compile(r"(d|e|eps(ilon)?|e(ps)?dot|(strain)?rate)([xyz]{2}|[123]{2})")
_FORMS = "head them as in `L_xz` or `du/dz`"


def gradient_columns(path: Path) -> dict[Entry, int]:
    """Counted from 1, by the entry's row and column."""
    table = read_table(path)
    found: dict[Entry, int] = {}
    unused = []
    for column in sorted({*columns_of_numbers(table), *table.faults}):
        name = Heading.of(table.headings[column].text.replace("\u2202", "d")).name.replace(" ", "")
        if match := _ENTRY.fullmatch(name):
            row, along = (_AXES[letter] for letter in match.groups() if letter)
            if (other := found.setdefault((row, along), column)) != column:
                raise InputError(
                    f"{path}: {table.label(other)} and {table.label(column)} are the same entry "
                    "of the gradient; keep one"
                )
        elif _STRAIN_RATE.fullmatch(name):
            raise InputError(
                f"{path}: {table.label(column)} looks like a strain rate, which leaves out the "
                f"spin; give the entries of the velocity gradient, and {_FORMS}"
            )
        elif column in table.numeric[1:]:
            unused.append(table.label(column))
    if not found:
        raise InputError(
            f"{path} has {table.contents}, but no entries of a velocity gradient; {_FORMS}"
        )
    if unused and len(found.keys() - {(2, 2)}) < 8:
        note(
            f"{path.name}: the gradient's entries without a column are 0, and it takes nothing "
            f"from {listed(unused)}"
        )
    return {entry: column + 1 for entry, column in found.items()}
