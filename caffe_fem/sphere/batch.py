"""The equation of `equation.py` for many parcels at once, compiled with numba.

Arrays end in an axis of parcels, so that one instruction serves several. They are in single
precision, whose rounding is far below the mesh's error. All parcels take the same number of
steps through a segment, so they should be of like cost.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from caffe_fem.cache import cache_directory
from caffe_fem.parameters.fields import Array
from caffe_fem.physics.anisotropy import LARGEST_DEFORMABILITY
from caffe_fem.sphere.equation import (
    BLEND_END,
    BLEND_START,
    DIFFUSION_STIFFNESS,
    MIGRATION_STIFFNESS,
    ROTATION_STIFFNESS,
    outlets_of,
)
from caffe_fem.sphere.lanes import LANES, everywhere, larger, load, rows, smaller, store
from caffe_fem.sphere.mesh import Sphere

Singles = NDArray[np.float32]
_TINY = 1e-25  # added to f, which keeps it from the slow subnormal numbers


def advance(
    sphere: Sphere,
    start: Array,
    turning: Array,
    form: Array,
    diffusion: Array,
    migration: Array,
    hardness_offset: float | None,
    kept: NDArray[np.bool_],
) -> tuple[Singles, Singles]:
    """Advance up to LANES parcels through segments of unit duration.

    All begin with the distribution `start`. The rates have the axes (parcels, segments) first.
    Returns the moments and the negative mass after each `kept` segment.
    """
    count, size = len(turning), sphere.size
    rates = rows(len(kept), 26)
    parts = turning.reshape(count, -1, 9), form, diffusion[..., None], migration[..., None]
    rates[..., :count] = np.moveaxis(np.concatenate(parts, axis=-1), 0, -1)
    distribution, records = rows(size), rows(int(kept.sum()), 16)
    distribution[:] = start[:, None]
    work = (rows(6 * size), *(rows(size) for _ in range(4)))
    _advance(_tables(sphere), work, distribution, rates, hardness_offset or 0.0, kept, records)
    found = np.moveaxis(records, -1, 0)[:count]
    return found[..., :15], found[..., 15]


@cache
def _tables(sphere: Sphere) -> tuple[NDArray, ...]:
    outlets = outlets_of(sphere)
    values = (outlets.flux_table, outlets.conductance, outlets.face_weights)
    scalars = (outlets.crystal_moments, sphere.weights, outlets.diffusive_loss)
    return (
        *(np.ascontiguousarray(table.T, np.uint32) for table in (outlets.ring, outlets.target)),
        *(np.ascontiguousarray(table.T, np.float32) for table in values + scalars),
    )


def _cached(function: Callable) -> Callable:
    """Compile on first use, and keep the result in our cache: the package may be read-only."""
    callers_choice = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(cache_directory() / "numba")
    try:
        return numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    finally:
        numba.config.CACHE_DIR = callers_choice


_part = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


@_cached
def _advance(
    tables: tuple,
    work: tuple,
    f: Singles,
    rates: Singles,
    offset: float,
    kept: NDArray,
    records: Singles,
) -> None:
    crystal_moments, weights = tables[5], tables[6]
    flux, spread, decay, trial, gain = work
    row = 0
    for segment in range(len(kept)):
        steps = _coefficients(tables, rates[segment], offset, flux, spread, decay)
        for _ in range(steps):
            blend, regrowth = _normalise(weights, f, decay)
            # Horner's form of a third-order step, as the equation is linear within it.
            for divisor, source, result in ((3, f, trial), (2, trial, trial), (1, trial, f)):
                _exchange(tables, source, flux, spread, blend, gain)
                step = np.float32(1 / (divisor * steps))
                for v in range(len(weights)):
                    own = load(source, v)
                    rate = load(gain, v) * (np.float32(1) / weights[v]) + load(decay, v) * own
                    store(result, v, load(f, v) + step * (rate + regrowth * larger(own, 0.0)))
                    store(gain, v, everywhere(0.0))
        if kept[segment]:
            _normalise(weights, f, decay)
            for v in range(len(weights)):
                mass = weights[v] * load(f, v)
                for m in range(15):
                    store(records, row + m, load(records, row + m) + crystal_moments[v, m] * mass)
                store(records, row + 15, load(records, row + 15) - smaller(mass, 0.0))
            row += 16


@_part
def _coefficients(
    tables: tuple, rates: Singles, offset: float, flux: Singles, spread: Singles, decay: Singles
) -> int:
    """Fill `flux`, `spread` and `decay` for a segment, and return the steps that it needs."""
    _, _, flux_table, _, _, crystal_moments, weights, diffusive_loss = tables
    diffusion, migration, loss = load(rates, 24), load(rates, 25), everywhere(0.0)
    for v in range(len(weights)):
        total = everywhere(0.0)
        for k in range(6):
            across = everywhere(0.0)
            for entry in range(9):
                across += flux_table[v, k, entry] * load(rates, entry)
            store(flux, 6 * v + k, larger(across, 0.0))
            total += larger(across, 0.0)
        crystal = everywhere(0.0)
        for m in range(15):
            crystal += crystal_moments[v, m] * load(rates, 9 + m)
        hardened = diffusion / (larger(crystal, 0.0) + offset) if offset else diffusion
        store(spread, v, hardened)
        store(decay, v, migration * (crystal - LARGEST_DEFORMABILITY))
        total *= ROTATION_STIFFNESS / weights[v]
        loss = larger(loss, total + DIFFUSION_STIFFNESS * diffusive_loss[v] * hardened)
    stiffness = np.empty(LANES, np.float32)
    store(stiffness, 0, larger(loss + migration, MIGRATION_STIFFNESS * migration))
    steps = 0
    for lane in range(LANES):
        steps = max(steps, int(np.ceil(stiffness[lane])))
    return steps


@_part
def _normalise(weights: Singles, f: Singles, decay: Singles) -> tuple[Any, Any]:
    """Scale f to unit mass, and return what its sums decide: the faces' blend, and Gamma s."""
    mass = positive = lost = everywhere(0.0)
    for v in range(len(weights)):
        share = weights[v] * load(f, v)
        mass += share
        positive += larger(share, 0.0)
        lost -= share * load(decay, v)
    scale = 1.0 / mass
    for v in range(len(weights)):
        store(f, v, scale * load(f, v) + _TINY)
    excess = (positive * scale - 1.0 - BLEND_START) / (BLEND_END - BLEND_START)
    return smaller(larger(excess, 0.0), 1.0), lost / positive


