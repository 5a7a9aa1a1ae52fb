"""The Picard loop, with Anderson acceleration on ln E and the temperature."""

from collections.abc import Callable

import numpy as np

from caffe_fem.flow.coupling import CoupledFlow, ImplicitStep
from caffe_fem.flow.mixing import Mixer
from caffe_fem.parameters.fields import Array

_PER_KELVIN = 0.2  # about d ln A / dT, which puts the temperature on the scale of ln E
_INNER_SHARE = 0.02  # inner solves are this much more accurate than the last change


def iterate(
    flow: CoupledFlow,
    report: Callable[[float], None],
    most_steps: int,
    step: ImplicitStep | None = None,
    expected_change: float = 1.0,
    held: bool = False,
) -> bool:
    """Take Picard steps until one changes less than the tolerance; return whether one did."""
    tolerance = flow.problem.solver.tolerance
    mixer = Mixer(flow.comm, _weights(flow))
    change = expected_change if flow.is_coupled else 0.0
    for left in reversed(range(most_steps)):
        scale = max(min(change, expected_change), tolerance)
        state = _packed(flow)
        flow.picard_step(_INNER_SHARE * scale, step, held)
        image = _packed(flow)
        change = _change(flow, image - state)
        # A small change proves little if the inner solves were rough, or fell short.
        converged = change < tolerance and scale <= 5 * tolerance and not flow.unsettled
        report(change)
        if converged or (flow.unsettled and not flow.is_coupled):
            return converged
        flow.poll()
        if left:
            _unpack(flow, mixer.next(state, image, change))
    return False


def _packed(flow: CoupledFlow) -> Array:
    heat = [_PER_KELVIN * flow.temperature] if flow.heat else []
    return np.hstack([flow.log_enhancement, *heat])


def _unpack(flow: CoupledFlow, state: Array) -> None:
    count = flow.points.count
    flow.log_enhancement = np.clip(state[:, :count], *flow.log_enhancement_range)
    if flow.heat:
        flow.temperature = np.clip(state[:, count:] / _PER_KELVIN, -100.0, 0.0)


def _weights(flow: CoupledFlow) -> Array:
    points = flow.points
    weights = np.zeros_like(_packed(flow))
    weights[: points.owned, : points.count] = points.volumes[: points.owned]
    if flow.heat:
        weights[:, points.count : 2 * points.count] = weights[:, : points.count]
    return weights


def _change(flow: CoupledFlow, difference: Array) -> float:
    """The root mean square over the volume; with heat, the larger of the two."""
    count = flow.points.count
    starts = (0, count) if flow.heat else (0,)
    return max(flow.points.mean(difference[:, at : at + count] ** 2) for at in starts) ** 0.5
