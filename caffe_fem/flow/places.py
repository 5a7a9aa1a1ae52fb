"""Where things happen in a flow: closed faces, streamtubes, and the first NaN."""

from collections.abc import Mapping

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from caffe_fem.errors import SolverError
from caffe_fem.geometry.domain import Domain
from caffe_fem.parallel import together
from caffe_fem.parameters.boundaries import Boundary, NoSlip, Slip
from caffe_fem.parameters.fields import Array, Field, evaluate
from caffe_fem.transport.advection import Faces
from caffe_fem.transport.points import Points

_MOST_TUBES_ACROSS = 32  # every rank holds the cross-section, so it must stay small


def closed_faces(
    domain: Domain,
    faces: Faces,
    boundaries: Mapping[str, Boundary],
    accumulation: Field | None,
    time: float,
) -> NDArray[np.bool_]:
    """Faces that admit no ice. Slip and the surface's motion hold only on average over a face,
    and what leaks must not pass for new ice."""
    tags = domain.cell_facet_tags[: domain.owned_cells]
    closed = np.zeros(tags.shape, dtype=bool)
    at = domain.variables(faces.midpoints, time)

    def close_unless_fed(chosen: NDArray[np.bool_], inflow: Field) -> None:
        here = {key: values[: len(tags)][chosen] for key, values in at.items()}
        closed[chosen] = evaluate(inflow, here) <= 0

    with together(domain.comm):
        if accumulation is not None:
            close_unless_fed(domain.top[: len(tags)], accumulation)
        for name, boundary in boundaries.items():
            chosen = tags == domain.tags[name]
            if isinstance(boundary, NoSlip):
                closed |= chosen
            elif isinstance(boundary, Slip):
                close_unless_fed(chosen, boundary.inflow)
    return closed


def streamtubes(domain: Domain) -> NDArray | None:
    """Number the rows of cells along a periodic direction, for the owned cells. Collective."""
    if not domain.periodic or domain.layers is None:
        return None
    layers = domain.layers[: domain.owned_cells]
    if domain.dimension == 2:
        return layers
    across = domain.nodes[: domain.owned_cells, :, 1 if "x" in domain.periodic else 0]
    low = domain.comm.allreduce(across.min(initial=np.inf), MPI.MIN)
    span = domain.comm.allreduce(across.max(initial=-np.inf), MPI.MAX) - low
    width = domain.comm.allreduce(np.ptp(across, axis=1).max(initial=0), MPI.MAX)
    rows = min(round(span / width), _MOST_TUBES_ACROSS)
    return layers * rows + ((across.mean(axis=1) - low) / span * rows + 1e-6).astype(int)


def require_finite(points: Points, values: Array, what: str) -> None:
    """Stop every rank, naming a cell whose values are not numbers. Collective."""
    owned = values[: points.owned]
    bad = ~np.isfinite(owned.sum(axis=tuple(range(1, owned.ndim))))
    # It spreads downstream and in most ice that is downwards, so the highest is near its origin.
    centres = points.nodes[: points.owned][bad].mean(axis=1)
    with together(points.mesh.comm):
        if len(centres):
            names = "xz" if points.dimension == 2 else "xyz"
            highest = centres[centres[:, -1].argmax()]
            place = ", ".join(f"{n} = {value:.6g}" for n, value in zip(names, highest, strict=True))
            raise SolverError(
                f"the {what} became NaN near {place} m. Check the fields and the geometry there, "
                "or try more cells, a larger ice.stress_smoothing or some fabric.diffusivity"
            )
