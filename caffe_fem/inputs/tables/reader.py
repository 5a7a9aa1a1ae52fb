"""Read a text table into columns of numbers, keeping each row's line for messages."""

import re
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.inputs.tables import cells
from caffe_fem.inputs.tables.header import (
    Shape,
    find_names,
    is_comment,
    is_counted_header,
    with_whole_cells,
)
from caffe_fem.inputs.tables.table import Table
from caffe_fem.inputs.tables.units import Heading, unit_named_in
from caffe_fem.inputs.tables.workbooks import is_workbook, sheet_text
from caffe_fem.inputs.text import read_text, require_file
from caffe_fem.messages import note, quoted
from caffe_fem.parameters.fields import Array

LARGEST = 250_000_000  # bytes
MOST_COLUMNS = 1000
_LONGEST_LINE = 100_000
_LONGEST_PREAMBLE = 5000  # lines
_EMPTY = re.compile(r'[\s,;|"]*')


def read_table(path: Path | str) -> Table:
    path = Path(path)
    require_file(path)
    status = path.stat()
    stamp = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    # A bed and a surface often share one large file.
    table = _cached(path, stamp) if status.st_size > 1_000_000 else _read(path)
    for text in table.notes:
        note(text)
    return table


@lru_cache(maxsize=1)
def _cached(path: Path, stamp: tuple[int, ...]) -> Table:
    return _read(path)


def _read(path: Path) -> Table:
    if is_workbook(path):
        return table_in(sheet_text(path), path)
    return table_in(read_text(path, LARGEST, "crop or thin it, or use GeoTIFF or NetCDF"), path)


def table_in(text: str, path: Path) -> Table:
    """The table in a text that came from `path`. Its `notes` are left to the caller."""
    lines = _lines(text, path)
    kept = [
        number
        for number, line in enumerate(lines)
        if line[:1].isdigit() or not (_EMPTY.fullmatch(line) or is_comment(line))
    ]
    shape, first = _shape_and_start(path, lines, kept)
    above = lines[: kept[first]]
    names = _names(path, above, lines[kept[first]], shape)
    body, notes = _body(path, lines, kept, first, shape, named=names is not None)
    faults: dict[int, cells.Fault] = {}
    texts: dict[int, tuple[str, ...]] = {}
    values = _quickly(lines, body, shape)
    if values is None:
        header = lines[: body[0]][-3:]  # joined files repeat it
        body = body[:1] + [number for number in body[1:] if lines[number] not in header]
        values, faults, texts = _carefully(path, lines, body, shape)
    headings = [Heading.of(name) for name in names or [""] * shape.width]
    if shape.delimiter == "\t":  # drop the empty columns between tabs that only align
        filled = np.isfinite(values).any(axis=0)
        used = [i for i, heading in enumerate(headings) if heading.text or i in faults or filled[i]]
        faults = {used.index(i): fault for i, fault in faults.items()}
        texts = {used.index(i): text for i, text in texts.items()}
        headings, values = [headings[i] for i in used], values[:, used]
    stray = None if any(heading.unit for heading in headings) else unit_named_in(above[-20:])
    return Table(
        path, tuple(headings), values, np.array(body) + 1, faults, stray, tuple(notes), texts
    )


