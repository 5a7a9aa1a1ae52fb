"""Voids that a file fills with a plain number, and does not mark as missing."""

from dataclasses import dataclass

import numpy as np

from caffe_fem.inputs.request import Request
from caffe_fem.messages import note
from caffe_fem.parameters.fields import Array

_MARKS = (0, -999)
_STEPS = 10  # a void's rim stands this many usual steps between pixels away from it
_BLUR = 2  # pixels of the rim that resampling may have mixed with the void
_SAMPLED = 20  # a line with fewer rows was typed, and not cut from a grid
_DEEP = 100.0  # m; no calving front is higher
# The least that a void lies off its rim, by quantity. In others, zeros are nothing strange.
_DEPTHS = dict.fromkeys(("bed", "surface", "thickness", ""), _DEEP) | dict.fromkeys(
    ("vx", "vy", "accumulation", "geothermal_flux", "surface_temperature"), 0.0
)


@dataclass(frozen=True)
class Cleaning:
    no_data: float | None  # the user's word for it, beside the file's own
    quantity: str

    @classmethod
    def of(cls, request: Request) -> "Cleaning":
        return cls(request.options.no_data, request.quantity)

    @property
    def depth(self) -> float | None:
        return _DEPTHS.get(self.quantity) if self.no_data is None else None

    @property
    def drops(self) -> bool:
        """A thickness or a speed may really be 0, on a nunatak."""
        return self.quantity in ("bed", "surface")


@dataclass(frozen=True)
class Void:
    value: float
    index: tuple[int, ...]  # of its first value
    is_dropped: bool

    def report(self, request: Request, place: Array) -> str:
        """Make a note of it. If it is taken for no data, return what explains the gap."""
        where = ", ".join(f"{name} = {at:.8g}" for name, at in zip("xy", place, strict=False))
        found = f"holds exactly {self.value:g} at {where}, far from the values around"
        if not self.is_dropped:
            note(f"{request.source} {found}; if that marks a void, add no_data = {self.value:g}")
            return ""
        found += ", which is taken for a void"
        note(f"{request.source} {found}; if it is real, add no_data = -9999")
        return f"It {found}; fill it, or keep the mesh off it"


def without_voids(values: Array, cleaning: Cleaning) -> tuple[Array, Void | None]:
    """A grid's values, with NaN in sure voids; and the first void, or else the first suspect."""
    if cleaning.no_data is not None:
        return np.where(
            np.isclose(values, cleaning.no_data, rtol=1e-7, atol=0), np.nan, values
        ), None
    if cleaning.depth is None:
        return values, None
    first = None
    for mark in _MARKS:
        found = _patches(values, mark, cleaning.depth, _STEPS, 0.8)
        first = first or _first(found, mark, cleaning.drops)
        if cleaning.drops and found.any():
            values = np.where(_with_blurred_rim(found, np.abs(values - mark)), np.nan, values)
    if cleaning.quantity == "bed":  # near sea level, a void's rim is not far off
        first = first or _first(_patches(values, 0, _DEEP / 10, 3, 0.5, least=4), 0, False)
    return values, first


def without_voids_in_line(values: Array, cleaning: Cleaning) -> tuple[Array, Void | None]:
    """Zeros that reach an end of a line are kept, as a glacier ends there."""
    others = np.flatnonzero(np.isfinite(values) & (values != 0))
    if len(others) < _SAMPLED or cleaning.depth is None:
        return values, None
    inner, cleaned = slice(others[0], others[-1] + 1), values.copy()
    column, void = without_voids(values[inner, None], cleaning)
    cleaned[inner] = column[:, 0]
    return cleaned, void and Void(void.value, (void.index[0] + inner.start,), void.is_dropped)


def without_scattered_voids(values: Array, cleaning: Cleaning) -> tuple[Array, Void | None]:
    """Of zeros that lie further from all other values than those do from each other."""
    rest = values[np.isfinite(values) & (values != 0)]
    if not cleaning.depth or len(rest) < 10:
        return values, None
    found = (values == 0) & (np.abs(rest).min() > max(cleaning.depth, np.ptp(rest)))
    return np.where(found & cleaning.drops, np.nan, values), _first(found, 0, cleaning.drops)


def _first(found: np.ndarray, mark: float, is_dropped: bool) -> Void | None:
    return Void(mark, tuple(np.argwhere(found)[0].tolist()), is_dropped) if found.any() else None


def _patches(
    values: Array, mark: float, depth: float, steps: float, share: float, least: int = 1
) -> np.ndarray:
    """Those of exactly `mark`, of whose rim `share` stands far off and level.

    A sea's shore is not far off, and an ice cap's margin is not level.
    """
    marked = values == mark
    if not marked.any():
        return marked
    from scipy import ndimage

    heights = np.where(marked, np.nan, np.abs(values - mark))
    local = _local_steps(heights)
    if np.isnan(local).all():
        return np.zeros_like(marked)
    is_far = heights > np.maximum(depth, steps * np.fmax(local, np.nanmedian(local)))
    is_far = ndimage.binary_dilation(is_far, iterations=_BLUR) & np.isfinite(heights)
    patches, count = ndimage.label(marked)
    rims, far = (
        np.bincount(patches[marked & ndimage.binary_dilation(side)], minlength=count + 1)
        for side in (np.isfinite(heights), is_far)
    )
    is_void = (far > share * rims) & (np.bincount(patches.ravel()) >= least)
    return is_void[patches]


def _local_steps(values: Array) -> Array:
    """To the nearer of each pixel's two neighbours, along the steeper axis."""
    padded = np.pad(values, 1, constant_values=np.nan)
    along_x = np.abs(np.diff(padded[:, 1:-1], axis=0))
    along_y = np.abs(np.diff(padded[1:-1], axis=1))
    return np.fmax(np.fmin(along_x[1:], along_x[:-1]), np.fmin(along_y[:, 1:], along_y[:, :-1]))


def _with_blurred_rim(found: np.ndarray, heights: Array) -> np.ndarray:
    from scipy import ndimage

    steps = _local_steps(np.where(found, np.nan, heights))
    near = ndimage.binary_dilation(found, np.ones((3, 3)), _BLUR)
    around = ndimage.maximum_filter(np.nan_to_num(heights), 2 * _BLUR + 1)
    return found | (near & (around - heights > _STEPS * np.nanmedian(steps)))
