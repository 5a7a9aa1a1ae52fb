"""Motions of the ice as a rigid body, which the boundaries must prevent."""

from collections.abc import Sequence

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.geometry.domain import Domain
from caffe_fem.parameters.fields import Array
from caffe_fem.stokes.boundaries.constraints import Constraints
from caffe_fem.stokes.boundaries.tractions import Drag
from caffe_fem.stokes.nodes import Nodes
from caffe_fem.stokes.quadrature import Interior

# The mean square of the resisted part of a unit motion: that of a bed with slopes of 3e-6.
_UNRESISTED = 1e-11


def rigid_motions(points: Array) -> Array:
    """The translations, then the rotations about the origin, as (..., component, motion)."""
    dimension = points.shape[-1]
    if dimension == 2:
        turns = (points[..., ::-1] * [1, -1])[..., None]
    else:
        turns = np.stack([np.cross(axis, points) for axis in np.eye(3)], axis=-1)
    shifts = np.broadcast_to(np.eye(dimension), (*points.shape, dimension))
    return np.concatenate([shifts, turns], axis=-1)


def centred_nodes(domain: Domain) -> Array:
    """The owned cells' nodes, measured from their mean in units of their spread. Collective."""
    points, comm = domain.nodes[: domain.owned_cells], domain.comm
    count = comm.allreduce(points.shape[0] * points.shape[1])
    points = points - comm.allreduce(points.sum(axis=(0, 1))) / count
    return points / np.sqrt(comm.allreduce((points**2).sum()) / count)


def check_held(
    domain: Domain,
    nodes: Nodes,
    interior: Interior,
    constraints: Constraints,
    drags: Sequence[Drag],
) -> None:
    """Refuse boundaries under which some rigid motion meets no resistance. Collective."""
    comm, points = domain.comm, centred_nodes(domain)

    def gram(motions: Array) -> Array:
        rows = motions.reshape(-1, motions.shape[-1])
        return comm.allreduce(rows.T @ rows) / max(comm.allreduce(len(rows)), 1)

    places = nodes.mean(nodes.of_cells, points)
    owned = constraints.nodes < nodes.owned
    at_fixed = rigid_motions(places[constraints.nodes[owned]])
    resisted = gram(at_fixed - constraints.projectors[owned] @ at_fixed)
    for drag in drags:
        sliding = drag.face.shapes @ points[drag.face.cells[:, None], drag.face.cell_nodes]
        resisted += gram((drag.along @ rigid_motions(sliding))[drag.friction > 0])
    # A turn may tear a periodic seam, and a motion along x stretches a widening tube.
    jumps = points - places[nodes.of_cells]
    on_seam = jumps[np.abs(jumps).max(axis=-1) > 1e-9]
    resisted += gram(rigid_motions(on_seam) - rigid_motions(0 * on_seam))
    if domain.width is not None:
        widens = np.abs(interior.widening).max(axis=1) * domain.mean_thickness > 1e-9
        resisted += gram(rigid_motions(points[widens])[..., 0, :])

    sizes = gram(rigid_motions(places[: nodes.owned]))
    to_unit = np.linalg.inv(np.linalg.cholesky(sizes)).T
    strengths, motions = np.linalg.eigh(to_unit.T @ resisted @ to_unit)
    free = to_unit @ motions[:, strengths < _UNRESISTED]
    if comm.bcast(free.size > 0):
        raise InputError(
            f"boundaries: nothing holds the ice, so it is free to {_describe(free)} as a whole. "
            'Give the bed some friction, or make a boundary "no_slip" or "velocity", or "slip" '
            'across that motion. A floating shelf needs a "slip" bed'
        )


def _describe(free: Array) -> str:
    """Name one of the free motions; a translation, if there is one."""
    axes = "xz" if len(free) == 3 else "xyz"
    basis = np.linalg.qr(free)[0][: len(axes)]
    shares, shifts = np.linalg.eigh(basis @ basis.T)
    if shares[-1] < 1 - 1e-6:
        return "turn"
    reach = (shifts[:, shares > 1 - 1e-6] ** 2).sum(axis=1)
    return "slide along " + " and ".join(a for a, r in zip(axes, reach, strict=True) if r > 0.3)
