"""What the columns of a measured fabric mean: from `--columns`, the header, or the numbers."""

import re
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.inputs.ebsd import EULER_ANGLES
from caffe_fem.inputs.tables import Table
from caffe_fem.messages import listed, nearest, note, quoted
from caffe_fem.parameters.fields import Array

TOLERANCE = 0.02  # by which rounded eigenvalues may miss a sum of 1, and vectors a length of 1

_EIGENVALUE = r"(lam|lambda|eig|eigen ?val(ue)?|eigenwert|eva|ev|ew|e|l|a|s|tau|a2 )"
_WEIGHTED = r"((area|vol|volume|size|number|un|non)? ?weighted|w|area|vol|volume)"
_COMPONENTS = {"xx": "11", "yy": "22", "zz": "33", "xy": "12", "xz": "13", "yz": "23"}
# Each meaning, with the headings that stand for it.
NAMES = {
    "depth": r"((ice|core|true|sample|mid|mean|middle|centre|center) )?"
    r"(depths?|tiefe|profondeur|profondita|profundidad|dybde)( (?!top|bot|min|max|rel|err)\w+)*",
    "eigenvalue": rf"({_WEIGHTED} ?)?{_EIGENVALUE} ?([123]|min|mid|int|max)( ?{_WEIGHTED})?",
    **{f"a{axes}": rf"(a|a2) ?({axes}|{digits})" for axes, digits in _COMPONENTS.items()},
    **{f"c{axis}": rf"(c|n|c ?axis) ?{axis}" for axis in "xyz"},
    "azimuth": r"(c axis )?(az|azi|azim|azimuth?|trend|dip direction)",
    "colatitude": r"(c axis )?(co ?lat(itude)?|theta|polar( angle)?|zenith( angle)?)",
    "plunge": r"(c axis )?(plunge|dip)",
    "latitude": r"(c axis )?(lat|latitude|elevation angle)",
    "longitude": r"(c axis )?long?(itude)?",  # an azimuth, or else the site's
    **{f"euler{number}": pattern for number, pattern in enumerate(EULER_ANGLES, 1)},
    # What these two are depends on the other angles.
    "phi": r"(c axis |bunge |euler )?phi",
    "psi": r"psi",
    **{f"q{part}": rf"(q|quat|quaternion) ?{part}" for part in "wxyz"},
    "weight": r"weights?|wt|gewicht|(grain )?(area|size|volume|flache)( (um2|px|pixels?))?",
}
FORMS = {
    "eigenvalues": ("eigenvalue",),
    "tensors": tuple(f"a{axes}" for axes in _COMPONENTS),
    "vectors": ("cx", "cy", "cz"),
    "angles": ("azimuth", "colatitude"),
    "dips": ("azimuth", "plunge"),
    "latitudes": ("azimuth", "latitude"),
    "euler": ("euler1", "euler2", "euler3"),
    "quaternions": ("qw", "qx", "qy", "qz"),
}
WHOLE_SAMPLES = ("eigenvalues", "tensors")  # the forms whose rows are not grains
_SKIPPED = ("", "-", "_", "skip", "ignore")
_HOW = "with --columns, or `columns` in a case file"
_NEEDS = (
    "a fabric takes three eigenvalues, or axx,ayy,azz,axy,axz,ayz, or for grains cx,cy,cz or "
    "azimuth,colatitude or azimuth,latitude or euler1,euler2,euler3 or qw,qx,qy,qz, with at most "
    "one depth and one weight"
)
# Headings of heights and of relative depths, which would pass for depths.
_NO_DEPTH = re.compile(
    r"(?<![a-z])(m? ?a\.? ?(m\.? ?)?s\.? ?l|above|elev\w*|altitude|height|norm(ali[sz]ed)?"
    r"|rel(?!\.? to)|zrel|fraction\w*|scaled)(?![a-z])|/ ?(h|thickness)\b|[\[(]-[\])]",
    re.IGNORECASE,
)


