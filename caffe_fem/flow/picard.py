"""The Picard loop, with Anderson acceleration on what the carried things feed back."""

from collections.abc import Callable

import numpy as np

from caffe_fem.flow.coupling import Coupling
from caffe_fem.flow.mixing import Mixer
from caffe_fem.parameters.fields import Array
from caffe_fem.transport.carried import Carried, ImplicitStep

_INNER_SHARE = 0.02  # inner solves are this much more accurate than the last change
_NEARLY = 100  # tolerances


def iterate(
    flow: Coupling,
    report: Callable[[float], None],
    poll: Callable[[], None],
    most_steps: int,
    step: ImplicitStep | None = None,
    expected_change: float = 1.0,
    held: bool = False,
) -> bool:
    """Take Picard steps until one changes less than the tolerance; return whether one did."""
    tolerance, points = flow.problem.solver.tolerance, flow.points
    weights = [np.zeros_like(values) for values in _feedback(flow).values()]
    for each in weights:
        each[:, : points.count] = points.volumes[..., None]
    share = 1.0 if step or held else flow.fabric.steady_share
    mixer = Mixer(points.comm, _packed(weights, points.owned), share)
    change = expected_change if weights else 0.0
    for left in reversed(range(most_steps)):
        scale = max(min(change, expected_change), tolerance)
        if step and left < most_steps - 1 and change < _NEARLY * tolerance:
            # A time step's loop contracts so fast that this step is likely to be its last.
            scale = min(scale, 5 * tolerance)
        state = _feedback(flow)
        flow.picard_step(_INNER_SHARE * scale, step, held, poll)
        image = _feedback(flow)
        squares = (np.sum((image[thing] - state[thing]) ** 2, axis=-1) for thing in state)
        change = max((points.mean(each[:, : points.count]) for each in squares), default=0.0) ** 0.5
        # A small change proves little if the inner solves were rough, or fell short.
        converged = change < tolerance and scale <= 5 * tolerance and not flow.unsettled
        report(change)
        if converged or (flow.unsettled and not state):
            return converged
        poll()
        if left and state:
            both = (_packed([*values.values()], points.owned) for values in (state, image))
            mixed = mixer.next(next(both), next(both), change)
            for thing, values in state.items():
                own, mixed = np.hsplit(mixed, [values.shape[1] * values.shape[2]])
                thing.set_feedback(own.reshape(values.shape))
    return False


def _feedback(flow: Coupling) -> dict[Carried, Array]:
    return {thing: values for thing in flow.carried if (values := thing.feedback()) is not None}


def _packed(arrays: list[Array], cells: int) -> Array:
    rows = (values.reshape(cells, values.shape[1] * values.shape[2]) for values in arrays)
    return np.hstack([np.zeros((cells, 0)), *rows])
