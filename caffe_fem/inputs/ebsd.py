"""EBSD maps: Oxford's `.ctf` and EDAX's `.ang`, and which of their points are indexed ice."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from caffe_fem.errors import InputError
from caffe_fem.inputs.tables import Table
from caffe_fem.messages import listed, note, quoted

EULER_ANGLES = (  # the headings of Bunge's, but for a bare Phi
    r"(bunge )?(euler ?(angles? ?)?1|(euler )?phi ?1)",
    r"(bunge )?euler ?(angles? ?)?2",
    r"(bunge )?(euler ?(angles? ?)?3|(euler )?phi ?2)",
)
_ANG_COLUMNS = ("X", "Y", "IQ", "CI", "Phase")  # after the three angles
_PHASE = r"phase( ?(id|index|number|name))?|mineral"
_NO_PHASE = r"(not|un|non)[\W_]*indexed|(zero|no)[\W_]*solutions?"
_ICE_LATTICE = (4.51, 4.51, 7.35)  # in angstroms
_LOW_CONFIDENCE = 0.1
_LONGEST_HEADER = 200_000  # characters
_NUMBER = r"(\d+(?:[.,]\d+)?)"


@dataclass(frozen=True)
class Phase:
    name: str
    lattice: tuple[float, ...]

    @property
    def has_ice_lattice(self) -> bool:
        return len(self.lattice) == 3 and np.allclose(self.lattice, _ICE_LATTICE, rtol=0.015)

    @property
    def has_ice_name(self) -> bool:
        return bool(re.fullmatch(r"(ice|eis|h2o)[\W_]*(h2o|[i1] ?h|hex\w*)?\W*", self.name, re.I))


@dataclass(frozen=True)
class Scan:
    """A map's points as a table with a header, on the lines that they have in the file."""

    text: str
    phases: dict[int, Phase]


def scan_in(path: Path, text: str) -> Scan | None:
    head = text[:_LONGEST_HEADER]
    if found := re.search(r'^[ "]*Phase\W+X\W+Y\b.*Euler ?1.*$', head, re.M | re.I):
        return _from_ctf(head[: found.start()], found[0], text[found.end() :])
    is_ang = re.search(r"^\W*#\s*(TEM_PIXperUM|MaterialName|NCOLS_ODD)", head, re.M)
    first = re.search(r"^[ \t]*[-+.]?\d.*$", head, re.M)
    if first and (is_ang or path.suffix.lower() == ".ang"):
        return _from_ang(path, head[: first.start()], first[0], text[first.start() :])
    return None


def _from_ctf(above: str, header: str, rows: str) -> Scan:
    listing = re.split(r'(?m)^[ "]*Phases\b.*\n', above)[1:]
    lines = [line for line in "".join(listing).split("\n") if re.search(r"\w", line)]
    phases = {
        number: Phase(_first(r"([^\W\d_][^\t,;\"]*)", line), _lattice(line, ";"))
        for number, line in enumerate(lines, 1)
    }
    header = re.sub(r"\bZ\b", "Slice", header)  # which would pass for a depth
    return Scan("\n" * above.count("\n") + header + rows, phases)


def _from_ang(path: Path, above: str, first_row: str, rows: str) -> Scan:
    blocks = re.split(r"(?m)^\W*#\s*Phase\s+(\d+)\W*$", above)
    numbered = dict(zip(map(int, blocks[1::2]), blocks[2::2], strict=True))
    if not numbered:  # some programs list the phases without their numbers
        numbered = dict(enumerate(re.split(r"(?=MaterialName)", above)[1:], 1))
    phases = {
        number: Phase(
            _first(r"MaterialName[ \t]+(.*)", block),
            _lattice(_first(r"LatticeConstants(.*)", block), r"\s+"),
        )
        for number, block in numbered.items()
    }
    # Only a line of its own can hold the header without moving the others.
    separator = next((mark for mark in ";\t" if mark in first_row.strip()), " ")
    separator = "," if len(first_row.split()) == 1 and separator == " " else separator
    count = len(first_row.strip().split(separator.strip() or None))
    if count < 3:
        raise InputError(f"{path}: its rows have {count} values; they must start with three angles")
    # The format has radians, up to the 4 pi of an unindexed point, but converters write degrees.
    starts = re.findall(r"(?m)^[ \t]*(\d+)", rows[:_LONGEST_HEADER])
    unit = "deg" if any(float(start) > 4 * np.pi for start in starts) else "rad"
    names = [*(f"Euler{n}[{unit}]" for n in (1, 2, 3)), *_ANG_COLUMNS, *["other"] * count][:count]
    return Scan("\n" * (above.count("\n") - 1) + separator.join(names) + "\n" + rows, phases)


