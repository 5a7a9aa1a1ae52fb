"""The fabric equation in spherical harmonics, for parcels whose fabric diffusion keeps smooth.

A smooth fabric needs far fewer harmonics than directions, but a sharp one goes badly wrong in them.
So a check runs beside the answer, with two degrees fewer and cruder steps in time, and the answer
counts only if the two never part.

The harmonics are real and of even degree, with a mean square of 1. The first 15 hold the moments.
"""

import ctypes
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from caffe_fem.jit import compile_c
from caffe_fem.parameters.fields import Array
from caffe_fem.physics.algebra import scaled
from caffe_fem.physics.flow_law import effective_strain_rate
from caffe_fem.sphere import batch, moments
from caffe_fem.sphere.deformation import unit
from caffe_fem.sphere.equation import SHEAR_FORM
from caffe_fem.sphere.mesh import Sphere
from caffe_fem.sphere.resolution import spacing

_DEGREES = 10, 14, 20
# The check may differ by this, times the square of a mesh's spacing. The answer is then about as
# good as that mesh's, or better.
_TOLERANCE = 0.4
# From the coefficients of degree 0, 2 and 4 to the squared norms of a2 and of the rest of a4.
_IMPORTANCE = np.repeat([0, 2 / 15, 8 / 315], [1, 5, 9])
# An orthonormal basis of tensors without trace: five strains, then three spins. Each couples fewer
# harmonics than a single entry would.
_SHEARS = [np.outer(*np.eye(3)[[first, first - 1]]) for first in range(3)]
_STRAINS = [np.diag([1, -1, 0]), np.diag([1, 1, -2]), *(shear + shear.T for shear in _SHEARS)]
_TURNINGS = unit(np.array([*_STRAINS, *(shear - shear.T for shear in _SHEARS)]))


def degrees_for(sphere: Sphere) -> list[int]:
    """Those that are cheaper than this mesh, lowest first."""
    return [degree for degree in _DEGREES if 2 * _size(degree) < sphere.size]


class Expansion:
    """Parcels that start from one distribution on a mesh, with crystals of constant hardness."""

    def __init__(self, degree: int, sphere: Sphere, start: Array) -> None:
        self._degree, self._tables = degree, _tables(degree)
        self._limit = (_TOLERANCE * spacing(sphere) ** 2) ** 2
        self._start = _harmonics(degree, sphere.directions) @ (sphere.weights * (start - 1))
        self._start[:15] = np.linalg.solve(self._tables.moments.T, start @ sphere.moment_table)
        self._work = batch.vectors(len(self._tables.columns) + 4 * _size(degree))

    def advance(
        self, turning: Array, strain_rate: Array, diffusion: Array, migration: Array, kept: NDArray
    ) -> tuple[Array, NDArray[np.bool_]]:
        """As `batch.advance`. Returns the moments, and the parcels whose moments can be trusted."""
        degree, tables, count = self._degree, self._tables, len(turning)
        state = batch.vectors(_size(degree), 2)
        state[:] = self._start[:, None, None]
        direction = scaled(1 / effective_strain_rate(strain_rate, 1e-100), strain_rate)
        turning = turning.reshape(count, -1, 9) @ _TURNINGS.reshape(8, 9).T
        segments = batch.interleaved(turning, direction, diffusion, migration)
        records, doubt = batch.vectors(int(kept.sum()), 15), batch.vectors()
        doubt[count:] = np.inf
        _kernel().advance(
            *(degree, _size(degree), _size(degree - 2), len(tables.terms), len(kept), self._limit),
            *(tables.rows, tables.columns, tables.terms, tables.migration, _IMPORTANCE),
            *(segments, kept, state, self._work, records, doubt),
        )
        is_trusted = doubt[:count] <= self._limit
        found = np.moveaxis(records, -1, 0)[:count]
        found[~is_trusted] = 0  # they may have overflowed
        return found @ tables.moments, is_trusted


