"""Outlines as rows of corners: plain columns, GMT segments, Argus `.exp` and Surfer `.bln`."""

import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from numpy.typing import NDArray

from caffe_fem.errors import InputError
from caffe_fem.inputs.coordinates import X, Y
from caffe_fem.inputs.crs import LONGITUDE_LATITUDE, in_metres, is_geographic
from caffe_fem.inputs.outlines.files import outline_text, system_beside
from caffe_fem.inputs.tables import Table, read_table
from caffe_fem.inputs.tables.workbooks import is_workbook, sheet_text
from caffe_fem.messages import note
from caffe_fem.parameters.fields import Array

_LONGITUDE, _LATITUDE = (
    rf"(\w+ )?({name})( \w+)?" for name in ("lon|long|lng|longitude", "lat|latitude")
)
_RING = r"(vertex )?(part ring|ring|part|shape|polygon|poly|segment) ?(id)?|f?id"
_SEPARATOR = re.compile(r'\s*>.*|[\s,;"]*(nan[\s,;"]*)+', re.IGNORECASE)
_COUNT = re.compile(r'\s*"?(\d{1,9})"?(?:[\s,;]|$)')
_ROW = re.compile(r'\s*"?[-+\u2212]?\.?\d')


def read_corners(path: Path) -> tuple[Array, NDArray, str | None]:
    """The corners, the rows at which the file makes a break, and their coordinate system."""
    lines = (sheet_text(path) if is_workbook(path) else outline_text(path)).split("\n")
    marks = [n for n, line in enumerate(lines) if _SEPARATOR.fullmatch(line)]
    marks += _count_lines(path, lines)
    table = _table_without(path, lines, marks) if marks else read_table(path)
    axes, system = _axes(table, system_beside(path))
    unit = "deg" if system and is_geographic(system) else "m"
    corners = np.column_stack([table.column(axis, unit, coordinate=True) for axis in axes])
    table.refuse(np.isnan(corners).any(axis=1), "a corner lacks x or y; mend it")
    note(
        f"geometry.outline: {path.name}: took {table.label(axes[0])} as x "
        f"and {table.label(axes[1])} as y"
    )
    breaks = np.diff(np.searchsorted(np.sort(marks) + 1, table.lines)) > 0
    for column in table.named(_RING):
        changes = np.diff(np.nan_to_num(table.values[:, column])) != 0
        if changes.mean() < 1 / 3:  # or it counts the corners
            breaks |= changes
    if not breaks.any():  # some programs leave a line empty after every row
        breaks = np.diff(table.lines) > np.diff(table.lines).min()
    return corners, np.flatnonzero(breaks) + 1, system


def _axes(table: Table, system: str | None) -> tuple[list[int], str | None]:
    if len(table.numeric) < 2 or len(table.values) < 3:
        raise InputError(f"{table.path} is not a polygon; give x and y of three or more corners")
    x, y, longitude, latitude = map(table.named, (X, Y, _LONGITUDE, _LATITUDE))
    if x and y:
        has_unit = system and table.headings[x[0]].unit  # which reading it takes to metres
        return [x[0], y[0]], in_metres(system) if system and has_unit else system
    if longitude and latitude:
        is_declared = system and is_geographic(system)
        return [longitude[0], latitude[0]], system if is_declared else LONGITUDE_LATITUDE
    numeric = [column for column in table.numeric if column not in table.named(_RING)]
    if len(numeric) > 2:
        steps = np.diff(first := table.values[:, numeric[0]])
        numbers_rings = (first % 1 == 0).all() and np.isin(steps, (0, 1)).all()
        if np.ptp(steps) == 0 or numbers_rings:  # the first column only counts
            numeric = numeric[1:]
    axes = numeric[:2] if len(numeric) > 1 else table.numeric[:2]
    if alone := set(axes) & {*longitude, *latitude}:
        raise InputError(
            f"{table.path}: {table.label(min(alone))} is in degrees; head the two columns lon and "
            "lat, or give x and y in metres"
        )
    return axes, system


