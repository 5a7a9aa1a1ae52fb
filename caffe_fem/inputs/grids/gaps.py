"""Gaps in a velocity mosaic.

Elsewhere a gap takes the nearest value. In a velocity that would make steps, which the fabric
takes for strain, so its gaps are spanned as a membrane would span them.
"""

import numpy as np

from caffe_fem.inputs.request import Request
from caffe_fem.parameters.fields import Array

REACH = 0.1  # of the mesh's length: the furthest from any data that a velocity is made up


def bridges_gaps(request: Request) -> bool:
    return request.key in ("velocity.vx", "velocity.vy")


def bridged(values: Array, pixel: Array, reach: float) -> Array:
    """Fill NaNs within `reach` of a value. A plane is continued exactly, at the edges too."""
    from scipy import ndimage, sparse
    from scipy.sparse.linalg import cg

    known = np.isfinite(values)
    near = ndimage.distance_transform_edt(~known, sampling=pixel) <= reach
    if not (gaps := near & ~known).any():
        return values
    used = near & ndimage.binary_dilation(gaps)  # the gaps and their rims
    number = np.cumsum(used).reshape(used.shape) - 1
    steps = []
    for size, numbers, inside in zip(pixel, (number, number.T), (used, used.T), strict=True):
        pairs = inside[1:] & inside[:-1]
        each = sparse.eye_array(used.sum(), format="csr") / size
        steps.append(each[numbers[1:][pairs]] - each[numbers[:-1][pairs]])
    slopes, is_gap = sparse.vstack(steps, format="csc"), gaps[used]

    places = np.column_stack([np.ones(used.sum()), np.argwhere(used)])
    plane = places @ _plane(values, known)
    free, off_plane = slopes[:, is_gap], (values[used] - plane)[~is_gap]
    found = cg(free.T @ free, -free.T @ (slopes[:, ~is_gap] @ off_plane), rtol=1e-8)[0]
    filled = values.copy()
    filled[gaps] = plane[is_gap] + found
    return filled


def _plane(values: Array, known: np.ndarray) -> Array:
    """The coefficients of 1 and of both indices."""
    chosen = np.flatnonzero(known)[:: known.sum() // 100_000 + 1]
    indices = np.column_stack(np.unravel_index(chosen, known.shape))
    middle, mean = indices.mean(axis=0), values.flat[chosen].mean()
    slope = np.linalg.lstsq(indices - middle, values.flat[chosen] - mean, rcond=None)[0]
    return np.append(mean - middle @ slope, slope)
