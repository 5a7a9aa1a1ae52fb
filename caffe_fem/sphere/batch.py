"""The equation of `equation.py` for many parcels at once, compiled with numba.

Arrays end in an axis of parcels, so that one instruction serves several. They are in single
precision, whose rounding is far below the mesh's error. All parcels take the same number of
steps through a segment, so they should be of like cost.
"""

from collections.abc import Callable
from functools import cache

import numba
import numpy as np
from numpy.typing import NDArray

from caffe_fem.cache import cache_directory
from caffe_fem.parameters.fields import Array
from caffe_fem.sphere.equation import (
    BLEND_END,
    BLEND_START,
    DIFFUSION_STIFFNESS,
    MIGRATION_STIFFNESS,
    ROTATION_STIFFNESS,
    outlets_of,
)
from caffe_fem.sphere.mesh import Sphere

LANES = 32  # parcels in a batch
Singles = NDArray[np.float32]
_ZERO, _ONE = np.float32(0), np.float32(1)
_TINY = np.float32(1e-25)  # f stays above subnormal numbers, which are slow


def advance(
    sphere: Sphere,
    start: Array,
    turning: Array,
    form: Array,
    diffusivity: Array,
    migration_rate: Array,
    hardness_offset: float | None,
    kept: NDArray[np.bool_],
) -> tuple[Singles, Singles]:
    """Advance up to LANES parcels through segments of unit duration.

    All begin with the distribution `start`. The rates have the axes (parcels, segments) first.
    Returns the moments and the negative mass after each `kept` segment.
    """
    count = len(turning)
    lanes = np.arange(LANES) % count

    def across(values: Array) -> Singles:
        return np.ascontiguousarray(np.moveaxis(values[lanes], 0, -1), dtype=np.float32)

    distribution = np.repeat(start.astype(np.float32)[:, None], LANES, axis=1)
    records = np.zeros((int(kept.sum()), 16, LANES), np.float32)
    rates = [turning.reshape(count, -1, 9), form, diffusivity, migration_rate]
    offset = np.float32(-1 if hardness_offset is None else hardness_offset)
    _advance(_tables(sphere), distribution, *map(across, rates), offset, kept, records)
    records = np.moveaxis(records, -1, 0)[:count]
    return records[..., :15], records[..., 15]


@cache
def _tables(sphere: Sphere) -> tuple[NDArray, ...]:
    outlets = outlets_of(sphere)
    outlet, direction = np.divmod(outlets.inlet, sphere.size)
    indices = outlets.ring, 6 * direction + outlet
    values = (outlets.flux_table, outlets.conductance, outlets.face_weights)
    scalars = (outlets.crystal_moments, sphere.weights, outlets.diffusive_loss)
    return (
        *(np.ascontiguousarray(table.T, dtype=np.uint32) for table in indices),
        *(np.ascontiguousarray(table.T, dtype=np.float32) for table in values + scalars),
    )


def _compiled(function: Callable) -> Callable:
    """Compile on first use, and keep the result in our cache: the package may be read-only."""
    callers_choice = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(cache_directory() / "numba")
    try:
        return numba.njit(cache=True, fastmath=True, nogil=True, error_model="numpy")(function)
    finally:
        numba.config.CACHE_DIR = callers_choice


@_compiled
def _advance(
    tables: tuple,
    f: Singles,
    turning: Singles,
    form: Singles,
    diffusivity: Singles,
    migration_rate: Singles,
    offset: np.float32,
    kept: NDArray,
    records: Singles,
) -> None:
    crystal_moments, weights = tables[5], tables[6]
    size = len(f)
    flux = np.empty((6 * size, LANES), np.float32)
    leaving = np.empty((6 * size, LANES), np.float32)
    spread, decay = np.empty_like(f), np.empty_like(f)
    first, second = np.empty_like(f), np.empty_like(f)
    blend, regrowth = np.empty(LANES, np.float32), np.empty(LANES, np.float32)
    row = 0
    for segment in range(len(kept)):
        rates = diffusivity[segment], migration_rate[segment], offset
        stiffness = _coefficients(
            tables, turning[segment], form[segment], rates, flux, spread, decay
        )
        steps = int(np.ceil(stiffness))
        for _ in range(steps):
            _normalise(weights, f, decay, blend, regrowth)
            # Horner's form of a third-order step, as the equation is linear within it.
            for divisor, source, result in ((3, f, first), (2, first, second), (1, second, first)):
                _outflow(tables, source, flux, spread, blend, leaving)
                step = np.float32(1 / (divisor * steps))
                _update(tables, f, source, leaving, decay, regrowth, step, result)
            for v in range(size):
                for p in range(LANES):
                    f[v, p] = first[v, p] if abs(first[v, p]) > _TINY else _TINY
        if kept[segment]:
            _normalise(weights, f, decay, blend, regrowth)
            for v in range(size):
                weight = weights[v]
                for m in range(15):
                    moment = weight * crystal_moments[v, m]
                    for p in range(LANES):
                        records[row, m, p] += moment * f[v, p]
                for p in range(LANES):
                    records[row, 15, p] += weight * max(-f[v, p], _ZERO)
            row += 1


