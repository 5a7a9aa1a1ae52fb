"""The times at which steps must end, so that none jumps over an event in a history table."""

import heapq
from collections.abc import Iterator, Mapping
from dataclasses import is_dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from caffe_fem.geometry.domain import Domain
from caffe_fem.messages import note, silenced
from caffe_fem.parallel import together
from caffe_fem.parameters.fields import Array, evaluate, times_of
from caffe_fem.parameters.problems import FlowProblem, Time

_PLACES = 16  # at which a field is watched
# Shares of a field's range over the run:
_STRAIGHT = 1e-3  # a row this near to the line through the others is no corner
_WIGGLE = 0.1  # a long, noisy record may stray this far from that line
_MOST_CHANGE = 0.125  # in one step
_MISSED = 0.25  # by a given step, which gets a note
_CORNERS = 100  # beyond so many, wiggles are passed over
_MANY_STEPS = 1000


def event_times(problem: FlowProblem, domain: Domain, span: Time) -> Array:
    """In order; none with a given step, which gets a note if it misses one. Collective."""
    stops = [np.zeros(0)]
    for field in _fields_with_rows(problem):
        rows = np.unique(np.clip([span.start, *times_of(field), span.end], span.start, span.end))
        # Between the rows, a table may have jumped, and a formula may bend.
        times = np.union1d(rows, (rows[1:] + rows[:-1]) / 2)
        values = _course(field, domain, times)
        if span.step:
            _note_missed(field.key, times, values, span.step)
        elif values.any():
            stops.append(own := _stops(times, values))
            if len(own) > _MANY_STEPS:
                note(
                    f"{field.key}: following every wiggle of its history takes many time steps. "
                    "For a quicker run, average the table over longer times."
                )
        else:  # it may change only where it was not watched
            stops.append(rows[:: len(rows) // _CORNERS + 1])
    return np.unique(np.concatenate(stops))


def _stops(times: Array, values: Array) -> Array:
    parts = []
    for first, last in pairwise(_corners(times, values)):
        count = int(np.ceil(abs(values[last] - values[first]).max() / _MOST_CHANGE))
        parts.append(np.linspace(times[first], times[last], max(count, 1) + 1)[1:])
    return np.concatenate(parts)


def _corners(times: Array, values: Array) -> list[int]:
    """The rows through which straight lines follow the rest, by Douglas and Peucker's method."""
    kept: list[int] = [0, len(times) - 1]
    waiting: list[tuple[float, int, int, int]] = []

    def examine(first: int, last: int) -> None:
        share = (times[first : last + 1, None] - times[first]) / (times[last] - times[first])
        line = values[first] + share * (values[last] - values[first])
        misses = abs(values[first : last + 1] - line).max(axis=1)
        heapq.heappush(waiting, (-misses.max(), first, first + int(misses.argmax()), last))

    examine(*kept)
    while -waiting[0][0] > (_STRAIGHT if len(kept) < _CORNERS else _WIGGLE):
        _, first, worst, last = heapq.heappop(waiting)
        kept.append(worst)
        examine(first, worst)
        examine(worst, last)
    return sorted(kept)


def _fields_with_rows(item: Any) -> Iterator[Any]:
    if times_of(item):
        yield item
    elif isinstance(item, Mapping | tuple) or is_dataclass(item):
        parts = vars(item) if is_dataclass(item) else item
        for part in parts.values() if isinstance(parts, Mapping) else parts:
            yield from _fields_with_rows(part)


def _course(field: Any, domain: Domain, times: Array) -> Array:
    """Its change since the first time as (times, places), in shares of its largest range."""
    comm, ids = domain.comm, domain.cell_ids[: domain.owned_cells]
    wanted = np.linspace(0, comm.allreduce(len(ids)) - 1, _PLACES).round()
    own = domain.variables(domain.cell.centre).select(np.isin(ids, wanted))
    at = {name: np.concatenate(comm.allgather(own[name][:, 0])) for name in sorted(own)}
    at |= {"t": times[:, None], "T": np.array(-20.0), "d": np.array(1e-4)}
    # Unchecked, as a field of the surface or the bed may leave its range between the two.
    with together(comm), silenced(), np.errstate(all="ignore"):
        values = evaluate(field.values, at)
    values = np.nan_to_num(values - values[0], posinf=0, neginf=0)
    return values / max(np.ptp(values, axis=0).max(), 1e-300)


def _note_missed(key: str, times: Array, values: Array, step: float) -> None:
    ends = np.append(np.arange(times[0], times[-1], step), times[-1])
    seen = np.transpose([np.interp(times, ends, np.interp(ends, times, v)) for v in values.T])
    misses = abs(values - seen).max(axis=1)
    if misses.max() > _MISSED:
        note(
            f"time.step = {step:g} is too long for the history in {key}, and passes over its "
            f'change near t = {times[misses.argmax()]:.8g} years. Shorten it, or use "auto".'
        )