@dataclass
class Meanings:
    """The columns that have each meaning."""

    columns: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))
    units: dict[str, str] = field(default_factory=dict)  # those given with `--columns`
    bottom: int | None = None  # of each sample, if `depth` is its top
    skipped: list[int] = field(default_factory=list)

    def rename(self, old: str, new: str) -> None:
        self.columns[new] = self.columns.pop(old)
        if old in self.units:
            self.units[new] = self.units.pop(old)

    def forms(self) -> list[str]:
        counts = {name: len(columns) for name, columns in self.columns.items()}
        return [
            form
            for form, names in FORMS.items()
            if all(counts.get(name) == (3 if name == "eigenvalue" else 1) for name in names)
        ]


def depths(table: Table, column: int, unit: str = "") -> Array:
    """A column of depths, of either sign, as distances below the surface."""
    if not unit and _NO_DEPTH.search(table.headings[column].text):
        raise InputError(
            f"{table.path}: {table.label(column)} looks like a height or a relative depth; give "
            "distances below the surface, in a column headed `depth [m]`"
        )
    depth = table.column(column, "m", given=unit, of_one_sign=True)
    depth[np.isin(depth, (9999, 99999))] = np.nan  # marks of no data, as no ice is so deep
    if (depth > 0).any() and (depth < 0).any():
        odd = depth < 0 if (depth > 0).sum() >= (depth < 0).sum() else depth > 0
        raise InputError(
            f"{table.at(odd.argmax())}: {table.label(column)} changes sign, so it is not a depth; "
            "give distances below the surface, all positive or all negative"
        )
    return np.abs(depth)


def meanings_of(table: Table, given: str | None) -> tuple[str, Meanings]:
    """The form in which the table gives its fabric, and its columns' meanings."""
    entries = [entry.strip() for entry in given.split(",")] if given else []
    if entries and "=" not in entries[0]:
        meanings = _in_order(table, entries)
    else:
        meanings = _from_header(table, _picked(table, entries))
        if not meanings.forms() and set(meanings.columns) <= {"depth", "latitude", "psi"}:
            _from_numbers(table, meanings)
    forms = meanings.forms()
    if not forms or any(len(meanings.columns.get(name, ())) > 1 for name in ("depth", "weight")):
        found = [
            f"{name} in {table.label(i)}" for name, own in meanings.columns.items() for i in own
        ]
        raise InputError(
            f"{table.path}: found {listed(found[:12]) if found else 'nothing'}, but {_NEEDS}; "
            f"say what each column is {_HOW}"
        )
    return forms[0], meanings


def _meaning(word: str, meanings: Meanings) -> str:
    name, _, unit = word.lower().replace("(", "[").rstrip("])").partition("[")
    words = " ".join(re.findall("[a-z0-9]+", name))
    found = (
        words if words in NAMES else next((n for n in NAMES if re.fullmatch(NAMES[n], words)), "")
    )
    if not found:
        close = {"x": "cx", "y": "cy", "z": "depth or cz"}.get(words) or nearest(name, NAMES)
        guess = f"did you mean {close}? The" if close else "the"
        raise InputError(
            f"columns: {quoted(word)} is unknown; {guess} names are {', '.join(NAMES)}, "
            "and skip for any other column"
        )
    found = "azimuth" if found == "longitude" else found
    if unit:
        meanings.units[found] = unit
    return found


def _in_order(table: Table, entries: list[str]) -> Meanings:
    meanings = Meanings()
    every = range(len(table.headings))
    columns = table.numeric if len(entries) == len(table.numeric) else every
    if len(entries) != len(columns) or any("=" in entry for entry in entries):
        raise InputError(
            f"{table.path} has {len(table.headings)} columns, but `columns` names {len(entries)}; "
            "name each in order, between commas and with skip for those to leave out, or pick "
            "some as in depth=1"
        )
    for column, entry in zip(columns, entries, strict=True):
        if entry.lower() not in _SKIPPED:
            meanings.columns[_meaning(entry, meanings)].append(column)
    _settle_greek_angles(table, meanings)
    return meanings


