"""The values that a field takes, wherever and whenever a run will use it."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from caffe_fem.case.checked_field import CheckedField
from caffe_fem.case.given_fields import GivenField
from caffe_fem.messages import silenced
from caffe_fem.parallel import Comm, together
from caffe_fem.parameters.fields import Array, Field, Variables, depends_on, evaluate, times_of
from caffe_fem.parameters.problems import ParcelProblem
from caffe_fem.results.setup import Curve, History, Map, Quantity

_TIMES, _TIMES_EVERYWHERE = 401, 9
_MOST_DRAWN = 20_000  # points of a profile


@dataclass(frozen=True)
class Region:
    """Where a field applies. On a mesh, arrays are (this rank's cells or facets, nodes)."""

    at: Variables
    seen_from_above: Variables | None = None  # its facets that a map, or a line along x, shows
    is_3d: bool = False
    span: tuple[float, float] | None = None  # of time, unless `at` runs through that
    comm: Comm | None = None


def quantity_of(given: GivenField, region: Region, drawn: bool) -> Quantity:
    """Collective. Only the first rank's views are whole."""
    key, unit, field = given
    if not callable(field):
        return Quantity(key, unit, (field, field))
    if any(depends_on(field, name) and name not in region.at for name in ("T", "d")):
        return Quantity(key, unit, None)
    with together(region.comm):
        values = _values(field, region.at)
        history = _history(field, region) if region.span and depends_on(field, "t") else None
    if history:
        each = np.array(_from_all(region, np.array(history[1:])))
        history = History(history.times, np.fmin.reduce(each[:, 0]), np.fmax.reduce(each[:, 1]))
    ends = _from_all(region, _ends(np.append(values, history[1:] if history else [])))
    low, high = _ends(np.ravel(ends)).tolist()
    if not low <= high:
        return Quantity(key, unit, None)
    views = [*_views(field, values, region), *filter(None, [history])] if drawn else []
    return Quantity(key, unit, (low, high), tuple(views))


def gradient_histories(problem: ParcelProblem) -> Iterator[Quantity]:
    """The entries that are not zero, of each velocity gradient that changes with time."""
    for number, (stage, span) in enumerate(
        zip(problem.stages, pairwise(problem.edges), strict=True), 1
    ):
        if callable(stage.velocity_gradient):
            gradients = stage.gradient_at(times := _times(stage.velocity_gradient, span))
            for i, j in np.argwhere(gradients.any(axis=0)):
                name, values = (
                    f"stage[{number}].velocity_gradient[{i + 1}][{j + 1}]",
                    gradients[:, i, j],
                )
                low, high = _ends(values).tolist()
                yield Quantity(name, "1/yr", (low, high), (Curve("t", times, values),))


def _times(field: Field, span: tuple[float, float]) -> Array:
    return np.union1d(np.linspace(*span, _TIMES), np.clip(times_of(field), *span))


def _values(field: Field, at: Variables) -> Array:
    """Unchecked, as a formula may be singular on a boundary where no solver needs it."""
    with silenced(), np.errstate(all="ignore"):
        unchecked = field.values if isinstance(field, CheckedField) else field
        values = evaluate(unchecked if all(map(np.size, at.values())) else 0.0, at)
    return np.where(np.isfinite(values), values, np.nan)


def _ends(values: Array) -> Array:
    """The least and the greatest along the last axis; NaN if there are none."""
    return np.array([each.reduce(values, axis=-1, initial=np.nan) for each in (np.fmin, np.fmax)])


def _history(field: Field, region: Region) -> History:
    """Watch the places where it is extreme at a few times, through every row of its tables."""
    assert region.span
    times = _times(field, region.span)
    flat = np.broadcast_arrays(*region.at.values())
    at = {name: values.ravel() for name, values in zip(region.at, flat, strict=True)}
    watched: set[int] = set()
    for time in np.linspace(*region.span, _TIMES_EVERYWHERE):
        values = _values(field, at | {"t": np.full_like(at["t"], time)})
        if np.isfinite(values).any():
            watched |= {int(np.nanargmin(values)), int(np.nanargmax(values))}
    few = {name: values[sorted(watched)] for name, values in at.items()} | {"t": times[:, None]}
    whole = dict(zip(few, np.broadcast_arrays(*few.values()), strict=True))
    return History(times, *_ends(_values(field, whole)))


def _views(field: Field, values: Array, region: Region) -> Iterator[Curve | Map]:
    def reads(*names: str) -> bool:
        return any(depends_on(field, name) for name in names)

    at, above = region.at, region.seen_from_above
    if "depth" not in at:  # a parcel
        if not region.span:
            yield Curve("t", np.broadcast_to(at["t"], values.shape).ravel(), values.ravel())
        return
    varies_across = reads("x", "y", "thickness")
    if above is not at:
        if reads("z", "depth", "T") or (varies_across and above is None):
            along = "z" if reads("z") and not reads("depth") else "depth"
            pairs = _joined(region, np.column_stack([at[along].ravel(), values.ravel()]))
            yield Curve(along, *pairs[_spread(len(pairs))].T)
    else:  # on the surface or the bed, a height varies across too
        varies_across |= reads("z", "depth")
    if above is not None and varies_across:
        with together(region.comm):
            seen = values if above is at else _values(field, above)
        yield view_from_above(above, seen, region)


def view_from_above(at: Variables, values: Array, region: Region) -> Curve | Map:
    """Collective."""
    x, y, values = (_joined(region, each) for each in (at["x"], at["y"], values))
    if region.is_3d:
        return Map(np.stack([x, y], axis=-1), values)
    return Curve("x", x.ravel(), values.ravel())


def _spread(count: int) -> Any:
    """Not by a stride, which could pick the same node of every cell."""
    return np.random.default_rng(0).permutation(count)[:_MOST_DRAWN]


def _from_all(region: Region, values: Array) -> list[Array]:
    return region.comm.allgather(values) if region.comm else [values]


def _joined(region: Region, values: Array) -> Array:
    return np.concatenate((region.comm and region.comm.gather(values)) or [values])
