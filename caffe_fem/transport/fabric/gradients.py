"""What the flow does to the fabric: the velocity gradient, and the two smoothings of it."""

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from caffe_fem import physics
from caffe_fem.parameters.fields import Array
from caffe_fem.physics.algebra import in_three_dimensions
from caffe_fem.transport.fabric.smoothing import Smoother
from caffe_fem.transport.points import Points

# E = 0 has no logarithm, and would make the viscosity infinite.
SMALLEST_ENHANCEMENT = 1e-4
RESOLVED_SPREAD, _LARGEST_SPREAD = 0.3, 0.5  # standard deviations of ln E among a cell's points


def symmetric(tensor: Array) -> Array:
    return (tensor + tensor.swapaxes(-1, -2)) / 2


def log_enhancement_of(deformability: Array, largest: float, smallest: float) -> Array:
    enhancement = physics.enhancement(deformability, largest, smallest)
    return np.log(np.maximum(enhancement, SMALLEST_ENHANCEMENT))


def limited(log_enhancement: Array) -> Array:
    """Cap the spread of ln E within each cell; a smaller spread is left exactly as it is.

    A fabric that turns over inside one cell is not resolved, and E would feed on that error.
    """
    mean = log_enhancement.mean(axis=1, keepdims=True)
    spread = np.maximum(log_enhancement.std(axis=1, keepdims=True), RESOLVED_SPREAD)
    room = _LARGEST_SPREAD - RESOLVED_SPREAD
    capped = RESOLVED_SPREAD + room * np.tanh((spread - RESOLVED_SPREAD) / room)
    return log_enhancement + (capped / spread - 1) * (log_enhancement - mean)


class Driving:
    """Tensors are (cells, points, 3, 3). `width` is that of a flow tube. Collective."""

    def __init__(self, points: Points, length: float, width: fem.Function | None = None) -> None:
        self._points = points
        self._length = length
        self._width = width
        self._smoothers: dict[bool, Smoother] = {}
        possible = np.ones((3, 3), dtype=bool)
        if points.dimension == 2:
            possible[1, :] = possible[:, 1] = False
            possible[1, 1] = width is not None
        possible[2, 2] = False  # it follows from the trace
        self._independent = possible

    def update(self) -> None:
        """Follow the mesh after it has moved."""
        for smoother in self._smoothers.values():
            smoother.update()

    def gradient(self, velocity: fem.Function) -> Array:
        """L, without the trace that a finite element solution has from point to point."""
        points = self._points
        gradient = in_three_dimensions(points.gradient(velocity))
        if self._width is not None:
            widening = points.gradient(self._width)[..., 0, 0] / points.values(self._width)[..., 0]
            gradient[..., 1, 1] = points.values(velocity)[..., 0] * widening
        return _without_trace(gradient)

    def stress(self, gradient: Array, viscosity: Array) -> Array:
        """The stress from which the deformability is taken."""
        stress = 2 * viscosity[..., None, None] * symmetric(gradient)
        if self._length == 0:
            return stress
        upper = self._smoothed(stress, np.triu(self._independent), horizontal_only=False)
        return upper + np.triu(upper, 1).swapaxes(-1, -2)

    def seen_by_fabric(self, gradient: Array, viscosity: Array) -> Array:
        """A gradient of the local size, whose direction is smoothed horizontally."""
        if self._length == 0:
            return gradient
        weighted = 2 * viscosity[..., None, None] * gradient
        smooth = self._smoothed(weighted, self._independent, horizontal_only=True)
        size, smooth_size, weighted_size = (
            physics.effective_strain_rate(symmetric(tensor))[..., None, None]
            for tensor in (gradient, smooth, weighted)
        )
        vanishes = smooth_size <= 1e-12 * weighted_size + 1e-200
        return np.where(vanishes, gradient, smooth * size / np.where(vanishes, 1.0, smooth_size))

    def _smoothed(self, tensor: Array, entries: NDArray, horizontal_only: bool) -> Array:
        if horizontal_only not in self._smoothers:
            points = self._points
            self._smoothers[horizontal_only] = Smoother(
                points.mesh,
                points.reference,
                points.weights,
                self._length,
                horizontal_only,
                self._width,
            )
        smooth = np.zeros_like(tensor)
        smooth[..., entries] = self._smoothers[horizontal_only].apply(tensor[..., entries])
        return _without_trace(smooth)


def _without_trace(tensor: Array) -> Array:
    """The vertical entry gives way, so that plane flow stays plane on a 3-D mesh."""
    tensor[..., 2, 2] = -tensor[..., 0, 0] - tensor[..., 1, 1]
    return tensor
