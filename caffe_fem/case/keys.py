"""The kinds of value that a case file holds, each with its schema for pydantic's core."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import inf
from typing import Any

from pydantic_core import core_schema as core

from caffe_fem.case.formula import Formula
from caffe_fem.messages import listed, note

Document = dict[str, Any]

REQUIRED: Any = ...
PLACE = ("x", "y", "z", "depth", "thickness", "t")


@dataclass(frozen=True)
class Range:
    """The values that a quantity may take, and the likely cure for any other."""

    low: float = -inf
    high: float = inf
    unit: str = ""
    above_low: bool = False  # `low` itself is excluded
    if_low: str = ""
    if_high: str = ""

    def holds(self, values: Any) -> Any:
        above = values > self.low if self.above_low else values >= self.low
        return above & (values <= self.high) & (abs(values) < inf)

    def __str__(self) -> str:
        low = f"{'above' if self.above_low else 'at least'} {self.low:g}"
        if self.high == inf:
            return low if self.low > -inf else "finite"
        if self.above_low:
            return f"{low} and at most {self.high:g}"
        return f"from {self.low:g} to {self.high:g}"

    def cure(self, value: float) -> str:
        hint = self.if_high if value > self.high else self.if_low
        must = f"it must be {self}" + (f" (in {self.unit})" if self.unit else "")
        return f"{must}; {hint}" if hint and abs(value) < inf else must


@dataclass(frozen=True, kw_only=True)
class Key:
    schema: core.CoreSchema
    expects: str  # the form of its value, in words
    meaning: str = ""
    default: Any = None  # None: it may be left out
    range: Range | None = None
    variables: tuple[str, ...] = ()  # of a field, where the case gives them a meaning
    options: tuple[str, ...] = ()
    word: str | None = None  # stands for a default that is not a value, such as "auto"
    item: "Key | None" = None  # of a list
    keys: "Mapping[str, Key] | None" = None  # of a table
    later: bool = False  # younger than checkpoints: at its default, no part of a case's digest


def _constant(value: Any) -> Any:
    """Let a number be written as "2/3"."""
    return float(Formula(value, ())({})) if isinstance(value, str) else value


def _ranged(schema: core.CoreSchema, allowed: Range) -> core.CoreSchema:
    def check(value: float) -> float:
        if not allowed.holds(value):
            raise ValueError(f"{value:g} is out of range; {allowed.cure(value)}")
        return value

    return core.no_info_after_validator_function(check, schema)


def number(allowed: Range, default: Any = None, meaning: str = "") -> Key:
    schema = core.no_info_before_validator_function(_constant, core.float_schema(strict=True))
    schema = _ranged(schema, allowed)  # type: ignore[assignment]
    return Key(schema=schema, expects="a number", range=allowed, default=default, meaning=meaning)


def integer(allowed: Range, default: Any = None, meaning: str = "") -> Key:
    whole = core.no_info_before_validator_function(
        lambda value: int(value) if isinstance(value, float) and value.is_integer() else value,
        core.int_schema(strict=True, ge=-(2**62), le=2**62),
    )
    key = number(allowed, default, meaning)
    return replace(key, schema=_ranged(whole, allowed), expects="a whole number")


def flag(default: bool, meaning: str) -> Key:
    schema = core.bool_schema(strict=True)
    return Key(schema=schema, expects="true or false", default=default, meaning=meaning)


def choice(options: tuple[str, ...], default: Any = None, meaning: str = "") -> Key:
    expects = listed((f'"{option}"' for option in options), "or")
    schema = core.literal_schema(list(options))
    return Key(schema=schema, expects=expects, options=options, default=default, meaning=meaning)


def text(expects: str, default: Any = None, meaning: str = "") -> Key:
    schema = core.str_schema(strict=True, min_length=1)
    return Key(schema=schema, expects=expects, default=default, meaning=meaning)


def path(meaning: str = "", default: Any = None) -> Key:
    return text("a file name", default, meaning)


def column_names(meaning: str) -> Key:
    joined = core.no_info_before_validator_function(
        lambda value: ",".join(map(str, value)) if isinstance(value, list) else value,
        core.str_schema(strict=True, min_length=1),
    )
    return Key(schema=joined, expects="names joined by commas", meaning=meaning)


def list_of(item: Key, fewest: int, most: int, expects: str, **described: Any) -> Key:
    schema = core.list_schema(item.schema, min_length=fewest, max_length=most, strict=True)
    return Key(schema=schema, expects=expects, item=item, **described)


def table(meaning: str = "", /, **keys: Key) -> Key:
    fields = {}
    for name, key in keys.items():
        schema = key.schema
        if key.default is not None and key.default is not REQUIRED:
            schema = core.with_default_schema(schema, default=key.default)
        fields[name] = core.typed_dict_field(schema, required=key.default is REQUIRED)
    schema = core.typed_dict_schema(fields, extra_behavior="forbid", strict=True)
    return Key(schema=schema, expects="a table", keys=keys, meaning=meaning)


def or_option(word: str, key: Key) -> Key:
    """Let the key also take one word."""
    schema = core.no_info_wrap_validator_function(
        lambda value, validate: (
            word if isinstance(value, str) and value == word else validate(value)
        ),
        key.schema,
    )
    return replace(key, schema=schema, expects=f'{key.expects}, or "{word}"')


def or_word(word: str, key: Key) -> Key:
    """Make a word the key's default, for what only the run can work out."""
    return replace(or_option(word, key), default=word, word=word)


