"""Notes on a moving surface beside a cryostatic side, which only presses on the ice. Collective."""

from collections.abc import Callable

import numpy as np

from caffe_fem.flow.coupling import Coupling
from caffe_fem.messages import note
from caffe_fem.parameters.fields import Array
from caffe_fem.stokes.quadrature import Face

# Shares of the thickness:
_NOTABLE_DRIFT = 0.01
_STIRRED = 1e-4  # a surface that has moved less is at rest, and suits any step
_NOTABLE_PUSH = 1e-3  # of ice through the side, in one step
_SWAYED = 0.1  # of the flow through the side
_LONG_STEP = 3.0  # in `Simulation._wave_time`


def note_drift(flow: Coupling) -> None:
    """Nothing ties the surface's level there."""
    for face in flow.stokes.terms.cryostatic_faces:
        moved = _mean(face, _rise(flow, face))
        if abs(moved) > _NOTABLE_DRIFT * flow.domain.mean_thickness:
            note(
                f"{face.key}: the surface has {'risen' if moved > 0 else 'sunk'} by "
                f"{abs(moved):.3g} m at this side, as a cryostatic side does not hold its "
                'level. Sides of the type "outflow" carry off what falls, and so hold it.'
            )
            return


def note_long_step(
    flow: Coupling, stepped: Array, step: float, wave_time: Callable[[], float]
) -> bool:
    """Return whether there was a note. `stepped` is the velocity of the last step.

    A step lays the weight of the coming rise on the surface, and the side does not press back
    against that. So either the flow through it changes once that weight is off, or the surface
    has bent to make up for it, which takes a step longer than its waves last.
    """
    thickness = flow.domain.mean_thickness
    both = np.stack([stepped, flow.stokes.velocity.x.array]).reshape(2, -1, flow.domain.dimension)
    for face in flow.stokes.terms.cryostatic_faces:
        speeds = (face.shapes @ both[:, face.nodes] * face.normals).sum(axis=-1)
        gap, size = _mean(face, abs(speeds[0] - speeds[1])), _mean(face, abs(speeds).max(axis=0))
        is_swayed = gap > _SWAYED * size and gap * step > _NOTABLE_PUSH * thickness
        is_stirred = _mean(face, abs(_rise(flow, face))) > _STIRRED * thickness
        if is_swayed or (is_stirred and step > _LONG_STEP * wave_time()):
            note(
                f"{face.key}: time steps of {float(f'{step:.2g}'):g} years are too long for a "
                "cryostatic side, so the surface may swing, or move at the wrong pace. Compare "
                f"with time.step = {float(f'{min(step / 4, wave_time()):.1g}'):g}, or make the "
                'side an "outflow".'
            )
            return True
    return False


def _rise(flow: Coupling, face: Face) -> Array:
    assert flow.surface
    return flow.surface.rise()[face.cells[:, None], face.cell_nodes] @ face.shapes.T


def _mean(face: Face, values: Array) -> float:
    total, area = face.comm.allreduce(np.array([np.sum(face.areas * values), face.areas.sum()]))
    return float(total / area) if area else 0.0
