"""What a field may depend on, at points of a mesh."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from caffe_fem.dolfinx_internals import compile_expression
from caffe_fem.errors import CaffeError, InputError
from caffe_fem.meshing.reference import Indices
from caffe_fem.parameters.fields import Array, Variables, shape_of


class MeshVariables(dict[str, Array]):
    """Variables that also know each entry's cell and its point of `reference`, as UFL needs."""

    def __init__(
        self, variables: Variables, mesh: Any, reference: Array, cells: Indices, points: Indices
    ) -> None:
        super().__init__(variables)
        self._mesh, self._reference = mesh, reference
        self._cells, self._points = (np.broadcast_to(i, shape_of(self)) for i in (cells, points))

    def select(self, which: Any) -> "MeshVariables":
        chosen = {name: values[which] for name, values in self.items()}
        where = self._cells[which], self._points[which]
        return MeshVariables(chosen, self._mesh, self._reference, *where)

    def evaluate_ufl(self, expression: Any, shape: tuple[int, ...]) -> Array:
        """Not collective."""
        expression = checked_ufl(expression, self._mesh, shape)
        cells, rows = np.unique(self._cells, return_inverse=True)
        values = evaluated(compiled_at(expression, self._mesh, self._reference), self._mesh, cells)
        return values[rows.reshape(self._cells.shape), self._points]


def checked_ufl(expression: Any, mesh: Any, shape: tuple[int, ...]) -> Any:
    if (found := getattr(expression, "ufl_shape", None)) != shape:
        found = type(expression).__name__ if found is None else f"one of shape {found}"
        raise InputError(f"expected a UFL expression of shape {shape}, not {found}")
    if any(domain is not mesh.ufl_domain() for domain in ufl.domain.extract_domains(expression)):
        raise InputError("it is defined on another mesh; interpolate it onto this one")
    return expression


def compiled_at(expression: Any, mesh: Any, reference: Array) -> Any:
    """A user's expression, at points of the reference cell. Not collective."""
    # DOLFINx refuses one that comes to plain numbers, as it then belongs to no mesh.
    anchor = fem.Constant(mesh, np.zeros(expression.ufl_shape))
    try:
        return compile_expression(expression + anchor, reference, None)
    except (CaffeError, OSError):
        raise
    except Exception as error:
        raise InputError(
            f"it cannot be evaluated inside a cell ({error}); leave out facet normals, trial "
            "and test functions, and Functions in quadrature spaces"
        ) from error


def evaluated(compiled: Any, mesh: Any, cells: Indices) -> Array:
    """As (cells, points, ...). DOLFINx refuses an empty list of cells."""
    if len(cells):
        return compiled.eval(mesh, cells.astype(np.int32))
    return np.zeros((0, len(compiled.X()), *compiled.value_shape))
