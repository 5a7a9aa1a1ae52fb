"""Write case-keys.md from the schema: `python docs/make_case_keys.py`."""

import json
from dataclasses import replace
from pathlib import Path

from caffe_fem.case import formula, schema
from caffe_fem.case.keys import PLACE, REQUIRED, Key

INTRODUCTION = f"""\
<!-- Written by docs/make_case_keys.py from caffe_fem/case/schema.py. Edit those. -->

# Case keys

A case file is TOML, and starts with `kind`. Units are metres, years (31 556 926 s), MPa, degrees
Celsius, kg/m^3 and degrees of angle. x and y are horizontal and z points up; a 2-D run is the x-z
plane. Paths start from the case file's folder.

| `kind` | required | optional |
|---|---|---|
{{kinds}}

An unknown key, or a table that the kind does not use, is an error. A key that has no effect, such
as `fabric.diffusivity` with `model = "isotropic"`, gets a note.

## Fields

A field is a number, a formula, a [table](tables.md) or a [grid](grids.md):

```toml
[ice]
temperature = "-50 + 45 * (depth / thickness)**2"
enhancement_base = 2
[geometry]
bed = {{ file = "profile.csv", column = "bed" }}
```

A formula is parsed, never executed. It may hold `+ - * / % **`, comparisons (which give 1 or 0),
`and`, `or`, `not`, `pi`, and the functions `{" ".join(formula.FUNCTIONS)}`.
`log` is the natural logarithm, and the angles of `sin`, `cos` and `tan` are in radians.
`where(condition, a, b)` ignores a NaN in the branch that it does not take. Any other NaN, or a
value out of the key's range, stops the run with its place. A key that takes a number also takes
constant arithmetic, such as `"2/3"`.

| variable | meaning | where |
|---|---|---|
| `x`, `y` | horizontal coordinates | flow; `y` only in 3-D |
| `z` | elevation; in a column, the height above the bed | flow, column |
| `depth`, `thickness` | of the ice, along z | flow, column |
| `t` | time | parcel, and flow with `[time]` |
| `T`, `d` | homologous temperature; strain rate sqrt(D:D/2) | the fabric's `iota` and rates |
| any name of [`[tables]`](#tables) | that file's value | wherever its coordinate has a meaning |
"""

BOUNDARIES = """\
## [boundaries.NAME]

NAME is `bed`, `surface`, `left`, `right` (low and high x), `front`, `back` (low and high y),
`sides` (those not named otherwise), or a gmsh physical group. Each has a `type`. Ice that enters
through any boundary has the fabric `a2` and age 0. Where every boundary fixes the normal speed,
inflow and outflow must balance.
"""


def row(name: str, key: Key) -> str:
    value = key.expects
    if key.variables:
        own = "" if set(key.variables) >= set(PLACE) else f" of {', '.join(key.variables)}"
        value = f"field{own}" + (f', or "{key.word}"' if key.word else "")
    allowed = key.range or (key.item.range if key.item else None)
    limits = (
        f"{allowed} ({allowed.unit})".removeprefix("finite").removesuffix("()").strip()
        if allowed
        else ""
    )
    default = "required" if key.default is REQUIRED else ""
    if key.default not in (None, REQUIRED):
        digits = float(f"{key.default:.4g}") if isinstance(key.default, float) else key.default
        default = f"`{json.dumps(digits).removesuffix('.0')}`"
    return f"| `{name}` | {value} | {limits} | {default} | {key.meaning} |"


def section(heading: str, table: Key) -> str:
    rows = [row(name, key) for name, key in (table.keys or {}).items()]
    head = ["", "| key | value | range | default | meaning |", "|---|---|---|---|---|"]
    return "\n".join([heading, "", table.meaning, *(head + rows if rows else []), ""])


def bracketed(name: str) -> str:
    return {"stage": "[[stage]]", "boundaries": "[boundaries.NAME]"}.get(name, f"[{name}]")


def page() -> str:
    kinds = [
        f'| `"{kind}"` | `{bracketed(first)}` | {", ".join(f"`{bracketed(n)}`" for n in others)} |'
        for kind, (first, *others) in schema.TABLES_OF_KIND.items()
    ]
    parts = [INTRODUCTION.replace("{kinds}", "\n".join(kinds))]
    for name, table in schema.TABLES.items():
        item = table.item or table
        described = replace(item, meaning=item.meaning or table.meaning)
        parts.append(section(f"## {bracketed(name)}", described))
        if name == "fabric":
            parts.append(BOUNDARIES)
            parts += [section(f'### type = "{n}"', key) for n, key in schema.BOUNDARY_TYPES.items()]
    return "\n".join(parts)


if __name__ == "__main__":
    Path(__file__).with_name("case-keys.md").write_text(page(), encoding="utf-8")
