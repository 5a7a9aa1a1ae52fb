"""The table in a file of measured fabric: plain text, a workbook or an EBSD map."""

import re
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from caffe_fem.errors import InputError
from caffe_fem.inputs.ebsd import indexed_ice, scan_in
from caffe_fem.inputs.tables import Table, read_table
from caffe_fem.inputs.tables.reader import LARGEST
from caffe_fem.inputs.tables.units import Heading
from caffe_fem.inputs.text import read_text
from caffe_fem.inputs.workbooks import is_workbook, sheet_text

_SHEET = re.compile(r"(?:^|,)\s*sheet\s*=([^,]*)", re.IGNORECASE)
_GREEK = str.maketrans(
    dict.fromkeys("\u03a6\u03c6\u03d5", "phi")
    | dict.fromkeys("\u03a8\u03c8", "psi")
    | dict.fromkeys("\u0398\u03b8\u03d1", "theta")
)


def fabric_table(path: Path, columns: str | None) -> tuple[Table, str | None, bool]:
    """The rows that count; `columns` less its choice of a sheet; and whether it is an EBSD map."""
    sheet = _SHEET.search(columns or "")
    if in_workbook := is_workbook(path):
        text = sheet_text(path, sheet[1].strip() if sheet else None)
    elif sheet:
        raise InputError(f"{path} is not a workbook, so it has no sheets; leave out sheet=")
    else:
        text = read_text(path, LARGEST, "thin it, or export one row for each grain")
    if scan := scan_in(path, text):
        text = scan.text
    table = _table_of(text, path) if in_workbook or scan else read_table(path)
    headings = [replace(h, name=Heading.of(h.text.translate(_GREEK)).name) for h in table.headings]
    table = replace(table, headings=tuple(headings))
    kept = indexed_ice(table, scan.phases if scan else {})
    table = replace(table, values=table.values[kept], lines=table.lines[kept])
    return table, _SHEET.sub("", columns or "").lstrip(",") or None, scan is not None


def _table_of(text: str, path: Path) -> Table:
    """What the table reader makes of a text, in the name of the file that it came from."""
    with TemporaryDirectory() as folder:
        (copy := Path(folder, path.name)).write_text(text, encoding="utf-8")
        try:
            return replace(read_table(copy), path=path)
        except InputError as error:
            raise InputError(str(error).replace(str(copy), str(path))) from None
