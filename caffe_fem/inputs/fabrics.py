"""Measured fabrics: eigenvalues by depth, or the c-axes of grains."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.inputs.ebsd import EULER_ANGLES, indexed_ice
from caffe_fem.inputs.fabric_columns import (
    FORMS,
    TOLERANCE,
    WHOLE_SAMPLES,
    Meanings,
    depths,
    euler_columns,
    meanings_of,
)
from caffe_fem.inputs.fabric_files import fabric_table
from caffe_fem.inputs.tables import Table
from caffe_fem.messages import listed, note
from caffe_fem.parameters.fabric import SIX_BY_ROWS, FabricSample
from caffe_fem.parameters.fields import Array

# The forms that give angles: the least and the most of the second, and how it gives a colatitude.
_SECOND_ANGLES = {
    "angles": (0, 180, lambda angle: angle),
    "dips": (-90, 90, lambda angle: 90 + angle),
    "latitudes": (-90, 90, lambda angle: 90 - angle),
    "euler": (0, 180, lambda angle: angle),
}
_ANGLES = {name for form in _SECOND_ANGLES for name in FORMS[form]}
_DEEPEST = 1e5  # m


def read_fabric(path: Path | str, columns: str | None = None) -> tuple[FabricSample, ...]:
    """Read a fabric's samples in order of depth. `columns` is as for `--columns`."""
    table, columns, scan = fabric_table(Path(path), columns)
    form, meanings = meanings_of(table, columns)
    of_grains = form not in WHOLE_SAMPLES
    names = [*FORMS[form], "depth", *(["weight"] if of_grains else [])]
    used = {name: meanings.columns[name] for name in names if name in meanings.columns}
    read = {name: _values(table, meanings, name) for name in used}
    taken = [
        f"{', '.join(map(table.label, own))} as {name}{'s' * (len(own) > 1)}"
        for name, own in sorted(used.items(), key=lambda item: item[1])
    ]
    if meanings.bottom is not None:
        read["depth"] = (read["depth"] + depths(table, meanings.bottom)[:, None]) / 2
        taken.append(f"the middle between that depth and {table.label(meanings.bottom)}")
    note(f"{table.path.name}: took {listed(taken)}")
    offered = sorted({*table.numeric, *table.faults})  # text too, which may name the samples
    known = [*used.values(), meanings.columns.get("phi", [])]  # the turn about the c-axis
    unused = [i for i in offered if not any(i in own for own in known)]
    if unused and of_grains and len(used) < len(names) and not (columns or scan):
        note(
            f"{table.path.name}: left out {listed(map(table.label, unused[:5]))}; "
            "a depth or a weight among them can be picked with --columns, as in depth=1"
            + ". Without depths, all the grains make one sample"
            * ("depth" not in used)
        )
    if "depth" in read:
        _refuse_doubtful_depths(table, meanings, read, of_grains)

    counted = np.ones(len(table.values), dtype=bool)
    if euler := euler_columns(table, form, meanings):
        counted = indexed_ice(table, euler, scan.phases if scan else {})
    whole = counted & np.isfinite(np.hstack(list(read.values()))).all(axis=1)
    if not whole.any():
        raise InputError(f"{table.path}: every row lacks a value; check the columns taken")
    if (lacking := counted & ~whole).any():
        note(
            f"{table.path.name}: skipped {lacking.sum()} of {len(whole)} rows, which lack a "
            f"value; the first is line {table.lines[lacking.argmax()]}"
        )
    table = replace(table, values=table.values[whole], lines=table.lines[whole])
    values = np.hstack([read[name] for name in FORMS[form]])[whole]
    depth = read["depth"][whole, 0] if "depth" in read else None
    if depth is not None:
        table.refuse(depth >= _DEEPEST, "no ice is {:g} m deep; give depths in metres", depth)
    if form == "tensors":
        values, directions = np.linalg.eigh(values[:, SIX_BY_ROWS])
        values[(values < 0) & (values > -TOLERANCE / 2)] = 0  # rounded components
        return _from_eigenvalues(table, depth, values, directions[..., ::-1])
    if not of_grains:
        return _from_eigenvalues(table, depth, values, None)
    if form in _SECOND_ANGLES:
        _refuse_hidden_radians(table, meanings, FORMS[form][:2], values[:, :2])
    if form == "angles" and used["azimuth"] == table.named(EULER_ANGLES[0]):
        note(
            f"{table.path.name}: Bunge's first angle is 90 degrees more than the c-axis's azimuth, "
            "so the fabric is turned by as much; leave out --columns to keep its direction"
        )
    weights = read["weight"][whole, 0] if "weight" in read else np.ones(len(values))
    table.refuse(weights < 0, "a weight cannot be {:g}; check the columns taken", weights)
    return _from_grains(table, depth, _axes(table, form, values), weights)


def _values(table: Table, meanings: Meanings, name: str) -> Array:
    given, columns = meanings.units.get(name, ""), meanings.columns[name]
    if name == "depth":
        return depths(table, columns[0], given)[:, None]
    if name == "weight":
        # Only their ratios matter, so any unit will do.
        return table.column(columns[0], "", given="1", of_one_sign=True)[:, None]
    unit = "degrees" if name in _ANGLES else ""
    return np.column_stack([table.column(column, unit, given=given) for column in columns])


