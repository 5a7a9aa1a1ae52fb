"""The DOLFINx Functions through which a script sees the solver's arrays."""

from collections.abc import Callable
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem

from caffe_fem.errors import InputError
from caffe_fem.parameters.fields import Array
from caffe_fem.transport.points import Points


class Shown:
    """One Function, with the values last given to it. Collective."""

    def __init__(self, points: Points, name: str, shape: tuple[int, ...] | None = ()) -> None:
        """Its nodes are the points; or, with no `shape`, it is a continuous scalar of degree 2."""
        self._points, self._is_continuous = points, shape is None
        element: Any = ("Lagrange", 2) if shape is None else points.element
        element = basix.ufl.blocked_element(element, shape) if shape else element
        self.function = fem.Function(fem.functionspace(points.domain.mesh, element), name=name)
        self._dofs = self.function.function_space.dofmap.list[: points.owned]
        self._by_node = self.function.x.array.reshape(-1, *(shape or ()))
        self._digest = 0

    def show(self, values: Array) -> None:
        if self._is_continuous:
            self._points.domain.fill(self.function, values)
        else:
            self._by_node[self._dofs] = values
            self.function.x.scatter_forward()
        self._digest = hash(self._by_node[self._dofs].tobytes())

    def take_edits(self, adopt: Callable[[Array], None] | str) -> bool:
        """Hand on what a script has written since, or refuse it with a cure. Tell if it has."""
        values = self._by_node[self._dofs]
        if not self._points.comm.allreduce(hash(values.tobytes()) != self._digest):
            return False
        self._digest = hash(values.tobytes())
        if isinstance(adopt, str):
            raise InputError(
                f"{self.function.name}: values were written into it, but it is a result, which "
                f"the next solve replaces; {adopt}"
            )
        if self._points.comm.allreduce(np.isnan(values).any()):
            raise InputError(f"{self.function.name}: the values written into it hold NaN")
        adopt(values)
        return True
