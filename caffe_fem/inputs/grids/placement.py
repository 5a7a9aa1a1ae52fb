"""Where a grid's pixels lie in the run's coordinates, and which of them the mesh needs."""

from dataclasses import dataclass
from math import ceil, isqrt, prod

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.inputs import crs
from caffe_fem.inputs.elevation import LARGEST_GAP, span_of
from caffe_fem.inputs.grids.layout import Layout, Reader, Window
from caffe_fem.inputs.request import Extent
from caffe_fem.parameters.fields import Array

MOST_READ = 1_000_000_000  # pixels of one window
MOST_KEPT = 16_000_000
_MOST_PROBES = 400  # along each side
_IN_DEGREES = (
    'project them to metres, or declare them, as in { file = ..., crs = "EPSG:4326" }; if they '
    "are metres, say so, as with the heading `x [m]`"
)


@dataclass(frozen=True)
class Frame:
    """Takes points between a file's coordinates and the run's."""

    system: str | None  # None: they are the same
    run: str | None
    metres: float = 1.0  # in a unit of the file's coordinates, which are scaled by it first

    @classmethod
    def of(cls, points: Array, unit: str, system: str | None, run: str | None) -> "Frame":
        """For points in `unit`, which outranks a system that contradicts it."""
        if unit and system and (unit != "m") != crs.is_geographic(system):
            system = None
        if unit == "rotated" and not (system and crs.is_rotated(system)):
            raise InputError("its rotated pole is not declared; add longitude and latitude to it")
        system = system or (crs.LONGITUDE_LATITUDE if unit == "degrees" else None)
        if system is None:
            if not unit:
                crs.refuse_if_degrees(points, _IN_DEGREES)
            return cls(None, run)
        metres, system = 1.0 if unit else crs.metres_in_unit(system), crs.in_metres(system)
        crs.reprojected(points[:0], system, run)  # refuses degrees if the run has no system
        return cls(None if run is None or crs.same_system(system, run) else system, run, metres)

    @property
    def in_degrees(self) -> bool:
        return self.system is not None and crs.is_geographic(self.system)

    def to_run(self, points: Array) -> Array:
        return (
            crs.transformed(points, self.system, self.run) if self.system and self.run else points
        )

    def to_file(self, points: Array) -> Array:
        return (
            crs.transformed(points, self.run, self.system) if self.system and self.run else points
        )


