"""The outline of a glacier."""

from pathlib import Path

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.inputs.coordinates import X, Y, refuse_degrees
from caffe_fem.inputs.tables import read_table
from caffe_fem.inputs.text import read_text
from caffe_fem.messages import note
from caffe_fem.parameters.fields import Array


def declared_crs(path: Path) -> str | None:
    """The coordinate system that an outline's file states, as text that pyproj reads."""
    beside = path.with_suffix(".prj")
    return read_text(beside, 100_000, "check it").strip() if beside.is_file() else None


def read_outline(path: Path) -> Array:
    """The corners of a polygon, as (corners, 2)."""
    table = read_table(path)
    x, y = table.named(X), table.named(Y)
    axes = [x[0], y[0]] if x and y else table.numeric[:2]
    refuse_degrees(table, axes)
    if len(axes) < 2 or len(table.values) < 3:
        raise InputError(f"{path} is not a polygon; give x and y of three or more corners")
    first = table.values[:, axes[0]]
    if not (x and y) and len(table.numeric) > 2 and np.ptp(np.diff(first)) == 0:
        axes = table.numeric[1:3]  # the first column only counts the corners
    corners = np.column_stack([table.column(axis, "m", coordinate=True) for axis in axes])
    table.refuse(np.isnan(corners).any(axis=1), "a corner lacks x or y; give one whole polygon")
    note(
        f"geometry.outline: {path.name}: took {table.label(axes[0])} as x "
        f"and {table.label(axes[1])} as y"
    )
    return corners
