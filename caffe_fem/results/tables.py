"""Result tables: plain CSV with one header row."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from caffe_fem.errors import InputError
from caffe_fem.observables.radar import horizontal_anisotropy, radar_delay
from caffe_fem.observables.sound import sonic_speed
from caffe_fem.parameters.fields import Array
from caffe_fem.physics.anisotropy import LARGEST_DEFORMABILITY
from caffe_fem.results.folder import OutputFolder
from caffe_fem.sphere import exact, moments

A2_COLUMNS = ("a_xx", "a_yy", "a_zz", "a_xy", "a_xz", "a_yz")
EIGENVALUE_COLUMNS = ("eigenvalue_1", "eigenvalue_2", "eigenvalue_3")
_ROUNDING = 1e-7


def write_csv(folder: OutputFolder, name: str, columns: Mapping[str, ArrayLike]) -> None:
    folder.write_text(name, csv_text(columns))


def csv_text(columns: Mapping[str, ArrayLike], *, header: bool = True) -> str:
    """Numbers get twelve digits; text is written so that no spreadsheet runs it as a formula."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    if header:
        writer.writerow(map(_cell, columns))
    cells = (map(_cell, np.asarray(values, dtype=object).tolist()) for values in columns.values())
    writer.writerows(zip(*cells, strict=True))
    return text.getvalue()


def read_csv(path: Path) -> dict[str, Any]:
    """Read one of our own tables: an array for each column, of floats unless it holds text."""
    try:
        with Path(path).open(newline="", encoding="utf-8-sig") as file:
            header, *rows = (row for row in csv.reader(file) if row)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}). Run the case again."
        ) from None
    except (ValueError, csv.Error):
        raise InputError(f"{path}: is empty or damaged. Run the case again.") from None
    for line, row in enumerate(rows, start=2):
        if len(row) != len(header):
            raise InputError(
                f"{path}, line {line}: has {len(row)} values for {len(header)} columns, "
                "so the file is damaged. Run the case again."
            )
    return {name: _column([row[at] for row in rows]) for at, name in enumerate(header)}


def fabric_columns(a2: Array, deformability: ArrayLike, enhancement: ArrayLike) -> dict[str, Array]:
    """The fabric's columns for (n, 3, 3) tensors, each within its bounds."""
    a2, eigenvalues = bounded_a2(a2)
    ones = np.ones(len(a2))
    return {
        **dict(zip(A2_COLUMNS, moments.pack(a2).T, strict=True)),
        **dict(zip(EIGENVALUE_COLUMNS, eigenvalues.T, strict=True)),
        "deformability": np.clip(ones * np.asarray(deformability), 0, LARGEST_DEFORMABILITY),
        "enhancement": np.maximum(ones * np.asarray(enhancement), 0),
    }


def a2_in(table: Mapping[str, Array]) -> Array:
    return moments.unpack(np.stack([table[name] for name in A2_COLUMNS], axis=-1))


def derived_columns(table: Mapping[str, Array], a4_zz: Array) -> dict[str, Array]:
    """The fabric's axis, and what radar and a sonic log see of it, from a2 and a packed a4_ijzz."""
    anisotropy = horizontal_anisotropy(a2 := a2_in(table))
    azimuth = np.degrees(np.arctan2(2 * table["a_xy"], table["a_xx"] - table["a_yy"])) / 2
    return axis_columns(table) | {
        "horizontal_anisotropy": anisotropy,
        "horizontal_azimuth": np.where(anisotropy > _ROUNDING, azimuth.round(6) % 180, np.nan),
        "sonic_vp": sonic_speed(a2, moments.unpack(a4_zz)),
    }


def depth_columns(table: Mapping[str, Array], ice_equivalent: Array) -> dict[str, Array]:
    """Those that only a profile from the surface down has."""
    columns = {"radar_delay": radar_delay(ice_equivalent, a2_in(table))}
    has_firn = not np.array_equal(ice_equivalent, table["depth"])
    return columns | ({"ice_equivalent_depth": ice_equivalent} if has_firn else {})


def with_later_columns(table: dict[str, Array]) -> dict[str, Array]:
    """A parcel's or a column's table from a release that wrote neither those nor a4."""
    if "sonic_vp" in table or not all(name in table for name in A2_COLUMNS):
        return table
    table |= derived_columns(table, moments.a4_zz_of(exact.moments_of_a2(a2_in(table))))
    return table | (depth_columns(table, table["depth"]) if "depth" in table else {})


def axis_columns(table: Mapping[str, Array]) -> dict[str, Array]:
    """The largest eigenvalue's axis, from a table's a2. NaN where two eigenvalues share that place.

    It points up, and its azimuth runs from x towards y: below 180 if it is level, 0 if upright.
    """
    a2 = a2_in(table)
    values, vectors = np.linalg.eigh(np.where(np.isfinite(a2), a2, 0))
    axes = np.where(abs(vectors[..., 2]) > _ROUNDING, vectors[..., 2], 0.0)
    x, y, z = np.moveaxis(axes, -1, 0)
    sense = np.sign(np.where(z != 0, z, np.where(y != 0, y, x)))
    sense = np.where(values[..., 2] - values[..., 1] > _ROUNDING, sense, np.nan)
    x, y, z = (sense * part + 0.0 for part in (x, y, z))  # atan2 would tell -0 from 0
    return {
        "axis_azimuth": np.degrees(np.arctan2(y, x)) % 360,
        "axis_colatitude": np.degrees(np.arctan2(np.hypot(x, y), z)),
    }


def bounded_a2(a2: Array) -> tuple[Array, Array]:
    """The nearest tensors with no negative eigenvalue, and their eigenvalues, largest first."""
    a2 = np.array(a2, dtype=float)
    known = np.isfinite(a2).all(axis=(1, 2))
    values = np.full((len(a2), 3), np.nan)
    values[known] = np.linalg.eigvalsh(a2[known])[:, ::-1]
    outside = values[:, 2] < 0
    if outside.any():
        # The projection onto the simplex lowers the eigenvalues that stay positive equally.
        excess = (np.cumsum(values[outside], axis=1) - 1) / [1, 2, 3]
        values[outside] = np.maximum(values[outside] - excess.max(axis=1, keepdims=True), 0)
        vectors = np.linalg.eigh(a2[outside])[1][:, :, ::-1]
        a2[outside] = (vectors * values[outside, None, :]) @ vectors.transpose(0, 2, 1)
    return a2, np.clip(values, 0, 1)


def _cell(value: Any) -> str:
    if value is None:
        return "nan"
    if not isinstance(value, str):
        return f"{value + 0.0:.12g}"
    text = value.replace("\r", " ")
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _column(cells: list[str]) -> Any:
    try:
        return np.array([float(cell) for cell in cells])
    except ValueError:
        return np.array(cells)


def stored_table(path: Path, *names: str) -> dict[str, Array]:
    """One of our tables, which must still hold these columns and the fabric's."""
    table = read_csv(path)
    for name in (*names, *EIGENVALUE_COLUMNS, "enhancement"):
        if name not in table or table[name].dtype != float or len(table[name]) < 2:
            raise InputError(
                f"{path}: its column {name} is missing or damaged. Run the case again."
            )
    return with_later_columns(table)
