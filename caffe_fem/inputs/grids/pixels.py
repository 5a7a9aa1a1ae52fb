"""From a window's stored values to those that are interpolated: gaps, voids and averages."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from caffe_fem.inputs.elevation import without_marks
from caffe_fem.inputs.grids.layout import Reader, Window
from caffe_fem.inputs.voids import Cleaning, Void, without_voids
from caffe_fem.parameters.fields import Array

_STRIP = 1_000_000  # pixels read at once
_OVERLAP = 4  # rows, so that a void's rim is seen from both sides


@dataclass(frozen=True, eq=False)
class Pixels:
    values: Array
    void: Void | None  # the first in the window
    digest: str


def read_pixels(read: Reader, window: Window, block: int, cleaning: Cleaning) -> Pixels:
    """A window, as the means of square blocks that fill it. It is read in strips along x."""
    across, along = window
    height = block * max(1, _STRIP // (block * (across.stop - across.start)))
    strips, found, digest = [], [], hashlib.sha256()
    for start in range(along.start, along.stop, height):
        stop = min(start + height, along.stop)
        wider = slice(max(start - _OVERLAP, along.start), min(stop + _OVERLAP, along.stop))
        own = slice(start - wider.start, stop - wider.start)
        values = without_marks(read((across, wider)))
        digest.update(values[:, own].astype("<f4").tobytes())
        values, void = without_voids(values, cleaning)
        if void:
            i, j = void.index
            found.append(replace(void, index=(i, j + wider.start - along.start)))
        strips.append(_block_means(values[:, own], block))
    dropped = [void for void in found if void.is_dropped]
    for mark in {void.value for void in dropped}:
        for strip in strips:
            if ((strip == mark) | np.isnan(strip)).all():  # it lies wholly within a void
                strip[:] = np.nan
    return Pixels(np.hstack(strips), next(iter(dropped + found), None), digest.hexdigest())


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