def _refuse_doubtful_depths(
    table: Table, meanings: Meanings, read: dict[str, Array], of_grains: bool
) -> None:
    (column,), depth = meanings.columns["depth"], read["depth"][:, 0]
    heading, known = table.headings[column], np.unique(depth[np.isfinite(depth)])
    stated = heading.unit or heading.name == "depth" or "depth" in meanings.units
    if len(known) > 1 and known[-1] <= 1 and not stated:
        raise InputError(
            f"{table.path}: {table.label(column)} stays within 0 and 1, so it may be a relative "
            "height; give depths, or write depth[m] in the header or in --columns"
        )
    others = np.hstack([values for name, values in read.items() if name != "depth"])
    lacking = np.isnan(depth) & np.isfinite(others).all(axis=1)
    if of_grains and lacking.mean() >= 0.5:  # as a spreadsheet saves merged cells
        raise InputError(
            f"{table.at(lacking.argmax())}: this grain has no depth, like most; "
            "repeat each sample's depth on all of its rows"
        )


def checked_eigenvalues(table: Table, values: Array) -> Array:
    """One row for each of the table's: largest first, and summing to exactly 1."""
    total, least = values.sum(axis=1), values.min(axis=1)
    cure = "correct or remove the row, or check the columns taken"
    if abs(np.median(total) - 100) < 100 * TOLERANCE:
        cure = "divide them by 100, or put [%] in their headings"
    astray = abs(total - 1) > TOLERANCE + 1e-12
    table.refuse(astray, f"the eigenvalues sum to {{:.4g}}, not 1; {cure}", total)
    table.refuse(least <= -1e-9, f"an eigenvalue cannot be {{:g}}; {cure}", least)
    values = np.sort(np.maximum(values, 0), axis=1)[:, ::-1]
    return values / values.sum(axis=1, keepdims=True)


def _from_eigenvalues(
    table: Table, depth: Array | None, values: Array, directions: Array | None
) -> tuple[FabricSample, ...]:
    """`directions` are the eigenvectors, where they are known: the largest eigenvalue's first."""
    values = checked_eigenvalues(table, values)
    a2: Any = [None] * len(values)
    if directions is not None:
        a2 = (directions * values[:, None]) @ directions.swapaxes(1, 2)
        a2[abs(a2) < 1e-14] = 0  # so that a mirror plane stays one
    if depth is None:
        if len(values) > 1:
            raise InputError(
                f"{table.path} has {len(values)} samples but no column known as their depth; "
                "pick it with --columns, or `columns` in a case file, as in depth=1"
            )
        return (FabricSample(depth=None, eigenvalues=values[0], a2=a2[0]),)
    order = np.lexsort((values[:, 0], depth))
    return tuple(
        FabricSample(depth=float(depth[i]), eigenvalues=values[i], a2=a2[i]) for i in order
    )


def _refuse_hidden_radians(
    table: Table, meanings: Meanings, names: tuple[str, ...], angles: Array
) -> None:
    headings = [table.headings[meanings.columns[name][0]] for name in names]
    stated = any(name in meanings.units for name in names) or any(
        heading.unit or "\u00b0" in heading.text for heading in headings
    )
    if not stated and angles.any() and (abs(angles).max(axis=0) < [6.3, 3.15]).all():
        raise InputError(
            f"{table.path}: its angles are so small that they may be radians; put [rad] or [deg] "
            "after their names, in the header or in --columns"
        )


def _axes(table: Table, form: str, values: Array) -> Array:
    if form in _SECOND_ANGLES:
        (first, second), (low, high, colatitude) = values.T[:2], _SECOND_ANGLES[form]
        cure = "cannot be {:g} degrees; check the order of the columns, and their unit"
        names = ("a first Euler angle", "a second Euler angle")
        names = names if form == "euler" else ("an azimuth", f"a {FORMS[form][1]}")
        table.refuse(abs(first) > 360.01, f"{names[0]} {cure}", first)
        table.refuse((second < low - 0.01) | (second > high + 0.01), f"{names[1]} {cure}", second)
        # Bunge's first angle gives the line about which the c-axis is tilted.
        around, down = np.radians([first - 90 * (form == "euler"), colatitude(second)])
        across = np.sin(down)
        return np.column_stack([across * np.cos(around), across * np.sin(around), np.cos(down)])
    length = np.linalg.norm(values, axis=1)
    what = "c-axis" if form == "vectors" else "quaternion"
    complaint = f"the {what} has length {{:.4g}}, not 1; normalise it, or check the columns taken"
    table.refuse(abs(length - 1) > TOLERANCE, complaint, length)
    unit = values / length[:, None]
    if form == "vectors":
        return unit
    w, x, y, z = unit.T  # the rotation that turns z into the c-axis
    return np.column_stack([2 * (x * z + w * y), 2 * (y * z - w * x), 1 - 2 * (x * x + y * y)])


def _from_grains(
    table: Table, depth: Array | None, axes: Array, weights: Array
) -> tuple[FabricSample, ...]:
    levels = np.zeros(len(axes)) if depth is None else depth
    order = np.argsort(levels, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(levels[order])) + 1)
    if len(groups) > 1 and len(groups) == len(axes):
        raise InputError(
            f"{table.path}: every grain has a depth of its own, which makes no sample; give "
            "the grains of a sample one depth, or skip that column with --columns"
        )
    samples = []
    for grains in groups:
        if not (total := weights[grains].sum()) > 0:
            raise InputError(
                f"{table.at(grains[0])}: the weights of this sample are all zero; "
                "correct them, or skip their column with --columns"
            )
        share = weights[grains] / total
        a2 = (axes[grains].T * share) @ axes[grains]
        samples.append(
            FabricSample(
                depth=None if depth is None else float(depth[grains[0]]),
                eigenvalues=np.linalg.eigvalsh(a2)[::-1].clip(0, 1),
                axes=axes[grains],
                weights=share,
                a2=a2,
            )
        )
    return tuple(samples)
