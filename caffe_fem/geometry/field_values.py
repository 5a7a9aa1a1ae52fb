"""Users' fields, evaluated on all ranks at once."""

import logging

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.messages import LOG, note
from caffe_fem.parallel import Comm, together
from caffe_fem.parameters.fields import Array, Field, Variables, evaluate, place_of


def sample(comm: Comm, field: Field, at: Variables, key: str) -> Array:
    """The field's finite values. Collective; what it notes on any rank is told by the first."""
    notes: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        notes.append(record.getMessage())
        return False

    LOG.filters.insert(0, keep)  # or a list of notes would count them as told already
    try:
        with together(comm):
            values = evaluate(field if at["x"].size else 0.0, at)
            if not np.isfinite(values).all():
                place = place_of(at, int(np.isfinite(values).argmin()), "xyz")
                raise InputError(f"{key}: no finite value{place}; give one everywhere")
    finally:
        LOG.removeFilter(keep)
    for text in dict.fromkeys(comm.reduce(notes) or []):
        note(text, comm)
    return values


def horizontal_variables(points: Array) -> dict[str, Array]:
    """x and y of points whose last axis holds x, or x and y."""
    x = points[..., 0]
    return {"x": x, "y": points[..., 1] if points.shape[-1] == 2 else np.zeros_like(x)}


def sample_width(comm: Comm, width: Field, points: Array, cell_shapes: Array) -> Array:
    """A flow tube's width at the cells' nodes. `cell_shapes` tabulates points inside a cell."""
    if points.shape[-1] != 1:
        raise InputError("geometry.width: a flow tube is 2-D; remove the width from a 3-D case")
    values = sample(comm, width, horizontal_variables(points), "geometry.width")
    bad = (values < 0).any(axis=1) | (values @ cell_shapes.T <= 0).any(axis=1)
    first = comm.allreduce(points[bad].min(initial=np.inf), op=min)
    if np.isfinite(first):
        raise InputError(
            f"geometry.width: not positive in the cell that starts at x = {first:.8g}; a width "
            "may be zero only at an end, and needs enough cells where it changes sharply"
        )
    return values