def _shape_and_start(path: Path, lines: list[str], kept: list[int]) -> tuple[Shape, int]:
    """The rows' shape, and which of the kept lines is the first of them."""
    candidates = [lines[n] for n in kept[:: len(kept) // 100 + 1] if re.search(r"\d", lines[n])]
    sample = [
        line for line in candidates if len(re.findall(r"[,;|\t]| +", line)) < 4 * MOST_COLUMNS
    ]
    shape = Shape.of(sample, cells.choose_delimiter(sample))
    if len(sample) < len(candidates) / 2 or (shape and shape.width > MOST_COLUMNS):
        raise InputError(f"{path} is over the limit of {MOST_COLUMNS} columns; give a row a line")
    for index, number in enumerate(kept[:_LONGEST_PREAMBLE]):
        if shape and shape.is_row(lines[number]):
            return shape, index
    raise InputError(
        f"{path} holds no table of numbers; give two or more columns, separated by commas, "
        "semicolons, tabs or spaces"
    )


def _body(
    path: Path, lines: list[str], kept: list[int], first: int, shape: Shape, *, named: bool
) -> tuple[list[int], list[str]]:
    """The lines of the rows, with notes on any numbers that are left out above or below."""
    body, notes = kept[first:], []
    opening = [cells.split(lines[number], shape.delimiter) for number in body[:2]]
    if first and shape.holds_a_number(before := lines[kept[first - 1]]):
        if named and len(cells.split(before, shape.delimiter)) == shape.width:
            body = kept[first - 1 :]  # a row with a slip in it
        else:
            notes.append(f"{path.name}: the table is taken to start at line {body[0] + 1}")
    elif not named and len(opening) == 2 and is_counted_header(*opening):
        notes.append(f"{path.name}: line {body.pop(0) + 1} is taken to number the columns")
    end = body[-1]
    while len(body) > 1 and _is_footer(lines[body[-1]], shape):
        body.pop()
    if body[-1] < end:
        notes.append(f"{path.name}: the table is taken to end at line {body[-1] + 1}")
    return body, notes


def _is_footer(line: str, shape: Shape) -> bool:
    row = cells.split(line, shape.delimiter)
    totals = (
        r"((grand )?(totals?|sum|summe|gesamt|mean|average|mittelwert)|median|min(imum)?"
        r"|max(imum)?|count|sd|std\.?( ?dev\.?)?|stdev|standard deviation):?"
    )
    return bool(re.fullmatch(totals, row[0], re.IGNORECASE)) or not any(map(cells.is_number, row))


def _lines(text: str, path: Path) -> list[str]:
    if not text.isascii():
        text = re.sub("[\u2212\u2013]", "-", text).replace("\u200b", "")
        text = re.sub("[\uff01-\uff5e]", lambda wide: chr(ord(wide[0]) - 0xFEE0), text)
    if text.lstrip().startswith("/*") and "*/" in text:  # PANGAEA's preamble
        end = found.end() if (found := re.search(r"^\*/", text, re.M)) else text.index("*/") + 2
        text = "\n" * text.count("\n", 0, end) + text[end:]
    if re.match(r"\s*ncols\s+\d+\s+nrows", text[:200], re.IGNORECASE):
        raise InputError(f"{path} is an ESRI grid, where a table is needed")
    lines = text.split("\n")
    if max(map(len, lines)) > _LONGEST_LINE:
        raise InputError(f"{path} has a line of over {_LONGEST_LINE} characters; give a row a line")
    if '"' in text:
        with_whole_cells(lines)
    return lines


def _names(path: Path, above: list[str], first_row: str, shape: Shape) -> list[str] | None:
    if names := find_names(above, shape):
        return names
    last = next((n for n in reversed(range(len(above))) if above[n].strip()), None)
    if last is None or is_comment(above[last]):
        return None
    names = cells.split(above[last], shape.delimiter)
    if len(names) == shape.width - 1 and first_row.startswith('"'):  # R leaves out the counter's
        return ["", *names]
    if len(names) > 1 and re.fullmatch("x|z|depth|distance", Heading.of(names[0]).name):
        raise InputError(
            f"{path}, line {last + 1}: the header has {len(names)} names, but the rows have "
            f"{shape.width} values; give each column one name, start a title with #, and do not "
            "use commas both as decimal marks and between columns"
        )
    return None


def _quickly(lines: list[str], body: list[int], shape: Shape) -> Array | None:
    """NumPy's reader, for a table that holds only plain numbers and gaps."""
    rows = [lines[number] for number in body]
    some = rows[:: len(rows) // 100 + 1]
    if shape.delimiter != "," and any("," in row for row in some):
        sample = [cell for row in some for cell in cells.split(row, shape.delimiter)]
        if cells.decimal_marks(sample) != {","} or any("." in row for row in rows):
            return None
        rows = [row.replace(",", ".") for row in rows]
    for converter in (None, cells.plain_number):
        with suppress(ValueError):
            values = np.loadtxt(
                rows, delimiter=shape.delimiter, comments=None, converters=converter, ndmin=2
            )
            fits = values.shape == (len(rows), shape.width)
            return values if fits and not np.isinf(values).any() else None
    return None


def _carefully(
    path: Path, lines: list[str], body: list[int], shape: Shape
) -> tuple[Array, dict[int, cells.Fault], dict[int, tuple[str, ...]]]:
    rows = []
    for number in body:
        line = lines[number]
        row = cells.split(line.partition(" #")[0] if " # " in line else line, shape.delimiter)
        while len(row) > shape.width and not row[-1]:
            row.pop()
        if len(row) < shape.width and (shape.delimiter == "\t" or len(row) > shape.numeric[-1]):
            row += [""] * (shape.width - len(row))
        if len(row) != shape.width:
            raise InputError(
                f"{path}, line {number + 1}: {quoted(line.strip())} has {len(row)} values where "
                f"the other rows have {shape.width}; mend it, or start the line with #"
            )
        rows.append(row)
    columns = list(zip(*rows, strict=True))
    marks = set().union(*(cells.decimal_marks(column[:2000]) for column in columns))
    grouped = any(cells.groups_thousands(column[:2000]) for column in columns)
    values, faults = np.empty((len(rows), shape.width)), {}
    for index, column in enumerate(columns):
        if index not in shape.numeric:  # text need not be read to its end
            values[:, index] = np.nan
            if fault := cells.numbers(column[:100], marks, grouped, shape.delimiter)[1]:
                faults[index] = fault
                continue
        plain = None if "," in marks else cells.plain_numbers(column)
        values[:, index], fault = (
            cells.numbers(column, marks, grouped, shape.delimiter)
            if plain is None
            else (plain, None)
        )
        if fault:
            faults[index] = fault
    return values, faults, {i: columns[i] for i in faults if i not in shape.numeric}
