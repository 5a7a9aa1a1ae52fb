"""One parcel, through stages of constant velocity gradient."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from caffe_fem.cores.parcels.history import ParcelHistory
from caffe_fem.cores.parcels.segments import Segments, follow
from caffe_fem.messages import note
from caffe_fem.parameters.fields import Array, depends_on
from caffe_fem.parameters.problems import ParcelProblem
from caffe_fem.physics.ice_state import given_temperature
from caffe_fem.sphere import moments, rates
from caffe_fem.sphere.mesh import Sphere
from caffe_fem.sphere.resolution import Doubt, second_opinion

_PICTURES = 5
_SEGMENTS_IN_A_ROW = 8  # when the conditions change with time


@dataclass(frozen=True, kw_only=True, eq=False)
class Parcel:
    history: ParcelHistory  # with both ends of every stage
    sphere: Sphere
    pictured: NDArray  # rows of the history
    pictures: Array  # the distribution at those rows
    a2_error: float | None  # the mesh's, where the exact solution is known


def solve_parcel(problem: ParcelProblem) -> Parcel:
    """Follow the parcel."""
    fabric = problem.fabric
    segments, times, rows, leading = _segments(problem)
    strain = np.concatenate([[0], np.cumsum(segments.strain)])[rows]
    progress = strain if strain[-1] > 0 else times[rows]
    shares = np.linspace(0, 1, _PICTURES)[1:-1, None] * progress[-1]
    pictured = np.unique([0, *abs(progress - shares).argmin(axis=1), len(rows) - 1])
    found, negative_mass, pictures = follow(fabric, segments, rows, rows[pictured].tolist())

    sphere, error = rates.sphere_of(fabric), None
    if fabric.model == "sphere":
        difference = np.zeros(len(rows))
        if other := second_opinion(fabric, segments.outgrow(sphere)):
            theirs = follow(other, segments, rows)[0]
            difference = abs(moments.a2_of(found - theirs)).max(axis=(1, 2))
            error = float(difference.max()) if other.model == "exact" else None
        if (doubt := Doubt(fabric, negative_mass, difference)).rows.any():
            note(doubt.note(f"from a strain of {strain[doubt.rows.argmax()]:.3g}"))
    history = ParcelHistory(
        time=times[rows],
        strain=strain,
        negative_mass=negative_mass,
        moments=found,
        strain_rate=segments.strain_rate[leading],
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


def _segments(problem: ParcelProblem) -> tuple[Segments, Array, NDArray, NDArray]:
    """The segments and the times at their ends; for each row, its end and its stage's segment."""
    durations = np.array([stage.duration for stage in problem.stages], dtype=float)
    gradients = np.array([stage.velocity_gradient for stage in problem.stages], dtype=float)
    edges = np.concatenate([[0], np.cumsum(durations)])

    def of_stages(stage: NDArray, lengths: Array, middles: Array) -> Segments:
        temperature = given_temperature(problem.ice, {"t": middles}, 0.0)
        return Segments.of(
            problem.fabric, lengths, gradients[stage], {"t": middles, "T": temperature}
        )

    # Enough rows that straight lines between them follow the fabric.
    whole = of_stages(np.arange(len(durations)), durations, edges[:-1] + durations / 2)
    activity = whole.strain + abs(whole.turning).max(axis=(1, 2)) / 4
    activity += whole.diffusion + whole.migration / 4
    row_counts = 100 * np.clip(np.ceil(activity / 2.5), 1, 20).astype(int)
    fields = [problem.ice.temperature, *(getattr(problem.fabric, n) for n in rates.PARAMETERS)]
    split = _SEGMENTS_IN_A_ROW if any(depends_on(field, "t") for field in fields) else 1
    counts = split * row_counts
    stage = np.repeat(np.arange(len(counts)), counts)
    ends = [np.linspace(edges[i], edges[i + 1], count + 1)[1:] for i, count in enumerate(counts)]
    times = np.concatenate([[0], *ends])
    segments = of_stages(stage, (durations / counts)[stage], (times[1:] + times[:-1]) / 2)
    firsts = np.cumsum(counts) - counts
    rows = [
        first + np.arange(0, count + 1, split) for first, count in zip(firsts, counts, strict=True)
    ]
    return segments, times, np.concatenate(rows), np.repeat(firsts, row_counts + 1)
