"""Quantities that may vary from place to place."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# Arrays of one shape, by name: x, y, z, depth, thickness, t, and for the fabric T and d.
Variables = Mapping[str, Array]
Field = float | Callable[[Variables], Array]


def evaluate(field: Field, at: Variables) -> Array:
    """Return the field's values, in the shape of the variables."""
    shape = np.broadcast_shapes(*(np.shape(values) for values in at.values()))
    values = field(at) if callable(field) else field
    return np.array(np.broadcast_to(values, shape), dtype=np.float64)


def is_zero(field: Field) -> bool:
    return not callable(field) and field == 0


def depends_on(field: Field, name: str) -> bool:
    """Whether the field may read a variable. A callable can list those it reads in `names`."""
    return callable(field) and name in getattr(field, "names", (name,))