@dataclass(frozen=True, eq=False)
class Plan:
    """The part of a grid to read, and how to average it."""

    window: Window
    block: int  # pixels along each side of those that are merged on reading
    radii: list[int]  # of the mean, in blocks
    pixel: Array  # its sides on the ground

    @property
    def centres(self) -> Window:
        i, j = (slice(p.start + self.block // 2, p.stop, self.block) for p in self.window)
        return i, j


class Rectilinear:
    """A grid with an axis of each coordinate."""

    most_kept = 2_000_000

    def __init__(self, axes: tuple[Array, ...], frame: Frame) -> None:
        self.frame, self.axes = frame, [axis * frame.metres for axis in axes]
        if frame.in_degrees:
            self.axes[0] = np.unwrap(self.axes[0], period=360)
        for axis in self.axes:
            if len(axis) < 2 or not ((np.diff(axis) > 0).all() or (np.diff(axis) < 0).all()):
                raise InputError("its coordinates must rise or fall along each axis; mend them")
        self.steps = np.array([np.median(np.abs(np.diff(axis))) for axis in self.axes])

    def located(self, points: Array) -> Array:
        """The run's points in the coordinates of the axes."""
        found = self.frame.to_file(points)
        if self.frame.in_degrees:
            west = (self.axes[0][0] + self.axes[0][-1]) / 2 - 180
            found[..., 0] = (found[..., 0] - west) % 360 + west
        return found

    def needed(self, extent: Extent) -> tuple[Array, Array] | None:
        """The first and last pixel along each axis, and a pixel's sides; None if far off."""
        lattice = np.stack(np.meshgrid(*np.linspace(extent.low, extent.high, 33).T), axis=-1)
        points = self.located(lattice.reshape(-1, 2))
        if not len(points := points[np.isfinite(points).all(axis=1)]):
            return None
        low, high = points.min(axis=0), points.max(axis=0)
        if self.frame.in_degrees and high[0] - low[0] > 180:  # around a pole, or on the seam
            low[0], high[0] = self.axes[0].min(), self.axes[0].max()
            poles = self.frame.to_run(np.array([[0.0, -90.0], [0.0, 90.0]]))
            inside = ((poles >= extent.low) & (poles <= extent.high)).all(axis=1)
            low[1], high[1] = -90 if inside[0] else low[1], 90 if inside[1] else high[1]
        ranges = []
        for axis, *ends in zip(self.axes, low, high, strict=True):
            if max(axis.min() - ends[1], ends[0] - axis.max()) > LARGEST_GAP * self.steps.max():
                return None
            order = np.argsort(axis)
            ranges.append(np.sort(np.interp(ends, axis[order], order)))
        if self.frame.system is None:
            return np.array(ranges), self.steps
        # Towards the equator, as no step leads beyond a pole.
        moves = np.diag(self.steps)[:, None] * -np.copysign(1, points)
        sides = self.frame.to_run(points + moves) - self.frame.to_run(points)
        return np.array(ranges), np.nanmax(np.linalg.norm(sides, axis=-1), axis=1)

    def outline(self) -> Array:
        ends = [np.linspace(axis[0], axis[-1], 33) for axis in self.axes]
        return self.frame.to_run(np.stack(np.meshgrid(*ends), axis=-1).reshape(-1, 2))


class Curvilinear:
    """A grid that is known by a place for each pixel."""

    most_kept = 100_000  # they are triangulated

    def __init__(self, probes: Array, strides: list[int], frame: Frame) -> None:
        """`probes` are the places of a sample of the pixels, taken at `strides`."""
        self.frame, self._probes = frame, frame.to_run(probes * frame.metres)
        self._strides = np.array(strides)

    def needed(self, extent: Extent) -> tuple[Array, Array] | None:
        beyond = np.maximum(extent.low - self._probes, self._probes - extent.high).clip(0)
        distances = np.nan_to_num(np.linalg.norm(beyond, axis=-1), nan=np.inf)
        nearest = np.unravel_index(distances.argmin(), distances.shape)
        sides = np.linalg.norm(np.gradient(self._probes, axis=(0, 1)), axis=-1)[:, *nearest]
        pixel = sides / self._strides
        near = np.argwhere(distances <= max(2 * sides.max(), LARGEST_GAP * pixel.max()))
        if not len(near):
            return None
        return (np.array([near.min(axis=0), near.max(axis=0)]) * self._strides).T, pixel

    def outline(self) -> Array:
        return self._probes.reshape(-1, 2)


Placement = Rectilinear | Curvilinear


def placement_of(
    layout: Layout, positions: Reader | None, system: str | None, run: str | None
) -> Placement:
    """By the axes, unless only the pixels' longitudes and latitudes say where those lie."""
    has_degrees = layout.positions_unit == "degrees"
    if layout.axes and not (has_degrees and _axes_are_unplaced(layout, positions, system, run)):
        corners = np.column_stack([axis[[0, -1]] for axis in layout.axes])
        return Rectilinear(layout.axes, Frame.of(corners, layout.axes_unit, system, run))
    assert positions and layout.positions_unit is not None
    strides = [length // _MOST_PROBES + 1 for length in layout.shape]
    probes = positions((slice(None, None, strides[0]), slice(None, None, strides[1])))
    frame = Frame.of(probes, layout.positions_unit, None if has_degrees else system, run)
    return Curvilinear(probes, strides, frame)


def _axes_are_unplaced(
    layout: Layout, positions: Reader | None, system: str | None, run: str | None
) -> bool:
    assert layout.axes and positions
    if layout.axes_unit in ("rotated", "degrees"):
        return True
    if system and not crs.is_geographic(system):
        return False
    if run is None:  # then they must be the run's, unless they only count the pixels
        return not layout.axes_unit and all((np.diff(axis) == 1).all() for axis in layout.axes)
    # In a corner, as polar maps agree at their middle; reading more would unpack the whole file.
    corner = (slice(0, 2), slice(0, 2))
    stated = np.stack(np.meshgrid(*(axis[:2] for axis in layout.axes), indexing="ij"), axis=-1)
    misfit = np.abs(crs.transformed(positions(corner), crs.LONGITUDE_LATITUDE, run) - stated)
    return not misfit.max() < abs(layout.axes[0][1] - layout.axes[0][0]) / 4


def plan_for(placement: Placement, shape: tuple[int, ...], extent: Extent, average: bool) -> Plan:
    if (needed := placement.needed(extent)) is None:
        (x0, y0), (x1, y1) = extent.low, extent.high
        raise InputError(
            f"it does not cover the mesh, which spans x = {x0:.8g} to {x1:.8g} and y = {y0:.8g} "
            f"to {y1:.8g}. {span_of(placement.outline())}"
        )
    ranges, pixel = needed
    is_aligned = isinstance(placement, Rectilinear) and placement.frame.system is None
    spacing = extent.spacing if is_aligned else extent.spacing.min()
    radii = np.minimum(spacing / pixel / 2 + 1e-6, shape).astype(int) * average
    radii[radii < 2] = 0
    count = prod(
        int(last - first) + 2 * r + 1 for (first, last), r in zip(ranges, radii, strict=True)
    )
    # Blocks are odd, to have a pixel at the centre.
    block = min(isqrt(min(count, prod(shape)) // placement.most_kept) + 1, max(radii.min(), 1))
    block = min(block | 1, (min(shape) // 2 - 1) | 1) if min(shape) > 3 else 1
    margins = radii + block * np.ceil((LARGEST_GAP + 1) * pixel.max() / pixel).clip(max=50)
    window = []
    for (first, last), margin, length in zip(ranges, margins, shape, strict=True):
        start, stop = max(int(first - margin), 0), min(ceil(last + margin) + 1, length)
        window.append(slice(start, stop - (stop - start) % block))
    count = prod(part.stop - part.start for part in window)
    if count > (most := min(MOST_READ, MOST_KEPT * block**2)):
        raise InputError(
            f"the mesh covers {count:,} of its pixels, over the limit of {most:,}; "
            "coarsen it, with gdalwarp for one"
        )
    return Plan((window[0], window[1]), int(block), (radii // block).tolist(), pixel)
