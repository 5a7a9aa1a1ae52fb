"""Interpolation over x and y, on a grid or between scattered points."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.messages import note
from caffe_fem.parameters.fields import Array, Variables

LARGEST_GAP = 5  # grid spacings
# Stand-ins for "no data" that files use without declaring them.
_NO_DATA = (-9999, -9999.9, -9999.99, -99999, -999999, -32767, -32768, 9999, 99999, 32767, 65535)
_HUGE = 1e20


def without_marks(values: Array) -> Array:
    """With NaN for the usual stand-ins for no data."""
    missing = ~(np.abs(values) < _HUGE)
    large = np.abs(values) > 9998
    # Single precision blurs the stand-ins with decimals.
    for mark in _NO_DATA if large.any() else ():
        missing |= np.abs(values - mark) < 1e-3
    return np.where(missing, np.nan, values)


def elevation_field(x: Array, y: Array, values: Array, source: str) -> "Map":
    """Interpolate linearly between samples, on a grid or scattered, in any order.

    Give three arrays of one shape. Messages start with `source`.
    """
    points, values = distinct_points(x, y, values, source)
    if grid := Grid.through(points, values):
        return Map(source, grid.samples, grid, grid.spacing)
    return Map(source, lambda: (points, values))


def distinct_points(x: Array, y: Array, values: Array, source: str) -> tuple[Array, Array]:
    """(n, 2) points that span an area, with their values."""
    x, y, values = (np.asarray(array, dtype=float) for array in (x, y, values))
    placed = np.isfinite(x) & np.isfinite(y)
    if not placed.all():
        note(f"{source}: skipped {(~placed).sum()} of {placed.size} rows, which lack a coordinate")
    x, y, values = x[placed], y[placed], without_marks(values[placed])
    if np.isnan(values).all():
        raise InputError(f"{source}: every value is marked as missing; give a file with data")
    points, values = _without_repeats(np.stack([x, y], axis=-1), values, source)
    if len(points) < 3 or np.linalg.matrix_rank(points - points[0]) < 2:
        raise InputError(
            f"{source}: its points lie on one line; give x, y and value over an area, "
            "or only x and value"
        )
    return points, values


class Map:
    """A field of x and y, in which a small gap takes the nearest value.

    `samples` gives points and their values. It is called only if there is no `interpolate`, or
    where that gives NaN. `remark` is added to the complaint of a large gap.
    """

    names = frozenset({"x", "y"})

    def __init__(
        self,
        source: str,
        samples: Callable[[], tuple[Array, Array]],
        interpolate: Callable[[Array], Array] | None = None,
        spacing: float | None = None,
        remark: str = "",
    ) -> None:
        self._source, self._samples, self._remark = source, samples, remark
        self._interpolate, self._given_spacing = interpolate or self._scattered, spacing

    def __call__(self, at: Variables) -> Array:
        x, y = np.broadcast_arrays(at["x"], at["y"])
        points = np.stack([x.ravel(), y.ravel()], axis=-1).astype(float)
        values = self._interpolate(points)
        gaps = np.isnan(values)
        if gaps.any():
            values[gaps] = self._nearest(points[gaps])
        return values.reshape(x.shape)

    def _scattered(self, points: Array) -> Array:
        """Linear in the Delaunay triangles, but not across holes and bays without data."""
        values = self._linear(points - self._known[0][0])
        values[self._tree.query(points)[0] > LARGEST_GAP * self._spacing] = np.nan
        return values

    def _nearest(self, points: Array) -> Array:
        distances, nearest = self._tree.query(points)
        known, values = self._known
        if distances.max() > LARGEST_GAP * self._spacing * (1 + 1e-9):
            x, y = points[distances.argmax()]
            remark = self._remark or span_of(known)
            raise InputError(
                f"{self._source} does not cover the mesh: x = {x:.8g}, y = {y:.8g} is "
                f"{distances.max():.4g} m from the nearest value, over {LARGEST_GAP} spacings of "
                f"{self._spacing:.4g} m. {remark}"
            )
        if distances.max() > 1e-6 * self._spacing:
            note(
                f"{self._source} has no data at some points of the mesh, which take the nearest "
                f"value, at most {LARGEST_GAP} spacings of {self._spacing:.4g} m away."
            )
        return values[nearest]

    @cached_property
    def _known(self) -> tuple[Array, Array]:
        points, values = self._samples()
        known = np.isfinite(values) & np.isfinite(points).all(axis=-1)
        return points[known], values[known]

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self._known[0], balanced_tree=False)

    @cached_property
    def _linear(self) -> Any:
        from scipy.interpolate import LinearNDInterpolator
        from scipy.spatial import QhullError

        points, values = self._known
        try:  # national coordinates would cost Qhull its digits
            return LinearNDInterpolator(points - points[0], values)
        except QhullError:
            raise InputError(
                f"{self._source}: the points with data lie on one line; give them over an area"
            ) from None

    @cached_property
    def _spacing(self) -> float:
        """Of scattered data, a large triangle's length: that between survey lines, not along."""
        if self._given_spacing:
            return self._given_spacing
        corners = self._known[0][self._linear.tri.simplices]
        sides = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=-1)
        return float(np.quantile(np.median(sides, axis=1), 0.9))


