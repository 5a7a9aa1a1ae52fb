"""The whole of the surface or the bed, on every rank."""

import numpy as np
from numpy.typing import NDArray

from caffe_fem.geometry.domain import Domain
from caffe_fem.meshing.reference import Mask


def gathered(domain: Domain, values: NDArray, facets: Mask) -> NDArray:
    """`Domain.facet_values` of all ranks, in an order that does not depend on them. Collective."""
    ids = domain.cell_ids[np.nonzero(facets[: domain.owned_cells])[0]]
    order = np.argsort(np.concatenate(domain.comm.allgather(ids)), kind="stable")
    return np.concatenate(domain.comm.allgather(domain.facet_values(values, facets)))[order]
