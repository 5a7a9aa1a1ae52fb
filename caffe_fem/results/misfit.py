"""How far a profile's eigenvalues lie from measured ones."""

from collections.abc import Mapping

import numpy as np

from caffe_fem.parameters.fabric import MeasuredFabric
from caffe_fem.parameters.fields import Array
from caffe_fem.results.tables import EIGENVALUE_COLUMNS


def misfit(table: Mapping[str, Array], measured: MeasuredFabric) -> tuple[float | None, int]:
    """The root-mean-square difference over the samples within the profile, and their number."""
    depth = table["depth"]
    inside = [
        s for s in measured.samples if s.depth is not None and depth[0] <= s.depth <= depth[-1]
    ]
    if not inside:
        return None, 0
    depths = np.array([sample.depth for sample in inside])
    model = np.column_stack([np.interp(depths, depth, table[name]) for name in EIGENVALUE_COLUMNS])
    differences = model - [sample.eigenvalues for sample in inside]
    return float(np.sqrt(np.mean(differences**2))), len(inside)
