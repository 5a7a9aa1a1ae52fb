"""A case as plain tables: read from TOML, changed by `--set`, and written back."""

import os
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

import tomli_w

from caffe_fem.case import schema
from caffe_fem.case.keys import Document, Key
from caffe_fem.errors import InputError
from caffe_fem.inputs.text import read_text
from caffe_fem.messages import quoted
from caffe_fem.parameters.presets import PRESETS

LARGEST = 2_000_000  # bytes
LONGEST_LINE = 10_000
DEEPEST = 8  # tables and lists within each other

Overrides = Iterable[str] | Mapping[str, Any]

# The TOML reader's memory grows with the square of a key's parts.
_LONG_DOTTED_KEY = re.compile(r"""(?:\.\s*+(?:[\w-]++|"(?:[^"\\]|\\.)*+"|'[^']*+')\s*+){20}""")
_PATHS = {("geometry", "mesh"), ("geometry", "outline"), ("output", "measured")}
# Setting a key drops those of the case that it stands in place of.
_REPLACES = {
    ("fabric", "file"): ("a2",),
    ("fabric", "preset"): ("iota", "diffusivity", "migration_rate"),
    ("fabric", "a2"): ("file", "columns", "girdle", "below"),
    ("geometry", "mesh"): (
        "x",
        "y",
        "outline",
        "feature",
        "cell_size",
        "bed",
        "surface",
        "thickness",
        "cells",
    ),
    ("geometry", "outline"): ("x", "y"),
    ("geometry", "x"): ("outline", "feature", "cell_size"),
}
_SYNTAX_CURES = {
    "[\u2018\u2019\u201c\u201d]": "use straight quotes",
    "[\u00a0\u2212\u2013]": "retype its spaces and minus signs",
    r'"[^"]*\\': "write paths with / in place of \\",
    r"=\s*(True|False)": "write true and false in lower case",
    r"=\s*-?\d+,\d+\s*$": "write decimals with a point",
    r"(?<!\d)\.\d|\d\.(?!\d)": "a decimal point needs a digit on both sides",
    r"""=\s*[^\s"'\[{]""": "put text and formulas in double quotes, and numbers without units",
    "": "write key = value, or [table]",
}


def read_document(path: Path) -> Document:
    """Read a case file, and make its paths absolute."""
    text = read_text(path, LARGEST, "put long lists of values in a table")
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        if len(line) > LONGEST_LINE:
            raise InputError(f"{path}, line {number}: over {LONGEST_LINE} characters; shorten it")
        if _LONG_DOTTED_KEY.search(line):
            raise InputError(f"{path}, line {number}: a key has too many dots; check it")
    try:
        # Text copied from a web page holds no-break spaces, which only quotes may keep.
        document = tomllib.loads(re.sub('("[^"\n]*")|\u00a0', lambda found: found[1] or " ", text))
    except RecursionError:
        raise InputError(f"{path}: its brackets nest too deeply; check them") from None
    except ValueError as error:
        raise InputError(_syntax_message(path, lines, str(error))) from None
    return with_paths(document, lambda name: _absolute(name, path.parent))


def _syntax_message(path: Path, lines: list[str], complaint: str) -> str:
    found = re.search(r" \(at line (\d+), column \d+\)$", complaint)
    number = int(found[1]) if found else len("\n".join(lines).rstrip().split("\n"))
    line, complaint = lines[number - 1], complaint.split(" (at ")[0][:100]
    cure = next(cure for pattern, cure in _SYNTAX_CURES.items() if re.search(pattern, line[:300]))
    if complaint.startswith("Cannot"):
        cure = "give each key and table once"
    elif not found or complaint.startswith(("Unclosed", "Illegal")):
        cure = "close every bracket and quote, and put commas between values"
    return f"{path}, line {number}: not TOML ({complaint}) in {quoted(line.strip())}; {cure}"


def _absolute(name: str, folder: Path) -> str:
    if "\0" in name:
        raise InputError(f"{quoted(name)} is not a file name; retype it")
    return os.path.realpath(folder / os.path.expanduser(name)) if name else name


