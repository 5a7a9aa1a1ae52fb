"""A parcel's `[[stage]]` tables, and when it passes through them."""

from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from pathlib import Path

import numpy as np

from caffe_fem.case import keys
from caffe_fem.case.fields import FieldMaker
from caffe_fem.case.keys import REQUIRED, Document, Range, field, number, table
from caffe_fem.case.ranges import DATE, YEARS
from caffe_fem.errors import InputError
from caffe_fem.inputs.velocity_gradients import Entry, gradient_columns
from caffe_fem.messages import about, note
from caffe_fem.parameters.fields import Array, Field, Variables, evaluate, shape_of, times_of
from caffe_fem.parameters.problems import Stage

LARGEST_STRAIN = 1e4  # of one stage
# Traces, as shares of the strain rate's size:
_ROUNDED = 2e-3  # of entries with three digits
_MODELLED = 0.05  # of gradients in time, which often come from another model's mesh

_ENTRY = field(Range(unit="1/yr"), variables=("t",))
_ROWS = keys.list_of(
    keys.list_of(_ENTRY, 3, 3, "three numbers or fields"),
    3,
    3,
    "three rows of three fields of t",
    default=REQUIRED,
    meaning="dv_i/dx_j in 1/yr, with no trace. A file has [a column for each entry](parcels.md)",
)
STAGE = table(
    "A parcel's history. Stages follow one another.",
    velocity_gradient=keys.or_file(_ROWS),
    duration=number(YEARS, meaning="Of the stage. With `time.end`, the last one needs none"),
)
STAGES = keys.list_of(STAGE, 1, 10_000, "from 1 to 10000 tables, each headed [[stage]]")
PARCEL_TIME = table(start=number(DATE, 0.0), end=number(DATE))


@dataclass(frozen=True, eq=False)
class _Gradient:
    """One that changes with time. Without a zz entry, incompressibility gives it."""

    entries: dict[Entry, Field]
    times: tuple[float, ...]

    def __call__(self, at: Variables) -> Array:
        gradient = np.zeros((*shape_of(at), 3, 3))
        for (row, column), entry in self.entries.items():
            gradient[..., row, column] = evaluate(entry, at)
        if (2, 2) not in self.entries:
            gradient[..., 2, 2] = -np.einsum("...ii", gradient)
        return gradient


def check_stages(document: Document) -> None:
    stages, time = document["stage"], document.get("time", {})
    for number_, stage in enumerate(stages, 1):
        if "duration" not in stage and (number_ < len(stages) or "end" not in time):
            other = ", or give time.end" if number_ == len(stages) else ""
            raise InputError(f"stage[{number_}].duration is missing; give a number, in yr{other}")
    if "end" not in time:
        return
    start, end = time["start"], time["end"]
    reached = start + sum(stage.get("duration", 0.0) for stage in stages)
    if "duration" in stages[-1]:
        if abs(reached - end) > 1e-9 * (reached - start):
            raise InputError(
                f"time.end: it is {end:g}, but the stages last from {start:g} to {reached:g}; "
                "leave out either it or the last stage's duration"
            )
    elif end <= reached:
        raise InputError(
            f"time.end: the last stage starts at {reached:g}, so it cannot end at {end:g}. Time "
            "runs forwards, so years before the present are negative"
        )


def build_stages(document: Document, fields: FieldMaker) -> tuple[Stage, ...]:
    assert fields.span
    start, end = fields.span
    durations = [stage.get("duration", 0.0) for stage in document["stage"]]
    durations[-1] = durations[-1] or end - start - sum(durations)
    spans = pairwise(accumulate(durations, initial=start))
    return tuple(
        _stage(f"stage[{n}]", given["velocity_gradient"], duration, replace(fields, span=span))
        for n, (given, duration, span) in enumerate(
            zip(document["stage"], durations, spans, strict=True), 1
        )
    )


def _stage(name: str, given: Document | list, duration: float, fields: FieldMaker) -> Stage:
    assert fields.span
    entries = _entries(f"{name}.velocity_gradient", given, fields)
    rows = sorted({time for entry in entries.values() for time in times_of(entry)})
    gradient = _Gradient(entries, tuple(rows))
    varies = any(map(callable, entries.values()))
    ends = np.linspace(*fields.span, 1001 if varies else 2)
    ends = np.union1d(ends, np.clip(rows, *fields.span))
    samples = gradient({"t": (ends[1:] + ends[:-1]) / 2})

    def mean(values: Array) -> float:
        return float(values @ np.diff(ends) / duration if varies else values[0])

    size = mean(abs(samples).max(axis=(1, 2)))
    if size * duration > LARGEST_STRAIN:
        raise InputError(
            f"{name}.duration: it gives a strain near {size * duration:.3g}, over the "
            f"limit of {LARGEST_STRAIN:g}; check that it is in years and the gradient in 1/yr"
        )
    diagonals = np.einsum("tii->ti", samples)
    traces, stretching = diagonals.sum(axis=1), mean(abs(diagonals).max(axis=1))
    if (trace := mean(abs(traces))) > _ROUNDED * stretching + 1e-12 * size:
        worst = abs(traces).argmax()
        found = f"{name}.velocity_gradient: its trace is {traces[worst]:.3g}"
        found += f" at t = {ends[worst : worst + 2].mean():.6g}" * varies
        if not varies or trace > _MODELLED * stretching:
            raise InputError(f"{found}, but ice is incompressible; make the diagonal sum to 0")
        note(f"{found}. That part is left out, as ice is incompressible")
    steady = samples[0] - traces[0] / 3 * np.eye(3)
    return Stage(velocity_gradient=gradient if varies else steady, duration=duration)


def _entries(name: str, given: Document | list, fields: FieldMaker) -> dict[Entry, Field]:
    if isinstance(given, list):
        return {
            (i, j): fields(f"{name}[{i + 1}][{j + 1}]", given[i][j], _ENTRY)
            for i, j in np.ndindex(3, 3)
        }
    with about(name):
        if "column" in given:
            raise InputError("its file has a column for each entry, so remove `column`")
        columns = gradient_columns(Path(given["file"]))
    return {entry: fields(name, given | {"column": at}, _ENTRY) for entry, at in columns.items()}
