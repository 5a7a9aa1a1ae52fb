"""Hold a case against the schema, fill in its defaults, and explain the first fault."""

from collections.abc import Mapping
from typing import Any

from pydantic_core import ErrorDetails, SchemaValidator, ValidationError

from caffe_fem.case import schema
from caffe_fem.case.fabric import with_preset
from caffe_fem.case.keys import Document, Key, table
from caffe_fem.case.parcel import STAGE
from caffe_fem.errors import InputError
from caffe_fem.messages import listed, nearest, quoted


def validated(document: Document) -> Document:
    """Return a copy with every default filled in."""
    names = ["kind", "boundaries", *schema.TABLES]
    for name in document:
        if name not in names:
            raise InputError(_unknown(name, "", names))
    if "kind" not in document:
        raise InputError(f"kind is missing; start the file with kind = {schema.KIND.expects}")
    kind = checked(schema.KIND, document["kind"], "kind")
    tables = schema.TABLES_OF_KIND[kind]
    for name in document:
        if name != "kind" and name not in tables:
            users = [f'"{other}"' for other, own in schema.TABLES_OF_KIND.items() if name in own]
            raise InputError(
                f"{name}: a {kind} does not use this table; remove it, "
                f"or set kind = {listed(users, 'or')}"
            )
    if tables[0] not in document:
        heading = "[[stage]]" if kind == "parcel" else f"[{tables[0]}]"
        raise InputError(f"{tables[0]} is missing; a {kind} needs the table {heading}")
    filled = {"kind": kind}
    for name in tables:
        if name == "boundaries":
            filled[name] = _boundaries(document.get(name, {}))
        elif name in document or name not in schema.OPTIONAL:
            filled[name] = checked(schema.table_of(kind, name), spelt_out(name, document), name)
    filled["fabric"].setdefault("refinement", 3 if kind == "flow" else 4)
    if "file" in filled["fabric"] and filled["fabric"]["a2"] == "isotropic":
        del filled["fabric"]["a2"]
    return filled


def spelt_out(name: str, document: Document) -> Any:
    """Let a core in 2-D be a bare x, and a preset stand for its keys."""
    given = document.get(name, {})
    if name == "fabric":
        return with_preset(given)
    if name == "output" and isinstance(given, dict) and isinstance(given.get("cores"), list):
        return {**given, "cores": [at if isinstance(at, list) else [at] for at in given["cores"]]}
    return given


def _boundaries(given: Any) -> Document:
    if not isinstance(given, dict):
        raise InputError("boundaries: expected tables such as [boundaries.bed]")
    filled = {}
    for name, values in given.items():
        where = f"boundaries.{name}"
        if not isinstance(values, dict):
            raise InputError(f"{where}: expected a table; write [{where}] and under it type = ...")
        owners = {
            key: kind for kind, own in schema.BOUNDARY_TYPES.items() for key in own.keys or ()
        }
        for key in values:
            if key != "type" and key not in owners:
                raise InputError(_unknown(key, where, ["type", *owners]))
        if "type" not in values:
            raise InputError(f"{where}.type is missing; give {schema.BOUNDARY_TYPE.expects}")
        kind = checked(schema.BOUNDARY_TYPE, values["type"], f"{where}.type")
        for key in values:
            if owners.get(key, kind) != kind:
                raise InputError(
                    f"{where}.{key}: a {kind} boundary does not use it; remove it, "
                    f'or set type = "{owners[key]}"'
                )
        own = schema.BOUNDARY_TYPES[kind].keys or {}
        filled[name] = checked(table(type=schema.BOUNDARY_TYPE, **own), values, where)
    return filled


def checked(key: Key, value: Any, name: str) -> Any:
    try:
        return SchemaValidator(key.schema).validate_python(value)
    except ValidationError as failure:
        # A misspelt key is also a missing one, and the misspelling is the news.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        raise InputError(_explained(error, key, name)) from None


def _explained(error: ErrorDetails, key: Key, name: str) -> str:
    for part in error["loc"]:
        if isinstance(part, int) and key.item:
            key, name = key.item, f"{name}[{part + 1}]"
        elif key.schema["type"] == "dict" and key.item:
            key, name = key.item, f"{name}.{part}"
        elif key.keys is not None and part in key.keys:
            key, name = key.keys[str(part)], f"{name}.{part}"
        elif error["type"] == "extra_forbidden" and part == error["loc"][-1]:
            return _unknown(str(part), name, list(key.keys or ()))
    value = error["input"]
    if error["type"] == "missing":
        unit = f", in {key.range.unit}" if key.range and key.range.unit else ""
        return f"{name} is missing; give {key.expects}{unit}"
    if error["type"] == "value_error":
        cause = error["ctx"]["error"]
        if not isinstance(cause, InputError):
            return f"{name}: {cause}"
    close = nearest(value, key.options) if isinstance(value, str) else None
    guess = f'; did you mean "{close}"?' if close else ""
    return f"{name}: expected {key.expects}, not {quoted(value)}{guess}"


def _unknown(name: str, where: str, known: list[str]) -> str:
    start = f"{where}.{name}" if where else name
    start = f"{start if start.isprintable() and len(start) < 100 else quoted(start)}: unknown key"
    homes = {key: at for key, at in _homes().items() if at != [f"under [{where}]"]}
    close = nearest(name, known)
    if name in homes and not nearest(name, known, cutoff=0.85):
        return f"{start}; it belongs {listed(homes[name], 'or')}"
    if close:
        return f"{start}; did you mean {close}?"
    if elsewhere := nearest(name, homes, cutoff=0.8):
        return f"{start}; did you mean {elsewhere}, {listed(homes[elsewhere], 'or')}?"
    return f"{start}; the keys here are {listed(known)}"


def _homes() -> Mapping[str, list[str]]:
    """Where each key may stand."""
    tables = [(f"[{name}]", key) for name, key in schema.TABLES.items()]
    tables += [("[[stage]]", STAGE)]
    tables += [("[boundaries.NAME]", key) for key in schema.BOUNDARY_TYPES.values()]
    homes = {"kind": ["at the top of the file, above every table"]}
    for heading, key in tables:
        for name in key.keys or ():
            homes.setdefault(name, []).append(f"under {heading}")
    return homes
