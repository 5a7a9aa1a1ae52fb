"""The table `[tables]`, whose names formulas can use."""

import keyword
import re
from collections.abc import Collection, Mapping

from caffe_fem.case.formula import FUNCTIONS, VARIABLES, Formula
from caffe_fem.case.keys import Document
from caffe_fem.errors import InputError
from caffe_fem.inputs.request import Lookup
from caffe_fem.messages import listed, note
from caffe_fem.parameters.fields import Array, Variables


def check_name(name: str) -> None:
    if not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII):
        raise InputError("a formula cannot hold this name; use letters, digits and _")
    if name in (*VARIABLES, *FUNCTIONS, "pi") or keyword.iskeyword(name):
        raise InputError(f"{name} has a meaning in formulas already; choose another name")


def note_if_unused(name: str, document: Document) -> None:
    def is_in(value: object) -> bool:
        if isinstance(value, dict):
            return any(is_in(item) for key, item in value.items() if key not in ("file", "tables"))
        if isinstance(value, list):
            return any(map(is_in, value))
        return isinstance(value, str) and name in re.findall(r"\w+", value)

    if not is_in(document):
        note(f"tables.{name} has no effect: no formula uses it")


def with_tables(
    formula: Formula, tables: Mapping[str, Lookup], variables: Collection[str]
) -> Lookup:
    """The formula as a field of the run's own variables."""
    used = {name: tables[name] for name in sorted(formula.names) if name in tables}
    for name, table in used.items():
        if lacking := [variable for variable in table.names if variable not in variables]:
            raise InputError(
                f"tables.{name} runs along {listed(lacking)}, which has no meaning here"
            )

    def sample(at: Variables) -> Array:
        return formula({**at, **{name: table.sample(at) for name, table in used.items()}})

    names = formula.names.difference(used).union(*(table.names for table in used.values()))
    times = sorted({time for table in used.values() for time in table.times})
    axes = next((table.axes for table in used.values() if table.axes), None)
    return Lookup(sample if used else formula, tuple(sorted(names)), tuple(times), axes)
