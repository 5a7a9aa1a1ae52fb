"""Turn a key's number, formula or file into a Field."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from caffe_fem.case.checked_field import CheckedField
from caffe_fem.case.formula import Formula
from caffe_fem.case.keys import Document, Key, Range
from caffe_fem.case.named_tables import check_name, note_if_unused, with_tables
from caffe_fem.case.ranges import SPEED, TEMPERATURE
from caffe_fem.case.site import CaseSite, options_of, site_of
from caffe_fem.errors import InputError
from caffe_fem.inputs import crs
from caffe_fem.inputs.fields import file_field
from caffe_fem.inputs.request import Lookup, Request
from caffe_fem.messages import about, listed, note, quoted
from caffe_fem.parameters.fields import Array, Field, Variables, evaluate
from caffe_fem.parameters.ice import Ice

_FILE_ENDINGS = (".txt", ".csv", ".dat", ".tab", ".xyz", ".tif", ".tiff", ".nc", ".asc", ".xlsx")


@dataclass(frozen=True)
class FieldMaker:
    """Makes the fields of one case."""

    case: str  # the case file, as messages name it
    variables: tuple[str, ...]  # those that have a meaning in this case
    exponent: float = 3.0  # Glen's, for the unit of the rate factor
    x: tuple[float, float] | None = None  # the mesh's extent, if the case gives it
    span: tuple[float, float] | None = None  # the run's first and last time
    density: float = Ice.density
    site: CaseSite = field(default_factory=lambda: CaseSite({}))
    tables: dict[str, Lookup] = field(default_factory=dict)  # those of [tables]
    keys_of_y: list[str] = field(default_factory=list)  # of the fields made so far

    @classmethod
    def for_case(cls, document: Document, case: str, variables: tuple[str, ...]) -> "FieldMaker":
        ice, x = document["ice"], document.get("geometry", {}).get("x")
        span, site = _span(document), site_of(document)
        maker = cls(case, variables, ice["exponent"], x, span, ice["density"], site)
        for name, given in document.get("tables", {}).items():
            with about(f"tables.{name}"):
                check_name(name)
                maker.tables[name] = maker._lookup(f"tables.{name}", given, None, variables)
            note_if_unused(name, document)
        return maker

    @property
    def crs(self) -> str | None:
        """The run's coordinate system, as text that pyproj reads."""
        return self.site.crs

    def __call__(self, name: str, value: Any, key: Key) -> Field:
        made = self._field(name, value, key)
        if isinstance(made, CheckedField) and "y" in (made.names or ()):
            self.keys_of_y.append(name)
        return made

    def vector(self, names: Sequence[str], values: Sequence[Any], key: Key) -> tuple[Field, Field]:
        """The components along x and y of a horizontal vector, from the two keys that give them.

        Those of files in another coordinate system are turned to the run's axes.
        """
        x, y = (self(name, value, key) for name, value in zip(names, values, strict=True))
        systems = [_axes_of(component) for component in (x, y)]
        source, run = systems[0] or systems[1], self.crs
        if source is None or run is None:
            return x, y
        if not all(system and crs.same_system(system, source) for system in systems):
            raise InputError(
                f"{listed(names)}: only one lies along the axes of {crs.name_of(source)}, so they "
                "cannot be turned together; give both from files in one coordinate system"
            )
        along = "east and north" if crs.is_geographic(source) else f"along {crs.name_of(source)}"
        if not all(isinstance(value, dict) for value in values):
            note(f"{listed(names)}: formulas are taken to lie along the run's axes, not {along}")
            return x, y
        note(f"{listed(names)} are taken to point {along}, and are turned to the run's axes")
        assert isinstance(x, CheckedField) and isinstance(y, CheckedField)
        both = partial(_turned, x.values, y.values, source, run)
        return replace(x, values=partial(both, 0)), replace(y, values=partial(both, 1))

    def _field(self, name: str, value: Any, key: Key) -> Field:
        assert key.range
        variables = [variable for variable in key.variables if variable in self.variables]
        with about(name):
            if callable(value):
                return CheckedField(value, None, key.range, self.case, name, "its function")
            if isinstance(value, dict):
                unit = key.range.unit.replace("^-n", f"^-{self.exponent:g}")
                lookup = self._lookup(name, value, unit, variables)
                return self._checked(name, lookup, key.range, value["file"])
            if isinstance(value, str):
                lookup = self._formula(value, key, variables)
                checked = self._checked(name, lookup, key.range, f"the formula {quoted(value)}")
                if lookup.names:
                    return checked
                value = float(lookup.sample({}))
                if not np.isfinite(value):
                    checked({})
            if not key.range.holds(value):
                raise InputError(f"{value:g} is out of range; {key.range.cure(value)}")
            if key.range is TEMPERATURE and value > 0:
                raise InputError(f"ice melts at {value:g} degrees Celsius; check the sign")
            return float(value)

    def _checked(self, name: str, lookup: Lookup, allowed: Range, origin: str) -> CheckedField:
        span = self.span if "x" in self.variables else None
        made = CheckedField(
            lookup.sample,
            frozenset(lookup.names),
            allowed,
            self.case,
            name,
            origin,
            span,
            lookup.times,
            lookup.axes,
        )
        if lookup.times and lookup.names == ("t",) and self.span:
            # A bad row shows now, not hours into the run.
            replace(made, case="", span=None)({"t": np.clip(lookup.times, *self.span)})
        return made

    def _formula(self, text: str, key: Key, variables: list[str]) -> Lookup:
        if text.lower().endswith(_FILE_ENDINGS):
            raise InputError(f"a table is written {{ file = {quoted(text)} }}, not as bare text")
        try:
            formula = Formula(text, [*variables, *self.tables])
        except InputError as error:
            name = str(error).partition(" has no meaning")[0]
            if "x" in variables and name in key.variables:
                why = {"y": "A 2-D run is the x-z plane", "t": "A run without [time] is steady"}
                error.args = (f"{error}. {why[name]}",)
            raise
        return with_tables(formula, self.tables, variables)

    def _lookup(
        self, name: str, given: Document, unit: str | None, variables: Sequence[str]
    ) -> Lookup:
        request = Request(
            key=name,
            path=Path(given["file"]),
            options=options_of(given),
            quantity=self.site.quantity(name),
            is_over_flat_bed=self.site.is_over_flat_bed(name),
            unit=unit,
            density=self.density,
            variables=tuple(variables),
            site=self.site,
            x=self.x,
            span=self.span,
        )
        lookup = file_field(request)
        self.site.lookups.append((request, lookup))
        return lookup


