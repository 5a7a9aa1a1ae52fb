"""The equation of `equation.py` for many parcels at once, in the kernel `batch.c`.

It works in single precision, whose rounding is far below the mesh's error. All parcels of a batch
take the same number of steps through a segment, so they should be of like cost.
"""

import ctypes
import math
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from caffe_fem.errors import CaffeError
from caffe_fem.jit import compile_c
from caffe_fem.messages import note
from caffe_fem.parameters.fields import Array
from caffe_fem.sphere import equation
from caffe_fem.sphere.mesh import Sphere

Singles = NDArray[np.float32]


@cache
def kernel() -> ctypes.CDLL | None:
    """The compiled kernel, or None where it cannot be built."""
    try:
        return compile_c(Path(__file__).with_suffix(".c"))
    except CaffeError as error:
        note(
            f"the parcels advance one by one, which is far slower. To advance them at once, {error}"
        )
        return None


def lanes() -> int:
    """The parcels in a batch: as many as the processor's vectors hold."""
    library = kernel()
    return library.lane_count() if library else 1


def split(parcels: NDArray) -> list[NDArray]:
    """Into batches, in their order."""
    return np.split(parcels, range(lanes(), len(parcels), lanes())) if len(parcels) else []


def advance(
    sphere: Sphere,
    start: Array,
    turning: Array,
    form: Array,
    diffusion: Array,
    migration: Array,
    hardness_offset: float | None,
    kept: NDArray[np.bool_],
) -> tuple[Singles, Singles, Singles]:
    """Advance up to `lanes()` parcels through segments of unit duration.

    `start` is one distribution, or one for each. The rates have the axes (parcels, segments) first.
    Returns the moments and the negative mass after each `kept` segment, and the last distributions.
    """
    library, count, size = kernel(), len(turning), sphere.size
    assert library is not None
    segments = interleaved(turning, form, diffusion, migration)
    distribution, records = vectors(size), vectors(int(kept.sum()), 16)
    distribution[:] = 1
    distribution.T[:count] = start
    constants = [
        equation.ROTATION_STIFFNESS,
        equation.DIFFUSION_STIFFNESS,
        equation.MIGRATION_STIFFNESS,
        equation.BLEND_START,
        equation.BLEND_END,
        hardness_offset or 0.0,
    ]
    given = _directions(sphere), np.array(constants, np.float32), segments, kept
    library.advance(
        size, len(kept), *given, distribution, vectors(2, size), vectors(size, 8), records
    )
    found = np.moveaxis(records, -1, 0)[:count]
    return found[..., :15], found[..., 15], distribution.T[:count]


def interleaved(*parts: Array) -> Singles:
    """From arrays of (parcels, segments, ...) to a row of vectors for each segment."""
    count, length = parts[0].shape[:2]
    rows = np.concatenate([part.reshape(count, length, -1) for part in parts], -1, dtype="f4")
    found = vectors(*rows.shape[1:])
    found[..., :count] = rows.transpose(1, 2, 0)
    return found


def vectors(*shape: int) -> Singles:
    """Zeroed, and aligned as the kernel needs them."""
    size = math.prod(shape) * lanes()
    spare = np.zeros(size + lanes(), np.float32)
    first = -spare.ctypes.data % (4 * lanes()) // 4
    return spare[first : first + size].reshape(*shape, lanes())


@cache
def _directions(sphere: Sphere) -> NDArray[np.int32]:
    """The kernel's `Direction` for each, as a row of four-byte words."""
    outlets = equation.outlets_of(sphere)
    faces = outlets.flux_table, outlets.conductance, outlets.face_weights
    cells = outlets.crystal_moments, sphere.weights, outlets.diffusive_loss
    numbers = np.hstack([table.T.reshape(sphere.size, -1) for table in (*faces, *cells)])
    words = [outlets.ring.T, outlets.target.T, numbers.astype(np.float32).view(np.int32)]
    return np.ascontiguousarray(np.hstack(words), np.int32)