def span_of(points: Array) -> str:
    """For the complaint that data do not cover the mesh."""
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    return (
        f"The data span x = {low[0]:.8g} to {high[0]:.8g} and y = {low[1]:.8g} to {high[1]:.8g}; "
        "extend them or shrink the geometry, and check that both are in the same coordinates"
    )


class Grid:
    """Bilinear interpolation, which gives NaN outside the grid and beside missing values."""

    def __init__(self, axes: list[Array], values: Array) -> None:
        self.axes, self.values = axes, values
        self.spacing = max(float(np.median(np.diff(axis))) for axis in axes)

    @classmethod
    def through(cls, points: Array, values: Array) -> "Grid | None":
        """The grid that the points fill, allowing for rows without data that were left out."""
        axes = [np.unique(coordinates) for coordinates in points.T]
        size = len(axes[0]) * len(axes[1])
        steps = [np.diff(axis) for axis in axes]
        even = all(step.max() < 1.1 * step.min() for step in steps)
        if size > len(points) and not (even and size < 20 * len(points)):
            return None
        grid = np.full((len(axes[0]), len(axes[1])), np.nan)
        grid[axes[0].searchsorted(points[:, 0]), axes[1].searchsorted(points[:, 1])] = values
        known = np.isfinite(grid)
        whole_cells = known[1:, 1:] & known[1:, :-1] & known[:-1, 1:] & known[:-1, :-1]
        # Survey lines and stray points on round coordinates are scattered data all the same.
        if size > len(points) and 4 * whole_cells.sum() < known.sum():
            return None
        return cls(axes, grid)

    def samples(self) -> tuple[Array, Array]:
        points = np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1)
        return points.reshape(-1, 2), self.values.ravel()

    def __call__(self, points: Array) -> Array:
        cells, weights = [], []
        for axis, coordinates in zip(self.axes, points.T, strict=True):
            cell = np.clip(axis.searchsorted(coordinates) - 1, 0, len(axis) - 2)
            fraction = (coordinates - axis[cell]) / (axis[cell + 1] - axis[cell])
            fraction[np.abs(fraction - 0.5) > 0.5 + 1e-6] = np.nan
            cells.append(cell)
            weights.append((1 - fraction, fraction))
        values = np.zeros(len(points))
        for i, j in np.ndindex(2, 2):
            weight, corner = weights[0][i] * weights[1][j], self.values[cells[0] + i, cells[1] + j]
            values += weight * np.where(np.isnan(corner) & (np.abs(weight) < 1e-12), 0, corner)
        return values


def _without_repeats(points: Array, values: Array, source: str) -> tuple[Array, Array]:
    """Average the values given for one place, as where survey lines cross."""
    places, which = np.unique(points[:, 0] + 1j * points[:, 1], return_inverse=True)
    known = np.isfinite(values)
    counts = np.bincount(which[known], minlength=len(places))
    sums = np.bincount(which[known], values[known], len(places))
    means = np.divide(sums, counts, out=np.full(len(places), np.nan), where=counts > 0)
    spread = np.abs(values - means[which])[known].max()
    if spread > 1e-9 * np.abs(values[known]).max():
        note(
            f"{source} gives some points more than once, with values up to {spread:.3g} from "
            "their mean; the mean is used."
        )
    return np.stack([places.real, places.imag], axis=-1), means
