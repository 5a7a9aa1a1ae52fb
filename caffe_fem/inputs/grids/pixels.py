"""From a window's stored values to those that are interpolated: gaps, voids and averages."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from caffe_fem.inputs.elevation import without_marks
from caffe_fem.inputs.grids.layout import Reader, Window
from caffe_fem.parameters.fields import Array

_STRIP = 1_000_000  # pixels read at once
_VOID_STEPS = 10  # a void's rim stands this many usual steps between pixels away from it


@dataclass(frozen=True)
class Cleaning:
    no_data: float | None  # the user's word for it, beside the file's own
    void_depth: float | None  # the least that a void lies off its rim; None: do not look
    drops_voids: bool


@dataclass(frozen=True, eq=False)
class Pixels:
    values: Array
    void: tuple[float, int, int] | None  # the first one's value and pixel, in the window
    digest: str


def read_pixels(read: Reader, window: Window, block: int, cleaning: Cleaning) -> Pixels:
    """A window, as the means of square blocks that fill it. It is read in strips along x."""
    across, along = window
    height = block * max(1, _STRIP // (block * (across.stop - across.start)))
    strips, first_void, digest = [], None, hashlib.sha256()
    for start in range(along.start, along.stop, height):
        values = without_marks(read((across, slice(start, min(start + height, along.stop)))))
        digest.update(values.astype("<f4").tobytes())
        if cleaning.no_data is not None:
            values[np.isclose(values, cleaning.no_data, rtol=1e-7, atol=0)] = np.nan
        elif (
            cleaning.void_depth is not None and (found := voids(values, cleaning.void_depth)).any()
        ):
            i, j = np.argwhere(found)[0].tolist()
            first_void = first_void or (float(values[i, j]), i, j + start - along.start)
            if cleaning.drops_voids:
                values[found] = np.nan
        strips.append(_block_means(values, block))
    return Pixels(np.hstack(strips), first_void, digest.hexdigest())


def voids(values: Array, depth: float) -> np.ndarray:
    """Patches of exactly 0 or -999 that all of their rim lies far from, unlike a sea's shore."""
    found = np.zeros(values.shape, dtype=bool)
    for mark in (0, -999):
        marked = values == mark
        rest = np.where(marked, np.nan, values)
        if not marked.any() or np.isnan(rest).all():
            continue
        steps = np.concatenate([np.abs(np.diff(rest, axis=axis)).ravel() for axis in (0, 1)])
        if np.isnan(steps).all():
            continue
        is_far = np.abs(rest - mark) > max(depth, _VOID_STEPS * np.nanmedian(steps))
        beside_far = marked & _beside(is_far)
        if beside_far.any():
            from scipy.ndimage import label

            patches = label(marked)[0]
            shores = patches[marked & _beside(np.isfinite(rest) & ~is_far)]
            found |= np.isin(patches, np.setdiff1d(patches[beside_far], shores))
    return found


def scattered_voids(values: Array, cleaning: Cleaning) -> np.ndarray:
    """Zeros that lie further from all other values than those do from each other."""
    rest = values[np.isfinite(values) & (values != 0)]
    if cleaning.no_data is not None or not cleaning.void_depth or len(rest) < 10:
        return np.zeros(values.shape, dtype=bool)
    return (values == 0) & (np.abs(rest).min() > max(cleaning.void_depth, np.ptp(rest)))


def _beside(mask: np.ndarray) -> np.ndarray:
    padded = np.pad(mask, 1)
    return padded[2:, 1:-1] | padded[:-2, 1:-1] | padded[1:-1, 2:] | padded[1:-1, :-2]


def _block_means(values: Array, block: int) -> Array:
    if block == 1:
        return values
    blocks = values.reshape(len(values) // block, block, -1, block)
    # A pixel counts only with the one opposite, so that gaps in a slope do not shift its mean.
    pairs = (blocks + blocks[:, ::-1, :, ::-1]) / 2
    counts = np.isfinite(pairs).sum(axis=(1, 3))
    return np.where(counts, np.nansum(pairs, axis=(1, 3)) / np.maximum(counts, 1), np.nan)


def averaged(values: Array, axes: list[Array], radii: list[int]) -> Array:
    """The mean over `radii` pixels to each side, along each axis in turn.

    It is the value of a straight line fitted to those pixels, so that a slope stays exact beside
    gaps and edges too. It bridges gaps narrower than the radius, and keeps to the data's range.
    """
    low, high = np.nanmin(values), np.nanmax(values)
    for axis, radius in zip(axes, radii, strict=True):
        if radius:
            places = (axis - axis.mean()) / np.abs(np.diff(axis)).mean()
            parts = np.array_split(values, values.size // 100_000 + 1, axis=1)
            values = np.hstack([_fitted(part, places[:, None], radius) for part in parts])
        values = values.T
    return np.clip(values, low, high)


def _fitted(values: Array, places: Array, radius: int) -> Array:
    known, index = np.isfinite(values), np.arange(len(values))
    after, before = np.minimum(index + radius + 1, len(values)), np.maximum(index - radius, 0)

    def total(terms: Array | float, first: Any = before, last: Any = after) -> Array:
        sums = np.cumsum(np.pad(np.where(known, terms, 0.0), ((1, 0), (0, 0))), axis=0)
        return sums[last] - sums[first]

    count = np.maximum(total(1.0), 1)
    centre, mean = total(places) / count, total(values) / count
    spread = total(places**2) / count - centre**2
    slope = (total(places * values) / count - centre * mean) / np.where(
        spread > 1e-3, spread, np.inf
    )
    is_between = total(1.0, last=index + 1) * total(1.0, first=index) > 0
    return np.where(is_between, mean + slope * (places - centre), np.nan)
