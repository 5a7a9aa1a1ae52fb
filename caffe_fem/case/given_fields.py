"""The fields that a case's author gave, each with its key and unit."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from caffe_fem.case import schema
from caffe_fem.case.keys import Document, Key
from caffe_fem.case.loading import Case
from caffe_fem.parameters.fields import Field

_DISTINCT_OF_NINE = (0, 4, 8, 1, 2, 5)  # xx, yy, zz, xy, xz and yz, in a tensor's rows


class GivenField(NamedTuple):
    key: str
    unit: str
    field: Field


def given_fields(case: Case) -> list[GivenField]:
    """In the order of the case file, and without those left at their defaults."""
    problem = case.problem
    found: list[GivenField] = []
    for name, table in case.given.items():
        if name == "boundaries":
            for side, boundary in getattr(problem, name).items():
                keys = schema.BOUNDARY_TYPES[table[side]["type"]]
                found += _of_table(f"{name}.{side}", table[side], keys, boundary, problem.ice)
        elif isinstance(table, dict) and hasattr(problem, name):
            found += _of_table(
                name, table, schema.TABLES[name], getattr(problem, name), problem.ice
            )
    return found


def _of_table(prefix: str, given: Document, keys: Key, made: Any, ice: Any) -> Iterator[GivenField]:
    for name in given:
        key, value = (keys.keys or {}).get(name), getattr(made, name, None)
        entry = key and (key.item or key)
        if not (entry and entry.variables and entry.range) or value is None:
            continue
        unit = entry.range.unit.replace("^-n", f"^-{ice.exponent:g}")
        if "exponent" in unit:
            unit = (
                "MPa yr/m" if made.exponent == 1 else unit.replace("exponent", f"{made.exponent:g}")
            )
        if not isinstance(value, tuple):
            yield GivenField(f"{prefix}.{name}", unit, value)
            continue
        parts = [value[i] for i in _DISTINCT_OF_NINE] if len(value) == 9 else value
        for number, part in enumerate(parts, 1):
            yield GivenField(f"{prefix}.{name}[{number}]", unit, part)
