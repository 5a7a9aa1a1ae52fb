"""The Picard loop, with Anderson acceleration on what the carried things feed back."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from caffe_fem.flow.coupling import Coupling
from caffe_fem.flow.mixing import Mixer
from caffe_fem.parameters.fields import Array
from caffe_fem.transport.carried import Carried, ImplicitStep

_INNER_SHARE = 0.02  # inner solves are this much more accurate than the last change
_NEARLY = 100  # tolerances
# A contraction is taken to grow by this in each time step that does not measure it.
_DISTRUST = 1.15
_SLOWEST_TRUSTED = 0.25
# An automatic time step lands some 0.01 from the straight line through the last two, so solving it
# to the default tolerance would gain nothing. It gets this many tolerances, up to a limit.
_ENOUGH_IN_AUTOMATIC_STEPS, _ROUGHEST_AUTOMATIC_STEP = 25, 2.5e-3


@dataclass
class Forecast:
    """What the last time steps' loops tell of the next one's."""

    first_change: float = 1.0
    contraction: float = 1.0  # the second change over the first

    def spares_second_step(self, change: float, tolerance: float) -> bool:
        return self.contraction < _SLOWEST_TRUSTED and change * self.contraction < tolerance

    def learn(self, changes: list[float]) -> None:
        self.first_change = changes[0]
        measured = changes[1] / changes[0] if len(changes) > 1 and changes[0] else None
        self.contraction = min(max(measured or _DISTRUST * self.contraction, 1e-3), 1.0)


def iterate(
    flow: Coupling,
    report: Callable[[float], None],
    poll: Callable[[], None],
    most_steps: int,
    step: ImplicitStep | None = None,
    expected_change: float = 1.0,
    held: bool = False,
    forecast: Forecast | None = None,
) -> bool:
    """Take Picard steps until one changes less than the tolerance; return whether one did.

    An automatic time step has a `forecast`. Its first step is enough if the second would do so.
    """
    tolerance, points = flow.problem.solver.tolerance, flow.points
    if forecast:
        enough = min(_ENOUGH_IN_AUTOMATIC_STEPS * tolerance, _ROUGHEST_AUTOMATIC_STEP)
        tolerance = max(tolerance, enough)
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
        converged = change < tolerance and scale <= 5 * tolerance
        if forecast and left == most_steps - 1:
            converged |= forecast.spares_second_step(max(change, scale), tolerance)
        converged &= not flow.unsettled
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
