"""Calls the compiled cell solvers in `kernels/`."""

import ctypes
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from caffe_fem.jit import compile_c
from caffe_fem.parameters.fields import Array
from caffe_fem.physics.algebra import symmetric
from caffe_fem.sphere import moments
from caffe_fem.sphere.mesh import Sphere
from caffe_fem.transport.advection import Advection

ROTATION, DIFFUSIVITY, MIGRATION = slice(0, 9), 15, 16  # rows of the coefficients
_SPHERE_ARRAYS = ("weights", "directions", "flux_table", "conductance", "face_weights")


class _Problem(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64) for name in ("size", "faces", "edges", "guards_peaks")),
        ("hardness_offset", ctypes.c_double),
        *((name, ctypes.c_void_p) for name in (*_SPHERE_ARRAYS, "edge_ends", "rings")),
        *((name, ctypes.c_void_p) for name in ("own", "upwind", "volumes", "coefficients")),
        *((name, ctypes.c_void_p) for name in ("source", "neighbours", "rows", "values")),
    )


@dataclass(frozen=True)
class Equation:
    """advection f - volume x (the fabric's rate of change) = source, in the owned cells."""

    advection: Advection
    coefficients: Array  # (owned, 17, points)
    source: Array  # (cells, size, points), for the cells that are `fed`
    fed: NDArray | None = None  # None: all the owned cells
    is_physical: bool = True  # false if the source is a residual rather than arriving ice

    @cached_property
    def source_rows(self) -> NDArray[np.int32]:
        rows = np.full(len(self.coefficients), -1, np.int32)
        rows[slice(None) if self.fed is None else self.fed] = np.arange(len(self.source))
        return rows


def coefficients_of(gradient: Array, iota: Array, diffusivity: Array, migration: Array) -> Array:
    """Pack what drives the fabric at each point, as `sweep.h` lists it."""
    strain_rate = symmetric(gradient)
    rotation = gradient - (1 + iota[..., None, None]) * strain_rate
    parts = [rotation.reshape(*iota.shape, 9), moments.pack(strain_rate)]
    rows = np.concatenate([*parts, diffusivity[..., None], migration[..., None]], axis=-1)
    return np.ascontiguousarray(rows.swapaxes(1, 2))


class Kernel:
    """Solves cells whose values have the shape (cells, size, points). Not collective.

    The values are distributions on `sphere` or, without one, the six entries of the stretch.
    """

    def __init__(self, points: int, sphere: Sphere | None, hardness_offset: float = 0.0) -> None:
        source = Path(__file__).parent / "kernels" / ("sphere.c" if sphere else "exact.c")
        self._sweep = compile_c(source, {"POINTS": points}).sweep
        self._sizes = {"size": 6, "hardness_offset": hardness_offset}
        self._tables: dict[str, NDArray] = {}
        if sphere:
            self._sizes |= {"size": sphere.size, "edges": len(sphere.edges)}
            tables = {name: getattr(sphere, name) for name in _SPHERE_ARRAYS}
            tables |= {"edge_ends": sphere.edges, "rings": sphere.neighbours}
            self._tables = {name: np.ascontiguousarray(table) for name, table in tables.items()}
        self.is_exact, self.iterations = sphere is None, 0

    def solve(
        self,
        equation: Equation,
        values: Array,
        cells: NDArray[np.int32],
        tolerance: float,
        *,
        may_skip: bool = True,
        cold: bool = False,
    ) -> Array:
        """Solve the cells in turn. Returns the sums of their squared changes and errors."""
        tally = self._call(equation, values, cells, tolerance, may_skip, cold, None)
        self.iterations += int(tally[2])
        return tally[:2]

    def residual(self, equation: Equation, values: Array) -> Array:
        residual = np.empty((len(equation.coefficients), *values.shape[1:]))
        cells = np.arange(len(residual), dtype=np.int32)
        self._call(equation, values, cells, 0.0, False, False, residual)
        return residual

    def _call(
        self,
        equation: Equation,
        values: Array,
        cells: NDArray[np.int32],
        tolerance: float,
        may_skip: bool,
        cold: bool,
        residuals: Array | None,
    ) -> Array:
        advection = equation.advection
        assert values.flags.c_contiguous and values.dtype == np.float64
        assert values.shape[1] == equation.source.shape[1] == self._sizes["size"]
        numbers = {
            "own": advection.own,
            "upwind": advection.upwind,
            "volumes": advection.volumes,
            "coefficients": equation.coefficients,
            "source": equation.source,
            "values": values,
        }
        arrays: dict[str, NDArray] = {
            name: np.ascontiguousarray(array, np.float64) for name, array in numbers.items()
        }
        neighbours = np.ascontiguousarray(advection.neighbours, np.int32)
        arrays |= self._tables | {"neighbours": neighbours, "rows": equation.source_rows}
        addresses = {name: array.ctypes.data for name, array in arrays.items()}
        problem = _Problem(faces=advection.neighbours.shape[1], **self._sizes, **addresses)
        problem.guards_peaks = equation.is_physical
        tally = np.zeros(3)
        where = (ctypes.byref(problem), cells, len(cells))
        if self._sweep(*where, tolerance, may_skip, cold, tally, residuals):
            raise MemoryError("no memory is left for the fabric's cell solver")
        return tally
