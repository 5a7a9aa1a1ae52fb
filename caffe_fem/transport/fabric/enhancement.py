"""ln E as a flow uses it, with its two safeguards."""

import numpy as np

from caffe_fem import physics
from caffe_fem.parameters.fields import Array
from caffe_fem.physics.anisotropy import SMALLEST_ENHANCEMENT

RESOLVED_SPREAD, _LARGEST_SPREAD = 0.3, 0.5  # standard deviations of ln E among a cell's points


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
