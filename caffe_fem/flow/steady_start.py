"""Bringing a moving surface to rest under one climate, by ever longer steps at one time.

Such a step's velocity bears the weight of the ice by which the surface would rise. When it is
long, the flow therefore carries off the snow even before the surface has found its shape.
"""

from collections.abc import Callable

import numpy as np

from caffe_fem.flow.coupling import Coupling
from caffe_fem.flow.stepping import copied
from caffe_fem.parameters.fields import Array

_MOST_ROUNDS, _MOST_STEPS = 12, 200
_AT_REST = 1e-4  # of the snowfall, as a root mean square
_LONGEST_MOVE = 0.08  # of the mean thickness
_LONGEST_STEP = 3.0  # in the time that the snow takes to renew the ice
_LEAST_SNOW = 1e-3  # m/yr
_THICKEST = 2e4  # m; ice that grows to this has no outlet


def settle(flow: Coupling, first_step: float, iterate: Callable[..., bool]) -> bool:
    """Find the steady surface, and the steady state under it, in turns. Collective."""
    assert flow.surface
    snow = max(flow.surface.typical_snow(flow.time), _LEAST_SNOW)
    flow.surface_lookahead = first_step
    try:
        for turn in range(_MOST_ROUNDS):
            if (steps := _relax(flow, snow, iterate)) is None:
                return False
            if turn and not steps:
                # Long steps leave the surface off by centimetres, to which free ice answers.
                flow.surface_lookahead = first_step
                return _relax(flow, snow, iterate) is not None
            if not iterate():
                return False
        flow.unsettled = "surface"
        return False
    finally:
        flow.surface_lookahead = 0.0


def _relax(flow: Coupling, snow: float, iterate: Callable[..., bool]) -> int | None:
    """Move the surface of ice whose fabric and heat are held. Count the steps, if it settles."""
    surface, points = flow.surface, flow.points
    assert surface
    longest, last = np.inf, np.zeros_like(surface.rise())

    def mean(at_nodes: Array) -> float:
        return points.mean(at_nodes[: points.owned].mean(axis=1, keepdims=True))

    for taken in range(_MOST_STEPS):
        thickness = points.mean(flow.domain.variables(points.reference)["thickness"])
        if thickness > _THICKEST:
            break
        if not iterate(held=True):
            return None
        years, before, risen = flow.surface_lookahead, copied(surface.state()), surface.rise()
        surface.move(years, flow.time)
        rate = (surface.rise() - risen) / years
        speed, fastest = mean(rate**2) ** 0.5, _LONGEST_MOVE * thickness / years
        if speed > 3 * fastest:
            surface.restore(before)
        surface.mesh_velocity.x.array[:] = 0
        if speed < _AT_REST * snow:
            return taken
        if mean(rate * last) < -0.25 * mean(last**2):  # as a margin may swing
            longest = years / 2
        last = rate
        growth = min(fastest / speed, 4.0)
        flow.surface_lookahead = min(years * growth, longest, _LONGEST_STEP * thickness / snow)
    flow.unsettled = "surface"
    return None
