"""A table that has been read: its columns by name or number, in the units that are asked for."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.inputs.tables import cells
from caffe_fem.inputs.tables.units import Heading
from caffe_fem.messages import listed, nearest, note, quoted
from caffe_fem.parameters.fields import Array

_NO_DATA = (-9999, -9999.9, -9999.99, -99999, -999999, -32767, -32768)
_NO_DATA_IF_OUTLYING = (-999, -999.9, -999.99, -999.25, -99, -99.9, -99.99, 999, 9999, 99999)


@dataclass(frozen=True, eq=False)
class Table:
    """Columns are counted from 0 here, and from 1 in messages."""

    path: Path
    headings: tuple[Heading, ...]  # blank if the table has no header
    values: Array  # (rows, columns), NaN where a cell is empty or unreadable
    lines: np.ndarray  # each row's line in the file
    faults: dict[int, cells.Fault]
    stray_unit: str | None  # a unit that the comments give, but no heading
    notes: tuple[str, ...]
    texts: dict[int, tuple[str, ...]] = field(default_factory=dict)  # the columns of words

    @property
    def numeric(self) -> list[int]:
        """The columns that hold numbers, less the row counter that pandas and R write."""
        readable = np.isfinite(self.values).any(axis=0)
        unsure = [i for i, fault in self.faults.items() if cells.is_number(fault.cell)]
        found = sorted({*np.flatnonzero(readable).tolist(), *unsure})
        unnamed = self.headings[0].text in ("", "Unnamed: 0") and self.headings[-1].text
        counts = unnamed and len(found) > 2 and (self.values[:, 0] % 1 == 0).all()
        return found[1:] if counts and (np.diff(self.values[:, 0]) == 1).all() else found

    def named(self, pattern: str) -> list[int]:
        return [i for i, heading in enumerate(self.headings) if re.fullmatch(pattern, heading.name)]

    def find(self, column: int | str) -> int:
        """The column that a user names, or counts from 1."""
        if isinstance(column, str):
            wanted = Heading.of(column).name
            for found in (
                [i for i, heading in enumerate(self.headings) if heading.text == column],
                [i for i, h in enumerate(self.headings) if h.text.lower() == column.lower()],
                [i for i, heading in enumerate(self.headings) if heading.name == wanted != ""],
            ):
                if len(found) > 1:
                    which = listed(map(self.label, found))
                    raise InputError(f"{self.path}: {quoted(column)} fits {which}; give a number")
                if found:
                    return found[0]
        if re.fullmatch("[0-9]{1,6}", str(column)) and 1 <= int(column) <= len(self.headings):
            return int(column) - 1
        close = nearest(str(column), (heading.text for heading in self.headings))
        guess = f"did you mean {quoted(close)}? It" if close else "it"
        raise InputError(f"{self.path} has no column {quoted(column)}; {guess} has {self.contents}")

    @property
    def contents(self) -> str:
        if not any(heading.text for heading in self.headings):
            return f"{len(self.headings)} columns and no header"
        names = [quoted(heading.text, 40) for heading in self.headings]
        return "the columns " + listed(names if len(names) < 13 else [*names[:12], "more"])

    def label(self, column: int) -> str:
        text = self.headings[column].text
        return f"column {column + 1}" + (f" {quoted(text)}" if text else "")

    def at(self, row: int | np.integer) -> str:
        return f"{self.path}, line {self.lines[row]}"

    def refuse(self, rows: np.ndarray, complaint: str, values: Array | None = None) -> None:
        """Name the first marked row, if any. Its entry of `values` fills the complaint's {}."""
        if rows.any():
            row = rows.argmax()
            said = complaint if values is None else complaint.format(values[row])
            raise InputError(f"{self.at(row)}: {said}")

    def require_numbers(self, column: int) -> None:
        if fault := self.faults.get(column):
            raise InputError(
                f"{self.at(fault.row)}: {quoted(fault.cell)} in {self.label(column)} cannot be "
                f"read as a number; {fault.cure}"
            )

    def column(
        self,
        column: int,
        unit: str,
        *,
        given: str = "",
        coordinate: bool = False,
        of_one_sign: bool = False,
    ) -> Array:
        """A column in `unit`, with NaN for missing values. `given` overrides its heading's unit.

        Among values `of_one_sign`, as depths and weights are, a lone 999 is a value like any other.
        """
        self.require_numbers(column)
        heading = Heading.of(f"value [{given}]") if given else self.headings[column]
        if self.stray_unit and unit and not given:
            raise InputError(
                f"{self.path}: its comments mention {self.stray_unit}, but not for which column; "
                "put a line such as `x [km]  bed [m]` above the numbers"
            )
        if (conversion := heading.conversion(unit)) is None:
            raise InputError(
                f"{self.path}: {self.label(column)} is in {quoted(heading.unit)}, which cannot be "
                f"converted; give it in {unit or 'plain numbers'}, and head it so"
            )
        values = self.values[:, column]
        if not coordinate:
            values = np.where(_is_no_data(values, of_one_sign), np.nan, values)
        if np.isnan(values).all():
            raise InputError(f"{self.path}: {self.label(column)} holds no values; choose another")
        if conversion != (1.0, 0.0):
            note(f"{self.path.name}: converted {self.label(column)} to {unit or 'a fraction'}")
        with np.errstate(over="ignore"):
            values = values * conversion[0] + conversion[1]
        self.refuse(abs(values) > 1e30, f"{self.label(column)} is too large; mend it")
        return values


def _is_no_data(values: Array, of_one_sign: bool) -> np.ndarray:
    sure = np.isin(values, _NO_DATA) | (abs(values) > 1e29)
    likely = np.isin(values, _NO_DATA_IF_OUTLYING)
    rest = values[~(sure | likely | np.isnan(values))]
    if not likely.any() or len(rest) < 2:
        return sure
    if of_one_sign:
        return sure | (likely & (values * rest.sum() < 0))
    # A bed may really lie at -999 m; then other values lie near it.
    reach = np.ptp(rest)
    return sure | (likely & ((values < rest.min() - reach) | (values > rest.max() + reach)))
