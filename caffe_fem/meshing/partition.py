"""Sharing cells among ranks."""

import numpy as np

from caffe_fem.meshing.reference import Indices
from caffe_fem.parameters.fields import Array


def bisect(points: Array, parts: int) -> Indices:
    """Divide points into compact parts of equal size, by cutting across the longest axis."""
    owners = np.zeros(len(points), dtype=np.int64)
    if parts > 1 and len(points):
        order = np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")
        low_parts = parts // 2
        low, high = np.split(order, [-(-len(points) * low_parts // parts)])
        owners[low] = bisect(points[low], low_parts)
        owners[high] = low_parts + bisect(points[high], parts - low_parts)
    return owners