def _size(degree: int) -> int:
    return (degree + 1) * (degree + 2) // 2


@cache
def _kernel() -> ctypes.CDLL:
    return compile_c(Path(__file__).with_suffix(".c"))


@dataclass(frozen=True)
class _Tables:
    """The first three describe the operator, as in `harmonics.c`."""

    rows: NDArray[np.int32]
    columns: NDArray[np.int32]
    terms: NDArray[np.int32]
    migration: Array  # (15, 9, 9): the harmonics of D:D times a crystal's deformability
    moments: Array  # (15, 15), of each of the first harmonics


@cache
def _tables(degree: int) -> _Tables:
    axes, weights = _quadrature(2 * degree + 4)
    values = _harmonics(degree, axes)
    weighted = values * weights
    # Galerkin's method: one matrix for each rate. A complex step gives the exact derivative.
    matrices = []
    for turning in _TURNINGS:
        velocity = axes @ turning.T
        velocity -= axes * (axes * velocity).sum(axis=1, keepdims=True)
        matrices.append(1e20 * _harmonics(degree, axes + 1e-20j * velocity).imag @ weighted.T)
    degrees = np.repeat(np.arange(0, degree + 1, 2), np.arange(1, 2 * degree + 2, 4))
    matrices.append(np.diag(-degrees * (degrees + 1.0)))
    matrices += [values * factor @ weighted.T for factor in values[:15]]
    by_entry = np.stack(matrices, axis=-1)

    row, column, rate = np.nonzero(abs(by_entry) > 1e-9)
    _, first, entry = np.unique(row * len(values) + column, return_index=True, return_inverse=True)
    terms = np.column_stack([entry, rate, by_entry[row, column, rate].astype("f4").view("i4")])
    ends = np.cumsum(np.bincount(row[first]))
    unchecked = np.bincount(row[first], column[first] >= _size(degree - 2))
    first_moments = weighted[:15] @ moments.of_axes(axes)
    return _Tables(
        rows=np.column_stack([ends - unchecked, ends]).astype(np.int32),
        columns=column[first].astype(np.int32),
        terms=np.vstack([terms[first], np.delete(terms, first, axis=0)]).astype(np.int32),
        migration=(first_moments @ SHEAR_FORM.T).reshape(15, 9, 9),
        moments=first_moments,
    )


def _quadrature(degree: int) -> tuple[Array, Array]:
    """Directions and weights that give the mean of any polynomial of this degree."""
    heights, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
    z, azimuth = (grid.ravel() for grid in np.meshgrid(heights, np.arange(degree + 1.0)))
    azimuth, radius = 2 * np.pi * azimuth / (degree + 1), np.sqrt(1 - z**2)
    axes = np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth), z])
    return axes, np.tile(weights, degree + 1) / (2 * (degree + 1))


def _harmonics(degree: int, axes: NDArray) -> NDArray:
    """As (harmonics, axes), by degree. These are polynomials, so the axes may be complex."""
    x, y, z = axes.T
    found: dict[tuple[int, int], NDArray] = {}
    cosine, sine, sectoral = np.ones_like(x), np.zeros_like(x), 1.0
    for order in range(degree + 1):
        lower, legendre, last_factor = 0 * z, sectoral + 0 * z, 1.0
        for each in range(order, degree + 1):
            found[each, -order], found[each, order] = legendre * sine, legendre * cosine
            factor = ((4 * (each + 1) ** 2 - 1) / ((each + 1) ** 2 - order**2)) ** 0.5
            lower, legendre = legendre, factor * (z * legendre - lower / last_factor)
            last_factor = factor
        cosine, sine = x * cosine - y * sine, x * sine + y * cosine
        sectoral *= ((2 * order + 3) / (2 * order + 2 if order else 1)) ** 0.5
    return np.array([found[key] for key in sorted(found) if key[0] % 2 == 0])
