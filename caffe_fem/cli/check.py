"""The command `check`."""

import json
from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import Any

from caffe_fem.case.loading import Case
from caffe_fem.cli.console import Console
from caffe_fem.parallel import Comm
from caffe_fem.runs.checking import check

Rows = Iterator[tuple[str, str]]


def execute(case: Case, options: Namespace, console: Console, comm: Comm | None) -> int:
    found = check(case, comm=comm if case.kind == "flow" else None, figure=options.figure)
    if options.json:
        console.say(json.dumps(found))
        return 0
    console.say(f"{case.path} is a valid {case.kind} case.")
    blocks = [list(rows(found)) for rows in (_size, _mesh, _fields)]
    for number, block in enumerate(filter(None, blocks)):
        width = max(15, *(len(name) for name, _ in block)) + 2
        for name, text in [("", "")] * (number > 0) + block:
            console.say(f"{name:<{width}}{text}".rstrip())
    if options.figure:
        console.say(f"The set-up is drawn in {options.figure}")
    return 0


def _size(found: dict[str, Any]) -> Rows:
    for name in ("cells", "unknowns", "directions"):
        if found.get(name):
            yield name, f"{found[name]:,}"
    memory = found["memory_bytes"]
    yield "expected memory", f"{memory / 1e9:.1f} GB" if memory >= 1e9 else f"{memory / 1e6:.0f} MB"


def _mesh(found: dict[str, Any]) -> Rows:
    if "crs" in found:
        yield "map", found["crs"]
    if found.get("centre"):
        yield "centre", "longitude {:.4f}, latitude {:.4f}".format(*found["centre"])
    for axis, ends in found.get("extent", {}).items():
        yield axis, f"{_range(ends)} m"
    if "area" in found:
        yield "area", f"{_number(found['area'] / 1e6)} km^2"
    if "boundaries" in found:
        named = (f"{name} ({kind})" if kind else name for name, kind in found["boundaries"].items())
        yield "boundaries", ", ".join(named)


def _fields(found: dict[str, Any]) -> Rows:
    for name, field in found["fields"].items():
        ends, unit = field["range"], field["unit"]
        yield name, f"{_range(ends)} {unit}" if ends else "follows the flow"


def _range(ends: Sequence[float]) -> str:
    noise = 1e-12 * max(map(abs, ends))
    return " to ".join(dict.fromkeys(_number(end if abs(end) > noise else 0.0) for end in ends))


def _number(value: float) -> str:
    """To four digits, but a coordinate to the metre."""
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"