def _first(pattern: str, text: str) -> str:
    return found[1].strip() if (found := re.search(pattern, text)) else ""


def _lattice(text: str, separator: str) -> tuple[float, ...]:
    found = re.search(separator.join([_NUMBER] * 3), text)
    return tuple(float(length.replace(",", ".")) for length in found.groups()) if found else ()


def indexed_ice(table: Table, euler: list[int], phases: dict[int, Phase]) -> NDArray:
    """The rows to keep, of any table with Euler angles in those columns. Says what it drops."""
    name, count, angles = table.path.name, len(table.values), table.values[:, euler]
    phase, confidence = _column(table, _PHASE), _column(table, "ci|confidence( index)?")
    if named := [table.texts[i] for i in table.named(_PHASE) if i in table.texts]:
        phase, phases = _numbered(named[0])
    unindexed = (confidence < 0) | (phase < 0)
    for mark in (4 * np.pi, 720):  # EDAX's
        unindexed |= (abs(angles / mark - 1) < 1e-4).all(axis=1)
    # EDAX numbers a lone phase 0; beside other numbers, and in Oxford's maps, that marks no phase.
    if 0 not in phases and ((phase > 0).any() or table.named("bands") or len(phases) > 1):
        unindexed |= phase == 0
    blank = (angles == 0).all(axis=1) & ~(unindexed | (phase > 0) | (confidence > 0))
    has_failed = (confidence == 0) | (_column(table, "bands") == 0) | (_column(table, "error") > 0)
    # Someone may type 0, 0, 0 for a grain, but no instrument measures it twice.
    are_measured = blank.sum() > 1 and (angles % 1 > 0).any()
    unindexed |= blank & (has_failed | are_measured)
    present = np.unique(phase[~unindexed & np.isfinite(phase)]).astype(int).tolist()
    if unindexed.all():
        raise InputError(f"{table.path}: none of its {count} points is indexed; check the export")
    foreign = ~unindexed & np.isin(phase, _not_ice(table, present, phases))
    kept = ~(unindexed | foreign)
    dropped = {"unindexed": unindexed.sum(), "of other phases than ice": foreign.sum()}
    if not kept.all():
        reasons = listed(f"{number} {why}" for why, number in dropped.items() if number)
        note(f"{name}: of its {count} points, left out {reasons}")
    if (kept & blank).any():
        note(
            f"{name}: {(kept & blank).sum()} of its rows, from line "
            f"{table.lines[(kept & blank).argmax()]}, may be unindexed, as all three angles are 0. "
            "They count as grains with upright c-axes; remove them if they are not"
        )
    if (doubtful := (kept & (confidence < _LOW_CONFIDENCE)).sum()) > kept.sum() / 20:
        note(
            f"{name}: {doubtful} points have a confidence index below {_LOW_CONFIDENCE}. They "
            "count, and weaken the fabric if they are wrong; clean the map to leave them out"
        )
    return kept


def _column(table: Table, pattern: str) -> NDArray:
    found = table.named(pattern)
    return table.values[:, found[0]] if found else np.full(len(table.values), np.nan)


def _numbered(names: tuple[str, ...]) -> tuple[NDArray, dict[int, Phase]]:
    """Phases that a table gives by name, with -1 for none."""
    distinct, which = np.unique(names, return_inverse=True)
    phases = {
        number: Phase(name, ())
        for number, name in enumerate(distinct.tolist(), 1)
        if name and not re.fullmatch(_NO_PHASE, name, re.IGNORECASE)
    }
    return np.where(np.isin(which + 1, list(phases)), which + 1, -1), phases


def _not_ice(table: Table, present: list[int], phases: dict[int, Phase]) -> list[int]:
    if present == [0] and len(phases) == 1:
        phases = {0: next(iter(phases.values()))}
    ice = [number for number, phase in phases.items() if phase.has_ice_lattice]
    ice = ice or [number for number, phase in phases.items() if phase.has_ice_name]
    names = listed(quoted(phases[n].name) if n in phases else str(n) for n in present[:12])
    if present and not set(ice) & set(present):
        if ice or len(present) > 1:
            raise InputError(
                f"{table.path}: its points have the phase{'s' * (len(present) > 1)} {names}, and "
                "none is known to be ice Ih; export only the points of ice"
            )
        if phases:
            note(f"{table.path.name}: its only phase, {names}, is taken for ice")
        return []
    return [number for number in present if number not in ice]
