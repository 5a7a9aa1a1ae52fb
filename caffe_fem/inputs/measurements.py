"""What a run is compared with: a fabric's eigenvalues, or a profile from radar or a sonic log."""

import re
from pathlib import Path

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.inputs.fabric_columns import NAMES, depths
from caffe_fem.inputs.fabric_files import fabric_table
from caffe_fem.inputs.fabrics import checked_eigenvalues, read_fabric
from caffe_fem.inputs.tables import Table
from caffe_fem.messages import listed, note, quoted
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.output import Measurements

_PROFILES = {
    "horizontal_anisotropy": r"(horizontal )?anisotropy|(delta|d) ?lam(bda)?( h\w*)?",
    "radar_delay": r"((radar|two way|twt+|travel ?time) )*delay( [nmup]?s)?",
    "sonic_vp": r"sonic( vp| speed| velocity)?|v ?p|p wave (speed|velocity)",
}
_PARCEL_AXES = {"strain": r"(effective )?strain", "time": r"time|t|years?"}
_NANOSECONDS = {"ps": 1e-3, "ns": 1.0, "us": 1e3, "ms": 1e6, "s": 1e9}
_MOST_DELAY = 0.07  # ns/m, a little over that of a single crystal
_SONIC = 3000, 4500  # m/s


def read_measurements(
    path: Path | str, columns: str | None, of_parcel: bool = False
) -> Measurements:
    """`columns` is as for `--columns`. A file that holds a fabric is taken for just that."""
    table, choices, _ = fabric_table(Path(path), columns)
    named = _choices(table, choices, {*_PROFILES, *_PARCEL_AXES})
    axes = _PARCEL_AXES if of_parcel else {"depth": f"{NAMES['depth']}|z"}
    found = {name: table.named(pattern) for name, pattern in (_PROFILES | axes).items()}
    found["horizontal_anisotropy"] += [
        i for i, heading in enumerate(table.headings) if re.match("[Δ∆] ?λ", heading.text)
    ]
    found["eigenvalue"] = table.named(NAMES["eigenvalue"])
    has_fabric = (
        len(found["eigenvalue"]) > 2 or table.named(NAMES["axx"]) or (choices and not named)
    )
    offered = named if named.keys() & _PROFILES else {} if has_fabric else found
    profiles = {name: offered[name] for name in _PROFILES if offered.get(name)}
    found |= named
    along = next((name for name in (*named, *axes) if name in axes and found[name]), None)
    if not profiles and not (of_parcel and along):
        return _of_samples(path, columns, of_parcel)
    if along is None:
        raise InputError(f"{path} has {table.contents}; add a column {listed(axes, 'or')}")

    values = {name: _profile(table, name, own) for name, own in profiles.items()}
    if not profiles:
        values = _eigenvalues(table, found["eigenvalue"])
    axis, unit = found[along][0], "yr" if along == "time" else ""
    places = depths(table, axis) if along == "depth" else table.column(axis, unit, coordinate=True)
    taken = {along: [axis], **(profiles or {"eigenvalues": found["eigenvalue"]})}
    said = (f"{', '.join(map(table.label, own))} as {name}" for name, own in taken.items())
    note(f"{table.path.name}: took {listed(said)}")
    if "radar_delay" in values:
        if of_parcel:
            raise InputError(f"{path}: a parcel has no depth, and so no radar delay")
        table.refuse(
            values["radar_delay"] > _MOST_DELAY * places + 1,
            "no ice delays a wave by {:g} ns at this depth; head it with its unit, as in [ns]",
            values["radar_delay"],
        )
    rows = np.flatnonzero(np.isfinite(places) & np.isfinite(list(values.values())).any(axis=0))
    if len(rows) < len(places):
        note(f"{table.path.name}: skipped {len(places) - len(rows)} rows, which lack a value")
    rows = rows[np.argsort(places[rows], kind="stable")]
    return Measurements(along, places[rows], {name: own[rows] for name, own in values.items()})


def _choices(table: Table, choices: str | None, ours: set[str]) -> dict[str, list[int]]:
    """The columns that the user names, unless they are those of a plain fabric."""
    entries = [entry.partition("=") for entry in (choices or "").split(",")]
    if not ours & {name.strip() for name, _, _ in entries}:
        return {}
    named: dict[str, list[int]] = {}
    for position, (name, _, column) in enumerate(entries, 1):
        if (name := name.strip()) not in (known := [*sorted(ours), "depth", "eigenvalue", "skip"]):
            raise InputError(f"columns: {quoted(name)} is unknown here; use {listed(known, 'or')}")
        named.setdefault(name, []).append(table.find(column.strip() or position))
    return named


def _of_samples(path: Path | str, columns: str | None, of_parcel: bool) -> Measurements:
    samples = read_fabric(path, columns)
    if of_parcel and len(samples) > 1:
        raise InputError(
            f"{path} has several samples; give one, for the parcel's end, or a table of "
            "eigenvalues with a column `strain` or `time`"
        )
    if not of_parcel and samples[0].depth is None:
        raise InputError(f"{path} gives no depths to draw it at; add a column of depths")
    places = np.array([np.inf] if of_parcel else [sample.depth for sample in samples])
    values = _by_name(np.array([sample.eigenvalues for sample in samples]))
    return Measurements("time" if of_parcel else "depth", places, values)


def _eigenvalues(table: Table, columns: list[int]) -> dict[str, Array]:
    if len(columns) != 3:
        raise InputError(f"{table.path} has {table.contents}; head three as in lam1, lam2, lam3")
    values = np.column_stack([table.column(column, "") for column in columns])
    return _by_name(checked_eigenvalues(table, values))


def _by_name(eigenvalues: Array) -> dict[str, Array]:
    return {f"eigenvalue_{index}": own for index, own in enumerate(eigenvalues.T, 1)}


def _profile(table: Table, name: str, columns: list[int]) -> Array:
    if len(columns) > 1:
        which = listed(map(table.label, columns))
        raise InputError(f"{table.path}: {which} may be {name}; pick one with --columns {name}=N")
    (column,) = columns
    if name == "sonic_vp":
        speeds = table.column(column, "m/s")
        is_odd = (speeds < _SONIC[0]) | (speeds > _SONIC[1])
        table.refuse(is_odd, "{:g} m/s is no P-wave speed of ice; check it, and its unit", speeds)
        return speeds
    if name == "radar_delay":
        values = table.column(column, "", given="1") * _nanoseconds(table, column)
    else:
        values = table.column(column, "")
        table.refuse(abs(values) > 1, "a horizontal anisotropy cannot be {:g}", values)
    if (values < 0).any():
        note(f"{table.path.name}: {table.label(column)} has negative values; their sizes are taken")
    return abs(values)


def _nanoseconds(table: Table, column: int) -> float:
    text = re.sub("[µμ]", "u", table.headings[column].text).lower()
    unit = re.search(r"delay[\W_]*(.*?)[\W_]*$|[\[(]\s*(.*?)\s*[\])]", text)
    if (given := (unit and (unit[1] or unit[2])) or "ns") not in _NANOSECONDS:
        raise InputError(f"{table.path}: {table.label(column)} must be a time; give it in ns")
    return _NANOSECONDS[given]