@_part
def _exchange(
    tables: tuple, f: Singles, flux: Singles, spread: Singles, blend: Any, gain: Singles
) -> None:
    """Add to `gain` the mass that rotation and diffusion bring to each direction."""
    ring, target, _, conductance, w, _, _, _ = tables
    sharp = 1.0 - blend
    for v in range(len(f)):
        own = load(f, v)
        # The face's weights sum to 1, so only the differences from f itself need them.
        d1, d2 = load(f, ring[v, 1]) - own, load(f, ring[v, 2]) - own
        d3, d4 = load(f, ring[v, 3]) - own, load(f, ring[v, 4]) - own
        d5, d6 = load(f, ring[v, 5]) - own, load(f, ring[v, 6]) - own
        diffusing, total = load(spread, v) * own, everywhere(0.0)
        for k in range(6):
            rise = w[v, k, 1] * d1 + w[v, k, 2] * d2 + w[v, k, 3] * d3
            rise = rise + w[v, k, 4] * d4 + w[v, k, 5] * d5 + w[v, k, 6] * d6
            leaving = load(flux, 6 * v + k) * (own + sharp * rise) + conductance[v, k] * diffusing
            store(gain, target[v, k], load(gain, target[v, k]) + leaving)
            total += leaving
        store(gain, v, load(gain, v) - total)