def _count_lines(path: Path, lines: list[str]) -> list[int]:
    """The lines that say how many corners follow, where each ring starts with one."""
    is_expected = path.suffix.lower() in (".exp", ".bln") or any(
        re.match(r"#+\s*Points Count", line) for line in lines[:20]
    )
    rows = [n for n, line in enumerate(lines) if _ROW.match(line)]
    counts, at = [], 0
    while at < len(rows):
        count = int(found[1]) if (found := _COUNT.match(lines[rows[at]])) else 0
        ring = rows[at + 1 : at + 1 + count]
        is_whole = len(ring) == count > 0
        # In any other file, only a ring that closes shows its first row to be no corner.
        if not is_whole or not (is_expected or (count > 3 and lines[ring[0]] == lines[ring[-1]])):
            if is_expected:
                raise InputError(
                    f"{path}, line {rows[at] + 1}: in an .exp or .bln file each ring starts with "
                    "its number of corners, but those do not add up; mend the counts"
                )
            return []
        counts.append(rows[at])
        at += count + 1
    if is_expected:  # the comments of an .exp file head the counts, not the columns
        counts += [n for n, line in enumerate(lines) if line.lstrip().startswith("#")]
    return counts


def _table_without(path: Path, lines: list[str], left_out: list[int]) -> Table:
    """Lines are emptied, not dropped, so that messages count them as the user does."""
    for number in left_out:
        lines[number] = ""
    with TemporaryDirectory(prefix="caffe-fem-") as folder:
        (copy := Path(folder, path.name)).write_text("\n".join(lines), encoding="utf-8")
        try:
            return replace(read_table(copy), path=path)
        except InputError as error:
            raise InputError(str(error).replace(str(copy), str(path))) from None


def split_rings(corners: Array, breaks: NDArray, name: str) -> list[Array]:
    """A ring ends where it returns to its start. One that does not may end at a break."""
    rings, start = [], 0
    while start < len(corners):
        is_home = (corners[start:] == corners[start]).all(axis=1)
        returns = np.flatnonzero(is_home & (np.cumsum(~is_home) > 1))
        end = start + returns[0] + 1 if len(returns) else len(corners)
        pieces = np.split(corners[start:end], breaks[(breaks > start) & (breaks < end)] - start)
        rings += [corners[start:end]] if len(returns) else _open_rings(pieces, name)
        # Some files go back to the very first corner after each ring.
        while end < len(corners) and (corners[[0, start]] == corners[end]).all(axis=1).any():
            end += 1
        start = end
    if len(rings[0]) < 3 or (len(rings) > 1 and len(rings[-1]) < 3):
        x, y = rings[-1][0]
        raise InputError(f"the ring from x = {x:.8g}, y = {y:.8g} has under three corners; mend it")
    return rings


def _open_rings(pieces: list[Array], name: str) -> list[Array]:
    """Tell rings from the stretches of one ring, by where they lie and by the gaps they leave."""
    if len(pieces) == 1:
        return pieces
    from matplotlib.path import Path as Polygon

    largest = int(np.argmax([np.ptp(piece, axis=0).prod() for piece in pieces]))
    readings = [[pieces[largest], *pieces[:largest], *pieces[largest + 1 :]]]
    readings += [[np.vstack(pieces[:n]), *pieces[n:]] for n in range(2, min(len(pieces), 20))]
    for number, rings in enumerate(readings):
        if min(map(len, rings)) < 3:
            continue
        closing = sum(np.linalg.norm(ring[-1] - ring[0]) for ring in rings)
        in_order = rings if number else pieces
        joining = sum(np.linalg.norm(a[-1] - b[0]) for a, b in pairwise([*in_order, in_order[0]]))
        is_nested = Polygon(rings[0]).contains_points(np.vstack(rings[1:])).all()
        if (is_nested and closing < 2 * joining) or (number == 0 and 2 * closing < joining):
            return rings
    note(
        f"geometry.outline: {name}: its {len(pieces)} blocks of rows are taken as one ring. If "
        "they are several, end each with its own first corner"
    )
    return [np.vstack(pieces)]