def _span(document: Document) -> tuple[float, float] | None:
    time = document.get("time", {})
    if "end" in time:
        return time["start"], time["end"]
    if "stage" in document:
        start = time.get("start", 0.0)
        return start, start + sum(stage["duration"] for stage in document["stage"])
    return None


def _axes_of(component: Field) -> str | None:
    return component.axes if isinstance(component, CheckedField) else None


def _turned(x: Field, y: Field, source: str, run: str, axis: int, at: Variables) -> Array:
    vectors = np.stack([evaluate(x, at), evaluate(y, at)], axis=-1)
    points = np.stack([np.broadcast_to(at[name], vectors.shape[:-1]) for name in "xy"], axis=-1)
    return crs.turned(vectors, points, source, run)[..., axis]


def arguments_of(
    prefix: str, given: Document, keys: Mapping[str, Key] | None, fields: FieldMaker
) -> dict[str, Any]:
    """A valid table's values as a parameter object takes them. `prefix` starts their messages."""
    return {
        name: _converted(prefix + name, value, keys[name], fields)
        for name, value in given.items()
        if keys and name in keys
    }


def _converted(name: str, value: Any, key: Key, fields: FieldMaker) -> Any:
    if isinstance(value, str) and value == key.word:
        return None
    if key.item and key.item.variables and key.item.range is SPEED and len(value) == 3:
        horizontal = fields.vector([f"{name}[1]", f"{name}[2]"], value[:2], key.item)
        return (*horizontal, fields(f"{name}[3]", value[2], key.item))
    if key.item:
        items = enumerate(value, 1)
        return tuple(_converted(f"{name}[{n}]", item, key.item, fields) for n, item in items)
    return fields(name, value, key) if key.variables else value