def with_paths(value: Any, change: Callable[[str], Any], at: tuple[str, ...] = ()) -> Any:
    """Copy a document, or its part `at`, with every file name changed."""
    if len(at) > DEEPEST:
        raise InputError(
            f"{quoted(at[0])}: its tables or lists nest too deeply; check the brackets"
        )
    if isinstance(value, Mapping):
        return {key: with_paths(item, change, (*at, key)) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [with_paths(item, change, (*at, "")) for item in value]
    if hasattr(value, "tolist"):  # NumPy's arrays and numbers, from a script
        return with_paths(value.tolist(), change, at)
    is_path = at in _PATHS or (at[-1:] == ("file",) and at[0] != "solver")
    return change(os.fspath(value)) if is_path and isinstance(value, str | Path) else value


def overridden(document: Document, overrides: Overrides) -> Document:
    """Apply `KEY=VALUE` texts, or a mapping of dotted keys. Paths start from the working folder."""
    if isinstance(overrides, Mapping):
        settings = [(_parts(key), value) for key, value in overrides.items()]
    else:
        settings = [
            _setting(text) for text in ([overrides] if isinstance(overrides, str) else overrides)
        ]
    document = deepcopy(document)
    for parts, value in settings:
        _drop_replaced(document, parts, value)
    for parts, value in settings:
        _assign(document, parts, with_paths(value, lambda name: _absolute(name, Path()), parts))
    return document


def _parts(key: str) -> tuple[str, ...]:
    dotted = re.sub(r"\[(\d+)\]", r".\1", key.strip())
    return tuple(part.strip("\"' ") for part in dotted.split("."))


def _setting(text: str) -> tuple[tuple[str, ...], Any]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not name or not value or len(text) > LONGEST_LINE:
        raise InputError(f"--set {quoted(text)}: expected KEY=VALUE, as in fabric.iota=1")
    parts = _parts(name)
    return parts, None if value == "default" else _value(value, _key_at(parts))


def _key_at(parts: tuple[str, ...]) -> Key | None:
    key = schema.TABLES.get(parts[0])
    if parts[0] == "boundaries":
        key, parts = schema.BOUNDARY_TYPES["velocity"], parts[1:]
    for part in parts[1:]:
        key = key and (
            key.item
            if part.isdecimal() or key is schema.NAMED_TABLES
            else (key.keys or {}).get(part)
        )
    return key


def _value(text: str, key: Key | None) -> Any:
    """Read TOML if it is; else allow for the quotes and brackets that a shell takes away."""
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        value = {"True": True, "False": False}.get(text, text)
    if key is None or value == key.word:
        return value
    if key.schema["type"] == "str" and not isinstance(value, str):
        return text
    if key.item and key.schema["type"] != "dict" and not isinstance(value, list | dict):
        items = re.split(r",(?![^(]*\))", text.removeprefix("[").removesuffix("]"))
        return [_value(item.strip(), None) for item in items]
    return value


def _drop_replaced(document: Document, parts: tuple[str, ...], value: Any) -> None:
    owner: Any = document
    for part in parts[:-1]:
        owner = owner.get(part) if isinstance(owner, dict) else None
    if not isinstance(owner, dict) or value is None:
        return
    dropped: Iterable[str] = _REPLACES.get(parts, ())  # type: ignore[arg-type]
    if parts == ("geometry", "mesh") and "mesh" in owner:  # a footprint keeps its heights
        return
    if parts == ("fabric", "preset"):  # a stored case spells out the a2 that it did not choose
        unchosen = "isotropic", PRESETS.get(str(owner.get("preset")), {}).get("a2")
        dropped = (*dropped, *["a2"] * (owner.get("a2") in unchosen))
    if parts[0] == "boundaries" and parts[2:] == ("type",) and value != owner.get("type"):
        earlier = schema.BOUNDARY_TYPES.get(str(owner.get("type")))
        dropped = (earlier and earlier.keys) or ()
    for name in dropped:
        owner.pop(name, None)


def _assign(document: Document, parts: tuple[str, ...], value: Any) -> None:
    """Set a key, or with None remove it."""
    owner: Any = document
    for depth, part in enumerate(parts):
        slot: int | str = part
        if isinstance(owner, list):
            if part not in map(str, range(1, len(owner) + 1)):
                above = ".".join(parts[:depth])
                raise InputError(
                    f"--set {quoted('.'.join(parts))}: {above} is a list; "
                    f"choose an entry from {above}.1 to {above}.{len(owner)}"
                )
            slot = int(part) - 1
        present = isinstance(owner, list) or slot in owner
        if depth < len(parts) - 1:
            if not present or not isinstance(owner[slot], dict | list):
                owner[slot] = {}
            owner = owner[slot]
        elif value is not None:
            owner[slot] = value
        elif present:
            del owner[slot]
        elif _key_at(parts) is None:
            raise InputError(f"--set {quoted('.'.join(parts))}: the case has no such key; check it")


def as_toml(document: Document, folder: Path) -> str:
    """The text of a case file that runs from `folder`."""
    start = os.path.realpath(folder)

    def reached(name: str) -> str:
        # Files that lie near each other tend to move together.
        near = Path(name).parts[:2] == Path(start).parts[:2] and len(Path(start).parts) > 1
        return os.path.relpath(name, start) if near else name

    text = tomli_w.dumps(with_paths(document, reached))
    # tomli_w gives each item of a list a line; short lists read better on one.
    return re.sub(r"\[\n((?: +[^\n\[]{1,28},\n){1,3}) *\]", _on_one_line, text)


def _on_one_line(found: re.Match[str]) -> str:
    return "[" + re.sub(r"\n +", " ", found[1].strip()).removesuffix(",") + "]"
