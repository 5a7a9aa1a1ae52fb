"""Outlines as users draw them, and as a mesh's boundary needs them."""

import numpy as np

from caffe_fem.meshing.reference import Indices
from caffe_fem.meshing.size import signed_area
from caffe_fem.parameters.fields import Array

_CORNER = np.radians(35)


def _cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _side_lengths(polygon: Array) -> Array:
    return np.linalg.norm(np.roll(polygon, -1, axis=0) - polygon, axis=1)


def perimeter(polygon: Array) -> float:
    return float(_side_lengths(polygon).sum())


def without_repeats(polygon: Array, distance: float) -> Array:
    """Drop each point that lies within `distance` of the last one kept, or of the first."""
    kept = [complex(*polygon[0])]
    for point in (polygon[1:, 0] + 1j * polygon[1:, 1]).tolist():
        if abs(point - kept[-1]) > distance:
            kept.append(point)
    while len(kept) > 1 and abs(kept[-1] - kept[0]) <= distance:
        kept.pop()
    return np.array(kept).view(float).reshape(-1, 2)


def crossing(rings: list[Array]) -> Array | None:
    """A place where two sides that are not neighbours cross or touch, if there is one."""
    starts = np.vstack(rings)
    count, firsts = len(starts), np.cumsum([len(ring) for ring in rings[:-1]], dtype=int)
    following = np.concatenate([np.roll(ring, -1) for ring in np.split(np.arange(count), firsts)])
    ends = starts[following]
    low, high = np.minimum(starts, ends), np.maximum(starts, ends)
    order = np.argsort(low[:, 0], kind="stable")
    active = np.arange(count)
    for offset in range(1, count):  # sweep along x, over the pairs whose ranges overlap
        active = active[active + offset < count]
        active = active[low[order[active + offset], 0] <= high[order[active], 0]]
        if not len(active):
            break
        i, j = order[active], order[active + offset]
        near = (low[i, 1] <= high[j, 1]) & (low[j, 1] <= high[i, 1])
        near &= (following[i] != j) & (following[j] != i)
        a, b, c, d = starts[i[near]], ends[i[near]], starts[j[near]], ends[j[near]]
        before, after = _cross(d - c, a - c), _cross(d - c, b - c)
        meet = (before * after <= 0) & (_cross(b - a, c - a) * _cross(b - a, d - a) <= 0)
        if meet.any():
            k = meet.argmax()
            return a[k] + (b[k] - a[k]) * before[k] / ((before[k] - after[k]) or 1)
    return None


def resample(polygon: Array, size: float) -> tuple[Array, Array]:
    """An even number of points about `size` apart that keep the corners, and the points midway."""
    closed = np.vstack([polygon, polygon[:1]])
    distance = np.concatenate([[0], _side_lengths(polygon).cumsum()])
    around = distance[-1]
    outline = _simplified(polygon, min(size, abs(signed_area(polygon)) / around) / 8)
    starts = distance[_corners(polygon, outline, distance, size)]
    ends = np.append(starts[1:], starts[0] + around)

    # Wiggles too small to mesh add nothing to a stretch's length.
    smooth = np.concatenate([[0], _side_lengths(polygon[outline]).cumsum()])
    knots = np.append(distance[outline], distance[outline[0]] + around)
    knots = np.concatenate([knots[:-1] - around, knots[:-1], knots + around])
    smooth = np.concatenate([smooth[:-1] - smooth[-1], smooth[:-1], smooth + smooth[-1]])
    starts, ends = np.interp(starts, knots, smooth), np.interp(ends, knots, smooth)
    lengths = ends - starts
    counts = np.maximum(np.rint(lengths / size), 1).astype(int)
    while counts.sum() % 2 or counts.sum() < 4:
        counts[(lengths / counts).argmax()] += 1
    steps = [
        np.linspace(start, end, 2 * count, endpoint=False)
        for start, end, count in zip(starts, ends, counts, strict=True)
    ]
    along = np.interp(np.concatenate(steps), smooth, knots) % around
    points = np.stack([np.interp(along, distance, axis) for axis in closed.T], axis=-1)
    return points[::2], points[1::2]


def _simplified(polygon: Array, tolerance: float) -> Indices:
    """The points that Douglas and Peucker's method keeps."""
    count = len(polygon)
    first = int(np.linalg.norm(polygon - polygon.mean(axis=0), axis=1).argmax())
    ring = np.roll(polygon, -first, axis=0)[np.arange(count + 1) % count]
    kept, stretches = [0], [(0, count)]
    while stretches:
        start, end = stretches.pop()
        offsets, chord = ring[start:end] - ring[start], ring[end] - ring[start]
        along = (offsets @ chord / max(chord @ chord, 1e-300)).clip(0, 1)
        misses = np.linalg.norm(offsets - along[:, None] * chord, axis=1)
        if misses.max() > tolerance:
            kept.append(start + int(misses.argmax()))
            stretches += [(start, kept[-1]), (kept[-1], end)]
    return np.sort((np.array(kept) + first) % count)


def _turns(polygon: Array) -> Array:
    sides = np.roll(polygon, -1, axis=0) - polygon
    before = np.roll(sides, 1, axis=0)
    return np.abs(np.arctan2(_cross(before, sides), (before * sides).sum(axis=1)))


def _corners(polygon: Array, outline: Indices, distance: Array, size: float) -> Indices:
    """Sharp turns at the cells' scale, and any turn between two sides longer than a cell."""
    strength = np.zeros(len(polygon))
    turns = _turns(polygon[outline])
    strength[outline] = np.where(turns > _CORNER, turns, 0)
    lengths, turns = _side_lengths(polygon), _turns(polygon)
    plain = np.minimum(lengths, np.roll(lengths, 1)) > 1.5 * size
    strength[plain] = np.maximum(strength, np.where(turns > 1e-3, turns, 0))[plain]

    around = distance[-1]
    apart = min(0.6 * size, abs(signed_area(polygon)) / around)
    corners: list[int] = []
    for index in np.argsort(-strength, kind="stable")[: np.count_nonzero(strength)]:
        gaps = np.abs(distance[corners] - distance[index])
        if np.minimum(gaps, around - gaps).min(initial=np.inf) >= apart:
            corners.append(index)
    return np.sort(corners or outline[:1])