@_compiled
def _coefficients(
    tables: tuple,
    a: Singles,
    form: Singles,
    rates: tuple,
    flux: Singles,
    spread: Singles,
    decay: Singles,
) -> float:
    """Fill `flux`, `spread` and `decay`, and return the greatest stiffness."""
    flux_table, crystal_moments, weights, diffusive_loss = (
        tables[2],
        tables[5],
        tables[6],
        tables[7],
    )
    diffusivity, migration_rate, offset = rates
    loss, crystal = np.zeros(LANES, np.float32), np.empty(LANES, np.float32)
    total = np.empty(LANES, np.float32)
    for v in range(len(weights)):
        total[:] = 0
        for k in range(6):
            for p in range(LANES):
                value = _ZERO
                for entry in range(9):
                    value += flux_table[v, k, entry] * a[entry, p]
                flux[6 * v + k, p] = max(value, _ZERO)
                total[p] += max(value, _ZERO)
        for p in range(LANES):
            value = _ZERO
            for m in range(15):
                value += crystal_moments[v, m] * form[m, p]
            crystal[p] = max(value, _ZERO)
        rotation = np.float32(ROTATION_STIFFNESS / weights[v])
        diffusion = np.float32(DIFFUSION_STIFFNESS * diffusive_loss[v])
        for p in range(LANES):
            spread[v, p] = diffusivity[p] / (_ONE if offset < 0 else crystal[p] + offset)
            decay[v, p] = migration_rate[p] * (crystal[p] - np.float32(2.5))
            loss[p] = max(loss[p], rotation * total[p] + diffusion * spread[v, p])
    stiffness = 0.0
    for p in range(LANES):
        stiffness = max(stiffness, loss[p] + migration_rate[p])
        stiffness = max(stiffness, MIGRATION_STIFFNESS * migration_rate[p])
    return stiffness


@_compiled
def _normalise(
    weights: Singles, f: Singles, decay: Singles, blend: Singles, regrowth: Singles
) -> None:
    """Scale f to unit mass, and fill what its sums decide: the faces' blend and Gamma s."""
    mass, positive = np.zeros(LANES, np.float32), np.zeros(LANES, np.float32)
    lost = np.zeros(LANES, np.float32)
    for v in range(len(weights)):
        weight = weights[v]
        for p in range(LANES):
            mass[p] += weight * f[v, p]
            positive[p] += weight * max(f[v, p], _ZERO)
            lost[p] -= weight * f[v, p] * decay[v, p]
    for p in range(LANES):
        excess = positive[p] / mass[p] - 1 - BLEND_START
        blend[p] = min(max(excess / (BLEND_END - BLEND_START), 0), 1)
        regrowth[p] = lost[p] / positive[p]
        mass[p] = 1 / mass[p]
    for v in range(len(weights)):
        for p in range(LANES):
            f[v, p] *= mass[p]


@_compiled
def _outflow(
    tables: tuple, f: Singles, flux: Singles, spread: Singles, blend: Singles, leaving: Singles
) -> None:
    ring, conductances, face_weights = tables[0], tables[3], tables[4]
    for v in range(len(f)):
        r1, r2, r3 = ring[v, 1], ring[v, 2], ring[v, 3]
        r4, r5, r6 = ring[v, 4], ring[v, 5], ring[v, 6]
        for k in range(6):
            # The weights sum to 1, and the blend scales all that differs from f itself.
            w0, w1, w2 = face_weights[v, k, 0] - _ONE, face_weights[v, k, 1], face_weights[v, k, 2]
            w3, w4 = face_weights[v, k, 3], face_weights[v, k, 4]
            w5, w6 = face_weights[v, k, 5], face_weights[v, k, 6]
            conductance, outlet = conductances[v, k], 6 * v + k
            for p in range(LANES):
                own = f[v, p]
                rise = w0 * own + w1 * f[r1, p] + w2 * f[r2, p] + w3 * f[r3, p]
                rise += w4 * f[r4, p] + w5 * f[r5, p] + w6 * f[r6, p]
                face = own + rise - blend[p] * rise
                leaving[outlet, p] = flux[outlet, p] * face + conductance * spread[v, p] * own


@_compiled
def _update(
    tables: tuple,
    start: Singles,
    f: Singles,
    leaving: Singles,
    decay: Singles,
    regrowth: Singles,
    step: np.float32,
    result: Singles,
) -> None:
    inlet, weights = tables[1], tables[6]
    for v in range(len(f)):
        i0, i1, i2 = inlet[v, 0], inlet[v, 1], inlet[v, 2]
        i3, i4, i5 = inlet[v, 3], inlet[v, 4], inlet[v, 5]
        per_area = _ONE / weights[v]
        for p in range(LANES):
            gain = leaving[i0, p] + leaving[i1, p] + leaving[i2, p]
            gain += leaving[i3, p] + leaving[i4, p] + leaving[i5, p]
            for k in range(6):
                gain -= leaving[6 * v + k, p]
            source = decay[v, p] * f[v, p] + regrowth[p] * max(f[v, p], _ZERO)
            result[v, p] = start[v, p] + step * (per_area * gain + source)
