"""Quantities that may vary from place to place."""

from collections.abc import Callable, Collection, Mapping

import numpy as np
from numpy.typing import NDArray

from caffe_fem.errors import InputError

Array = NDArray[np.float64]

# Arrays of one shape, by name: x, y, z, depth, thickness, t, and for the fabric T and d.
Variables = Mapping[str, Array]
# On a mesh, also a UFL expression or a DOLFINx Function, which are callable too.
Field = float | Callable[[Variables], Array]


def evaluate(field: Field, at: Variables, shape: tuple[int, ...] = ()) -> Array:
    """Return the field's values, in the shape of the variables followed by its own `shape`."""
    if is_ufl(field):
        if not hasattr(at, "evaluate_ufl"):
            raise InputError("UFL needs a mesh; give a number or a function of the variables")
        values = at.evaluate_ufl(field, shape)
    else:
        values = field(at) if callable(field) else field
    try:
        whole, found = shape_of(at) + shape, np.array(values, dtype=np.float64)
        return found if found.shape == whole else np.array(np.broadcast_to(found, whole))
    except (TypeError, ValueError):
        wanted = " x ".join(map(str, shape)) or "one number"
        raise InputError(f"its function must return {wanted} for each place") from None


def shape_of(at: Variables) -> tuple[int, ...]:
    shapes = {np.shape(values) for values in at.values()}
    return shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)


def place_of(at: Variables, index: int, names: Collection[str] | None = None) -> str:
    """For messages: the variables, or those in `names`, at an index of the flattened arrays."""
    shown = [
        f"{name} = {np.broadcast_to(values, shape_of(at)).flat[index]:.8g}"
        for name, values in at.items()
        if names is None or name in names
    ]
    return f" at {', '.join(shown)}" if shown else ""


def is_ufl(value: object) -> bool:
    return hasattr(value, "ufl_shape")


def is_zero(field: Field) -> bool:
    return not callable(field) and field == 0


def times_of(field: object) -> tuple[float, ...]:
    """The times, in order, at which the tables that a field reads have rows."""
    return getattr(field, "times", ())


def depends_on(field: Field, name: str) -> bool:
    """Whether the field may read a variable. A callable can list those it reads in `names`."""
    names = getattr(field, "names", None)
    return callable(field) and (names is None or name in names)
