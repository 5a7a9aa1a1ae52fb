"""A sheet of an Excel workbook, as the lines of a table with tabs."""

import re
import warnings
import zipfile
from contextlib import closing
from pathlib import Path
from typing import Any

from caffe_fem.errors import InputError
from caffe_fem.inputs.tables.cells import is_number
from caffe_fem.inputs.text import read_bytes
from caffe_fem.messages import listed, note, quoted

LARGEST = 50_000_000  # bytes, unpacked: about a million cells
_UNSAVED = "a formula that was never calculated"


def is_workbook(path: Path) -> bool:
    if not read_bytes(path, 4).startswith(b"PK\x03\x04"):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except zipfile.BadZipFile:
        raise InputError(f"{path} is cut short or damaged; save it again") from None


def sheet_text(path: Path, sheet: str | None = None, can_pick: bool = False) -> str:
    """The named sheet, or the only one that shows numbers. Lines are numbered as its rows are."""
    with zipfile.ZipFile(path) as archive:
        size = sum(m.file_size for m in archive.infolist() if m.filename.endswith(".xml"))
    if size > LARGEST:
        raise InputError(
            f"{path} unpacks to {size / 1e6:.0f} MB, over the limit of {LARGEST / 1e6:g} MB for "
            "a workbook; save the sheet as CSV"
        )
    try:
        sheets = _sheets(path, sheet)
    except (InputError, MemoryError):
        raise
    except Exception:  # openpyxl lets through whatever its parsers raise
        raise InputError(f"{path} is a damaged workbook; save it again, or as CSV") from None
    tables = [n for n, rows in sheets.items() if any(sum(map(is_number, r)) > 1 for r in rows)]
    if len(tables) > 1:
        cure = "save the right one by itself"
        if can_pick:
            example = quoted(f"sheet={tables[0]}")
            cure = f"pick one with --columns, or `columns` in a case file, as in {example}"
        names = listed(map(quoted, tables[:12]))
        raise InputError(f"{path} has numbers on the sheets {names}; {cure}")
    if not tables:
        unsaved = any(_UNSAVED in row for rows in sheets.values() for row in rows)
        cure = "open and save it, so that its formulas get values" if unsaved else "check the sheet"
        raise InputError(f"{path} holds no table of numbers; {cure}")
    if len(sheets) > 1:
        note(f"{path.name}: took the sheet {quoted(tables[0])}, the only one with numbers")
    rows = sheets[tables[0]]
    used = sorted({column for row in rows for column, cell in enumerate(row) if cell})
    return "\n".join("\t".join(row[i] if i < len(row) else "" for i in used) for row in rows)


def _sheets(path: Path, wanted: str | None) -> dict[str, list[list[str]]]:
    from openpyxl import load_workbook

    with (
        warnings.catch_warnings(action="ignore"),  # of styles and extensions that it drops
        path.open("rb") as file,  # given a name, it would insist on its suffix
        closing(load_workbook(file, read_only=True, data_only=True)) as values,
        closing(load_workbook(file, read_only=True)) as formulas,
    ):
        names = [sheet.title for sheet in values.worksheets]
        if wanted is None:
            chosen = [name for name in names if values[name].sheet_state == "visible"]
        elif not (chosen := [name for name in names if name.strip().lower() == wanted.lower()]):
            raise InputError(
                f"{path} has no sheet {quoted(wanted)}; it has {listed(map(quoted, names[:12]))}"
            )
        sheets = {name: _rows(values[name], formulas[name]) for name in chosen}
        if _has_merged_cells(path):  # which only the slower way of loading shows
            whole = load_workbook(file)
            for name, rows in sheets.items():
                _repeat_merged_numbers(rows, whole[name].merged_cells.ranges)
        return sheets


def _has_merged_cells(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        sheets = [name for name in archive.namelist() if re.fullmatch(r"xl/worksheets/.*xml", name)]
        return any(b"mergeCell " in archive.read(name) for name in sheets)


def _repeat_merged_numbers(rows: list[list[str]], ranges: Any) -> None:
    """A sample's depth is often one tall cell beside its grains."""
    for merged in ranges:
        column, spanned = merged.min_col - 1, rows[merged.min_row - 1 : merged.max_row]
        for row in spanned:
            row += [""] * (column + 1 - len(row))
            if is_number(number := spanned[0][column]):
                row[column] = number


def _rows(values: Any, formulas: Any) -> list[list[str]]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs declare them wrongly
    return [
        [_text(value, formula) for value, formula in zip(row, twin, strict=True)]
        for row, twin in zip(values.iter_rows(), formulas.values, strict=True)
    ]


def _text(cell: Any, formula: object) -> str:
    if cell.value is None:  # as is the value of a formula that gives empty text
        return _UNSAVED if formula is not None and cell.data_type != "str" else ""
    return re.sub(r'[\s"]+', " ", str(cell.value)).strip()
