"""Split lines into cells, and turn cells into numbers."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from math import nan

import numpy as np

from caffe_fem.parameters.fields import Array

DELIMITERS = (";", "\t", "|", ",", None)  # in order of preference; None is any white space

_MISSING = frozenset(
    {"", "-", "--", "---", ".", "?", "nan", "-nan", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>"}
    | {"nd", "n.d.", "null", "none", "missing", "nodata", "\u2014"}
)
_GROUPED = r"[1-9]\d{0,2}(?:%s\d{3})+"
_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_SPACED = re.compile("(?<=\\d)[ '\u2019\u00a0\u202f\u2009](?=\\d{3}(?!\\d))")
# A number, by its decimal mark; the other mark may group its thousands.
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|{_GROUPED % f'[{other}]'})(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_QUOTED_OR_BARE = re.compile(r'"([^"]*)"|(\S+)')


def split(line: str, delimiter: str | None) -> list[str]:
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    if delimiter is None:
        return [inside or bare for inside, bare in _QUOTED_OR_BARE.findall(line)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def _marks(cell: str) -> str:
    """The decimal marks under which the cell is a number: both, one or none."""
    cell = _bare(cell)
    return "".join(mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell))


def _bare(cell: str) -> str:
    """Drop what a spreadsheet adds: the quote that forces text, and spaces between thousands."""
    if cell.startswith(("'", '="')):
        cell = cell.strip("'=\"")
    return _SPACED.sub("", cell) if len(cell) < 400 else "too long"


def is_number(cell: str) -> bool:
    return bool(_marks(cell))


def choose_delimiter(lines: Sequence[str]) -> str | None:
    """The one that gives the most rows of equal width, and then the fewest unreadable cells."""

    def merit(delimiter: str | None) -> tuple[int, float]:
        rows = [split(line, delimiter) for line in lines]
        # Between commas, "5 200" is likely the end of one number and the start of the next.
        whole = (lambda cell: " " not in cell) if delimiter == "," else bool
        counts = [sum(is_number(cell) and whole(cell) for cell in row) for row in rows]
        good = [row for row, count in zip(rows, counts, strict=True) if count and len(row) > 1]
        if not good:
            return 0, 0.0
        filled = sum(not is_missing(cell) for row in good for cell in row)
        share = sum(c for row, c in zip(rows, counts, strict=True) if len(row) > 1) / filled
        # A spreadsheet's own delimiters never occur by chance, whatever else the rows hold.
        if delimiter in (";", "\t", "|") and max(counts) > 1 and len(good) > len(rows) / 2:
            return len(rows), 2.0 if delimiter != "\t" or not _spaced_numbers(good) else 0.0
        same = Counter(map(len, good)).most_common(1)[0][1]
        return (len(good) if same > len(good) / 2 else same), share

    return max(DELIMITERS, key=merit)


def _spaced_numbers(rows: list[list[str]]) -> bool:
    """Whether spaces, as well as tabs, separate numbers."""
    cells = (cell for row in rows for cell in row if " " in cell and not is_number(cell))
    return any(all(map(is_number, cell.split())) for cell in cells)


@dataclass(frozen=True)
class Fault:
    """Why a column is not all numbers. It matters only if the column is used."""

    row: int
    cell: str
    cure: str


def decimal_marks(cells: Sequence[str]) -> set[str]:
    """The marks that some cell shows beyond doubt to be decimal."""
    return {marks for cell in set(cells) if len(marks := _marks(cell)) == 1}


def groups_thousands(cells: Sequence[str]) -> bool:
    """Whether some cell shows beyond doubt that the file groups thousands with a mark."""
    return any(cell.count(".") + cell.count(",") > 1 and is_number(cell) for cell in set(cells))


def plain_number(cell: str) -> float:
    """Raises ValueError unless the cell is missing, or a number as programs write them."""
    try:
        return float(cell.replace("_", "?"))  # Python reads 1_0 as 10
    except ValueError:
        if is_missing(cell.strip()):
            return nan
        raise


def plain_numbers(cells: Sequence[str]) -> Array | None:
    try:
        values = np.array(list(map(plain_number, cells)))
    except ValueError:
        return None
    return None if np.isinf(values).any() else values


def numbers(
    cells: Sequence[str], file_marks: set[str], grouped: bool, delimiter: str | None
) -> tuple[Array, Fault | None]:
    """Read a column. `file_marks` are the decimal marks that the other columns show."""
    own = decimal_marks(cells)
    customary = "," if delimiter == ";" and not any("." in cell for cell in cells) else "."
    evidence = own or file_marks
    mark = next(iter(evidence)) if len(evidence) == 1 else customary
    other = "," if mark == "." else "."
    # 1.234 is a thousand only in a file that surely groups, or beside smaller whole numbers.
    grouping_is_sure = len(evidence) == 1 and (
        grouped
        or (mark == "." and delimiter == ",")
        or (not own and any(re.fullmatch(r"-?[1-9]\d{2}", cell) for cell in cells))
    )
    values, fault = np.full(len(cells), nan), None
    for row, cell in enumerate(cells):
        marks, cure = _marks(cell), ""
        if len(own) > 1 and len(marks) == 1:
            mark, other = marks, "," if marks == "." else "."
        if not marks:
            cure = "" if is_missing(cell) else "correct it, or leave the cell empty"
            if re.fullmatch(r"\([\d.,]+\)|[\d.,]+ ?-", cell):
                cure = "write a negative number with its minus sign in front"
        elif len(marks) == 2 and (
            ("," in cell or "." in cell) if len(own) > 1 else other in cell and not grouping_is_sure
        ):
            cure = "its mark may be decimal or group thousands; save numbers as in 1234.5"
        else:
            plain = _bare(cell).replace(other, "").replace(mark, ".").lower().replace("d", "e")
            if np.isfinite(value := float(plain)):
                values[row] = value
            else:
                cure = "it is too large; correct it"
        if cure and fault is None:
            fault = Fault(row, cell, cure)
    return values, fault
