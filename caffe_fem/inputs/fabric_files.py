"""The table in a file of measured fabric: plain text, a workbook or an EBSD map."""

import re
from dataclasses import replace
from pathlib import Path

from caffe_fem.errors import InputError
from caffe_fem.inputs.ebsd import Scan, scan_in
from caffe_fem.inputs.tables import Table
from caffe_fem.inputs.tables.reader import LARGEST, table_in
from caffe_fem.inputs.tables.units import Heading
from caffe_fem.inputs.tables.workbooks import is_workbook, sheet_text
from caffe_fem.inputs.text import read_text
from caffe_fem.messages import note

_SHEET = re.compile(r"(?:^|,)\s*sheet\s*=([^,]*)", re.IGNORECASE)
_GREEK = str.maketrans(
    dict.fromkeys("\u03a6\u03c6\u03d5", "phi")
    | dict.fromkeys("\u03a8\u03c8", "psi")
    | dict.fromkeys("\u0398\u03b8\u03d1", "theta")
)


def fabric_table(path: Path, columns: str | None) -> tuple[Table, str | None, Scan | None]:
    """The table; `columns` less its choice of a sheet; and the EBSD map, if it is one."""
    sheet = _SHEET.search(columns or "")
    if is_workbook(path):
        text = sheet_text(path, sheet[1].strip() if sheet else None, can_pick=True)
    elif sheet:
        raise InputError(f"{path} is not a workbook, so it has no sheets; leave out sheet=")
    else:
        text = read_text(path, LARGEST, "thin it, or export one row for each grain")
    scan = scan_in(path, text)
    table = table_in(scan.text if scan else text, path)
    for remark in table.notes:
        note(remark)
    headings = [replace(h, name=Heading.of(h.text.translate(_GREEK)).name) for h in table.headings]
    table = replace(table, headings=tuple(headings))
    return table, _SHEET.sub("", columns or "").lstrip(",") or None, scan