def _settle_greek_angles(table: Table, meanings: Meanings) -> None:
    """phi is Bunge's second angle, Roe's third, or an azimuth."""
    columns = meanings.columns
    tilt = next((name for name in ("phi", "colatitude") if name in columns), None)
    if tilt and "euler1" in columns and "azimuth" not in columns:
        if "euler2" not in columns:
            meanings.rename(tilt, "euler2")
    elif "azimuth" in columns:
        return
    elif "psi" in columns and "colatitude" in columns:
        if columns.get("phi", [len(table.headings)]) < columns["psi"]:
            raise InputError(
                f"{table.path} has Euler angles with phi before psi, and conventions differ on "
                f"which of them turns the c-axis; pick it {_HOW}, as in azimuth=psi for Roe's"
            )
        meanings.rename("psi", "azimuth")
    elif "phi" in columns:
        meanings.rename("phi", "azimuth")


def _settle_longitude(table: Table, meanings: Meanings, chosen: set[int]) -> None:
    """Longitude and latitude are the site's, unless nothing else could give the fabric."""
    columns = meanings.columns
    own = {
        i for name in ("longitude", "latitude", "depth", "weight") for i in columns.get(name, ())
    }
    if own >= set(table.numeric) - set(meanings.skipped):
        longitudes = table.values[:, columns["longitude"][0]]
        if np.fmax.reduce(longitudes) - np.fmin.reduce(longitudes) > 1:  # wider than any site
            meanings.rename("longitude", "azimuth")
            return
    del columns["longitude"]
    if not chosen & set(columns.get("latitude", ())):
        columns.pop("latitude", None)


def euler_columns(table: Table, form: str, meanings: Meanings) -> list[int]:
    """Those of three Euler angles, in any convention, if the grains' c-axes come from such."""
    if form == "euler":
        return [meanings.columns[name][0] for name in FORMS[form]]
    for patterns in (EULER_ANGLES, ("psi", "theta", "phi")):
        found = [column for pattern in patterns for column in table.named(pattern)]
        if len(found) == 3 and form not in WHOLE_SAMPLES:
            return found
    return []


def _picked(table: Table, entries: list[str]) -> Meanings:
    meanings = Meanings()
    # A heading may hold commas of its own.
    for pick in re.split(r",(?=[^,=]*=)", ",".join(entries)) if entries else ():
        word, _, heading = pick.partition("=")
        column = table.find(heading.strip())
        if any(column in own for own in meanings.columns.values()):
            raise InputError(f"{table.path}: {table.label(column)} is picked twice; pick it once")
        if word.strip().lower() in _SKIPPED:
            meanings.skipped.append(column)
        else:
            meanings.columns[_meaning(word.strip(), meanings)].append(column)
    return meanings


def _from_header(table: Table, meanings: Meanings) -> Meanings:
    """Add what the headings say about meanings that the user did not pick."""
    chosen = {column for own in meanings.columns.values() for column in own}
    picked = chosen | set(meanings.skipped)
    _settle_greek_angles(table, meanings)
    wanted = {name for form in meanings.forms() for name in (*FORMS[form], "depth", "weight")}

    def add(name: str, pattern: str) -> None:
        found = [column for column in table.named(pattern) if column not in picked]
        if found and name not in meanings.columns and (not wanted or name in wanted):
            meanings.columns[name] = found
            picked.update(found)

    for name, pattern in NAMES.items():
        add(name, pattern)
    if "longitude" in meanings.columns:
        _settle_longitude(table, meanings, chosen)
    _settle_greek_angles(table, meanings)
    if table.named("q ?0"):  # counted from 0, the scalar part comes first
        for number, part in enumerate("wxyz"):
            add(f"q{part}", f"q ?{number}")
    if not meanings.forms() and all(table.named(axis) for axis in "xyz"):
        for axis in "wxyz" if table.named("w") else "xyz":
            add(("q" if table.named("w") else "c") + axis, axis)
    add("depth", "z")
    top = r"(depth )?top|top depth|depth min"
    bottom = r"(depth )?bot(tom)?|bottom depth|depth max"
    if "depth" not in meanings.columns and table.named(top):
        meanings.bottom = next(iter(table.named(bottom)), None)
    add("depth", top)
    add("depth", bottom)
    if len(meanings.columns.get("eigenvalue", [])) > 3:
        meanings.columns["eigenvalue"] = _best_eigenvalues(table, meanings.columns["eigenvalue"])
    if set(meanings.forms()) & set(WHOLE_SAMPLES):
        meanings.columns.pop("weight", None)
    elif len(weights := meanings.columns.get("weight", [])) == 1 and weights[0] not in chosen:
        heading = table.headings[weights[0]]
        if heading.unit and heading.conversion("m") and not heading.conversion(""):
            del meanings.columns["weight"]  # a grain's diameter is not its share of the ice
    return meanings