_COLUMN = core.union_schema([core.int_schema(strict=True, ge=1), core.str_schema(strict=True)])
FILE_TABLE = table(
    file=path("A table or a grid", REQUIRED),
    column=Key(
        schema=_COLUMN,
        expects="a column's name, or its number counted from 1",
        meaning="Of a table, where it has several",
    ),
    variable=Key(
        schema=_COLUMN,
        expects="a variable's name, or a band's number",
        meaning="Of a NetCDF or GeoTIFF file, where it has several",
    ),
    record=or_option(
        "mean", integer(Range(), meaning="Of a NetCDF variable in time, from 1; -1 is the last")
    ),
    unit=text(
        'a unit in quotes, such as "mm w.e./yr"',
        meaning="Of the values, in place of what the file declares",
    ),
    crs=text(
        'a coordinate system in quotes, such as "EPSG:3031"',
        meaning="Of a map's x and y, in place of what the file declares",
    ),
    no_data=number(Range(), meaning="A value that marks a gap. No other voids are then sought"),
    average=Key(
        schema=core.bool_schema(strict=True),
        expects="true or false",
        meaning="If false, a grid that is much finer than the mesh is sampled, not averaged",
    ),
)


def field(
    allowed: Range, default: Any = None, meaning: str = "", variables: tuple[str, ...] = PLACE
) -> Key:
    """A number, a formula or a table. Its range is checked wherever it is evaluated."""
    forms = {
        "<number>": core.float_schema(strict=True),
        "<formula>": core.str_schema(strict=True),
        "<table>": FILE_TABLE.schema,
        "<function>": core.callable_schema(),  # from a script
    }
    tags: dict[type, str] = {str: "<formula>", dict: "<table>"}
    schema = core.tagged_union_schema(
        forms, lambda value: "<function>" if callable(value) else tags.get(type(value), "<number>")
    )
    return Key(
        schema=schema,
        expects="a number, a formula or { file = ... }",
        range=allowed,
        variables=variables,
        keys=FILE_TABLE.keys,
        default=default,
        meaning=meaning,
    )


def or_file(key: Key) -> Key:
    """Let one file stand for a whole list."""
    forms = {"<list>": key.schema, "<table>": FILE_TABLE.schema}
    schema = core.tagged_union_schema(
        forms, lambda v: "<table>" if isinstance(v, dict) else "<list>"
    )
    return replace(
        key, schema=schema, keys=FILE_TABLE.keys, expects=f"{key.expects}, or {{ file = ... }}"
    )


def raw_options(meaning: str) -> Key:
    scalars = [core.bool_schema, core.int_schema, core.float_schema, core.str_schema]
    value = core.union_schema([scalar(strict=True) for scalar in scalars])  # type: ignore[operator]
    schema = core.dict_schema(core.str_schema(), value, strict=True)
    return Key(schema=schema, expects="a table of options", default={}, meaning=meaning)


def named(item: Key, meaning: str) -> Key:
    """A table whose keys the user names."""
    schema = core.dict_schema(core.str_schema(), item.schema, strict=True)
    return Key(schema=schema, expects="a table", item=item, meaning=meaning)


def later(key: Key) -> Key:
    return replace(key, later=True)


def without_effect(
    document: Document, name: str, table: Key, unused: tuple[str, ...], why: str
) -> None:
    """Only keys that differ from their default count, as a stored case spells out all."""
    keys, given = table.keys or {}, document[name]
    if idle := [f"{name}.{n}" for n in unused if given.get(n, keys[n].default) != keys[n].default]:
        note(f"{listed(idle)} {'has' if len(idle) == 1 else 'have'} no effect {why}")
