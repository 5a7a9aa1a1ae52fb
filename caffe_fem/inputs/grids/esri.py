"""ESRI's ASCII grids. GDAL would read a mistyped value as 0, and shift all after a missing one."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.inputs.grids.layout import Choice, Layout, Reader
from caffe_fem.inputs.tables.reader import LARGEST
from caffe_fem.inputs.text import read_text
from caffe_fem.messages import quoted
from caffe_fem.parameters.fields import Array

KEYWORD = r"ncols|nrows|[xy]ll(?:corner|cent(?:er|re))|cellsize|dx|dy|nodata(?:_value)?"
_ENTRY = re.compile(rf"\s*({KEYWORD})[ \t]+(\S+)", re.IGNORECASE)


@contextmanager
def opened(path: Path, choice: Choice) -> Iterator[tuple[Layout, Reader, None]]:
    if choice.variable not in (None, 1, "1") or choice.record:
        raise InputError("an ESRI grid holds one variable; remove `variable` and `record`")
    text = read_text(path, LARGEST, "convert it to GeoTIFF, with gdal_translate for one")
    text = text.replace(",", ".").replace("\u2212", "-").replace("\u00a0", " ")
    header, start = {}, 0
    while entry := _ENTRY.match(text, start):
        name = entry[1].lower().replace("centre", "center").removesuffix("_value")
        header[name], start = _numbers(text, *entry.span(2))[0], entry.end()
    values = _numbers(text, start, len(text))
    try:
        shape = int(header["ncols"]), int(header["nrows"])
        if len(values) != shape[0] * shape[1] or min(shape) < 1:
            raise InputError(
                f"it has {len(values)} values, but its header says {shape[0]} x {shape[1]}; "
                "check that it is whole, with spaces between the values"
            )
        x, y = (_axis(header, name, length) for name, length in zip("xy", shape, strict=True))
    except KeyError as error:
        raise InputError(f"its header lacks {error}; export the grid again") from None
    except (OverflowError, ValueError) as error:
        raise error if isinstance(error, InputError) else InputError("mend its header") from None
    # Headers often round a single-precision mark differently from the rows.
    values[np.isclose(values, header.get("nodata", np.nan), rtol=1e-7, atol=0)] = np.nan
    grid = values.reshape(shape[::-1]).T
    yield Layout(shape=shape, axes=(x, y[::-1])), grid.__getitem__, None


def _axis(header: dict[str, float], name: str, length: int) -> Array:
    size = header.get(f"d{name}") or header["cellsize"]
    first = header.get(f"{name}llcenter")
    first = header[f"{name}llcorner"] + size / 2 if first is None else first
    return first + size * np.arange(length)


def _numbers(text: str, start: int, end: int) -> Array:
    # Older NumPy only warns of what it cannot read.
    with suppress(ValueError, DeprecationWarning), warnings.catch_warnings(action="error"):
        return np.fromstring(text[start:end].strip(), sep=" ")
    wrong = re.compile(r"(?<!\S)(?![+-]?(\d+\.?\d*|\.\d+|nan|inf)(e[+-]?\d+)?(?!\S))\S+", re.I)
    found = wrong.search(text, start, end)
    line = text.count("\n", 0, found.start() if found else start) + 1
    raise InputError(f"line {line}: {quoted(found and found[0])} is not a number; correct it")