def _best_eigenvalues(table: Table, columns: list[int]) -> list[int]:
    """Leave out errors and empty columns, and prefer weighted eigenvalues to unweighted ones."""

    def having(pattern: str) -> set[int]:
        return {i for i in columns if re.search(pattern, table.headings[i].text, re.IGNORECASE)}

    errors = having(r"std|\bsd\b|err|uncert|sigma|\u00b1")
    values = [i for i in columns if i not in errors and (i in table.numeric or i in table.faults)]
    by_size = having(r"weight|area|vol|^w|[ _\d(]w\)?$") - having(
        r"(un|non|not|no|number)[ _-]?weight"
    )
    if len(values) > 3 and len(weighted := [i for i in values if i in by_size]) == 3:
        note(f"{table.path.name} has weighted and unweighted eigenvalues; took the weighted")
        return weighted
    return values


def _from_numbers(table: Table, meanings: Meanings) -> None:
    """Without a header that we know, take only a reading that the numbers leave no doubt about."""
    taken = [*meanings.columns.get("depth", ()), *meanings.skipped]
    others = [column for column in table.numeric if column not in taken]

    def runs(length: int, power: int) -> list[list[int]]:
        """Neighbouring columns whose values, or their squares, sum to 1 in most rows."""
        windows = [others[start : start + length] for start in range(len(others) - length + 1)]
        values = table.values.clip(-2, 2)
        return [
            window
            for window in windows
            if (abs((values[:, window] ** power).sum(axis=1) - 1) <= TOLERANCE).mean() > 0.5
        ]

    sums, lengths = runs(3, 1), runs(3, 2)
    if len(found := sums + lengths) == 1 and not (lengths and runs(4, 2)):
        rest = [column for column in others if column not in found[0]]
        # A relative height may stand beside the depth.
        large = [column for column in rest if np.nanmax(abs(table.values[:, column])) > 1]
        depth = meanings.columns.get("depth") or (rest if len(rest) == 1 else large)
        named = "depth" not in meanings.columns and any(table.headings[i].text for i in depth)
        if sums and not named and (len(depth) == 1 or not rest):
            meanings.columns.update(eigenvalue=sums[0], **({"depth": depth} if depth else {}))
            return
        if lengths and (not rest or (rest == [0] and not named and _groups(table.values[:, 0]))):
            meanings.columns.update(zip(FORMS["vectors"], ([i] for i in lengths[0]), strict=True))
            meanings.columns.update(
                {"depth": [0]} if rest and "depth" not in meanings.columns else {}
            )
            return
    if not (sums or lengths or runs(4, 2)) and any(heading.text for heading in table.headings):
        raise InputError(
            f"{table.path} has {table.contents}, but {_NEEDS}; if it holds one, name its columns "
            f"{_HOW}"
        )
    count = len(table.numeric)
    example = {
        2: "azimuth,colatitude",
        3: "azimuth,colatitude,weight or depth,azimuth,colatitude or euler1,euler2,euler3",
        4: "cx,cy,cz,weight or depth,cx,cy,cz"
        if lengths
        else "depth,eigenvalue,eigenvalue,eigenvalue",
    }.get(count, "depth=1,eigenvalue=3,eigenvalue=4,eigenvalue=5")
    why = "and its numbers do not show what they are"
    if runs(4, 2) and count in (4, 5) and not lengths:
        why = "and looks like quaternions, which may have w first or last"
        example = "qw,qx,qy,qz"
        if count == 5:
            example = f"{example},weight" if runs(4, 2)[0][0] == others[0] else f"depth,{example}"
    raise InputError(
        f"{table.path} has {table.contents}, {why}; name them in order, as in --columns "
        f"{example.replace(' or ', ' or --columns ')}, or with `columns` in a case file"
    )


def _groups(values: Array) -> bool:
    """Whether the rows come in runs that share a value, as the grains of one depth do."""
    changes = int((np.diff(values) != 0).sum())
    return changes + 1 == len(np.unique(values)) <= len(values) / 3
