"""One parcel, through stages that each have a velocity gradient."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from caffe_fem.cores.parcels.history import ParcelHistory
from caffe_fem.cores.parcels.segments import Segments, follow, strain_rate_of
from caffe_fem.messages import note
from caffe_fem.parameters.fields import Array, depends_on, times_of
from caffe_fem.parameters.problems import ParcelProblem, Stage
from caffe_fem.physics.ice_state import given_temperature
from caffe_fem.sphere import moments, rates
from caffe_fem.sphere.mesh import Sphere
from caffe_fem.sphere.resolution import Doubt, second_opinion

_PICTURES = 5
_PROBES = 1001
_SEGMENTS_IN_A_ROW = 8  # when the conditions change with time


@dataclass(frozen=True, kw_only=True, eq=False)
class Parcel:
    history: ParcelHistory  # with both ends of every stage
    sphere: Sphere
    pictured: NDArray  # rows of the history
    pictures: Array  # the distribution at those rows
    a2_error: float | None  # the mesh's, where the exact solution is known


@dataclass(frozen=True, eq=False)
class _Leg:
    """One stage."""

    segments: Segments
    rows: NDArray  # the segments passed at each row of the history
    times: Array  # of the rows
    strain_rate: Array  # at the rows


def solve_parcel(problem: ParcelProblem) -> Parcel:
    """Follow the parcel."""
    fabric = problem.fabric
    start = {"t": np.asarray(problem.start)}
    legs = [_leg(problem, *pair) for pair in zip(problem.stages, problem.edges, strict=False)]
    segments = Segments.joined([leg.segments for leg in legs])
    firsts = np.cumsum([0, *(leg.rows[-1] for leg in legs[:-1])])
    rows = np.concatenate([first + leg.rows for first, leg in zip(firsts, legs, strict=True)])
    times = np.concatenate([leg.times for leg in legs])
    strain = np.concatenate([[0], np.cumsum(segments.strain)])[rows]
    progress = strain if strain[-1] > 0 else times - times[0]
    shares = np.linspace(0, 1, _PICTURES)[1:-1, None] * progress[-1]
    pictured = np.unique([0, *abs(progress - shares).argmin(axis=1), len(rows) - 1])
    found, negative_mass, pictures = follow(fabric, segments, rows, rows[pictured].tolist(), start)

    sphere, error = rates.sphere_of(fabric), None
    if fabric.model == "sphere":
        difference = np.zeros(len(rows))
        if other := second_opinion(fabric, segments.outgrow(sphere)):
            theirs = follow(other, segments, rows, start=start)[0]
            difference = abs(moments.a2_of(found - theirs)).max(axis=(1, 2))
            error = float(difference.max()) if other.model == "exact" else None
        if (doubt := Doubt(fabric, negative_mass, difference)).rows.any():
            note(doubt.note(f"from a strain of {strain[doubt.rows.argmax()]:.3g}"))
    history = ParcelHistory(
        time=times,
        strain=strain,
        negative_mass=negative_mass,
        moments=found,
        strain_rate=np.concatenate([leg.strain_rate for leg in legs]),
        ice=problem.ice,
        feedback=fabric.feedback,
    )
    return Parcel(
        history=history,
        sphere=sphere,
        pictured=pictured,
        pictures=np.array(pictures),
        a2_error=error,
    )


def row_times(problem: ParcelProblem) -> list[Array]:
    """For each stage, those of the history's rows, which close up where the fabric changes."""
    return [_leg(problem, *pair).times for pair in zip(problem.stages, problem.edges, strict=False)]


def _leg(problem: ParcelProblem, stage: Stage, start: float) -> _Leg:
    """Times count from the stage's start here, so that a short stage keeps its digits."""

    def at(middles: Array, lengths: Array) -> Segments:
        when = {"t": start + middles}
        when["T"] = given_temperature(problem.ice, when, 0.0)
        return Segments.of(problem.fabric, lengths, stage.gradient_at(when["t"]), when)

    def between(ends: Array) -> Segments:
        return at((ends[1:] + ends[:-1]) / 2, np.diff(ends))

    fields = [problem.ice.temperature, *(getattr(problem.fabric, n) for n in rates.PARAMETERS)]
    knots = np.array([t for f in (stage.velocity_gradient, *fields) for t in times_of(f)]) - start
    knots = knots[(knots > 0) & (knots < stage.duration)]
    if len(knots) or callable(stage.velocity_gradient):
        # Half the rows follow the clock and half the fabric, so that a brief event gets its share.
        probes = np.union1d(np.linspace(0, stage.duration, _PROBES), knots)
        activity = np.cumsum(np.append(0, between(probes).activity))
        progress = probes / stage.duration + activity / max(activity[-1], 1e-300)
        count = _SEGMENTS_IN_A_ROW * _row_count(activity[-1])
        even = np.interp(np.linspace(0, progress[-1], count + 1), progress, probes)
        ends = np.union1d(even, knots)
        segments, rows = between(ends), ends.searchsorted(even[::_SEGMENTS_IN_A_ROW])
    else:
        split = _SEGMENTS_IN_A_ROW if any(depends_on(field, "t") for field in fields) else 1
        count = split * _row_count(between(np.array([0.0, stage.duration])).activity[0])
        ends, rows = np.linspace(0, stage.duration, count + 1), np.arange(0, count + 1, split)
        # Exactly equal segments can share their steps.
        segments = at((ends[1:] + ends[:-1]) / 2, np.full(count, stage.duration / count))
    # A table may jump where one stage meets the next.
    inside = ends[rows].clip(1e-9 * stage.duration, (1 - 1e-9) * stage.duration)
    return _Leg(
        segments, rows, start + ends[rows], strain_rate_of(stage.gradient_at(start + inside))
    )


def _row_count(activity: float) -> int:
    """Enough that straight lines between them follow the fabric."""
    return 100 * int(np.clip(np.ceil(activity / 2.5), 1, 20))
