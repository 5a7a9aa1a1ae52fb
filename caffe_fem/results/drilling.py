"""A virtual core as a user gets it: with its error bars, and with notes on what is doubtful."""

from collections.abc import Iterator, Sequence

import numpy as np

from caffe_fem.parameters.fields import Array
from caffe_fem.results.core import NoIceError, as_drilled, core_columns, describe
from caffe_fem.results.error_bars import ErrorBars
from caffe_fem.results.fields import Fields
from caffe_fem.results.tables import A2_COLUMNS

# Jumps of an entry of a2 from cell to cell: where doubt begins, and what makes it plain.
_DOUBTFUL_JUMP, _UNRESOLVED_JUMP = 0.015, 0.04
_LOWEST = 0.95  # of the depth; no mesh resolves the very bed


def drill(
    fields: Fields, at: float | Sequence[float], trace: bool = True
) -> tuple[dict[str, Array], dict[str, str]]:
    """The columns of a vertical core at x or (x, y), and its notes by kind."""
    plain = core_columns(fields, at, trace=trace)
    core = as_drilled(fields, plain)
    doubts = dict(_doubts(fields, core))
    if "errors" in fields.attributes:
        bars = ErrorBars(fields, at, plain, trace)
        core |= bars.columns()
        doubts["errors"] = bars.verdict()
    if doubt := doubt_about_state(fields):
        doubts["converged"] = doubt
    where = f"In the core at {describe(np.atleast_1d(at))}"
    return core, {kind: f"{where}, {text}" for kind, text in doubts.items()}


def doubt_about_state(fields: Fields) -> str:
    """Why the fields are not the run's answer, if they are not."""
    if not fields.attributes.get("interrupted"):
        return (
            ""
            if fields.converged
            else "the numbers are not a solution, as the flow did not converge."
        )
    if not fields.converged:
        reached = "the numbers are not a solution, as the run was interrupted before it converged"
    elif fields.time is None:
        reached = "there are no error bars, as the run was interrupted before it had them"
    else:
        reached = f"the numbers are those at {fields.time:.6g} years, where the run was interrupted"
    return f"{reached}. Finish it with `run --resume`."


def notes_on_cores(fields: Fields, places: Sequence[Sequence[float]]) -> dict[str, str]:
    """The first of each kind, among cores at these places or else in the middle."""
    notes: dict[str, str] = {}
    for place in places or [fields.extent[:, :-1].mean(axis=0).tolist()]:
        try:
            if len(place) == fields.dimension - 1:
                notes = drill(fields, place, trace=False)[1] | notes
        except NoIceError:  # the figures say so
            continue
    notes.pop("converged", None)
    return notes


def _doubts(fields: Fields, core: dict[str, Array]) -> Iterator[tuple[str, str]]:
    depth = core["depth"]
    if fields.attributes.get("inflow") == "given" and (rows := core["from_side"] > 0.5).sum() > 1:
        yield (
            "side",
            f"the ice from {depth[rows][0]:.0f} to {depth[rows][-1]:.0f} m deep entered through a "
            "side (see the column from_side), so its age and fabric only count from there. "
            'Lengthen the mesh upstream, or set fabric.inflow = "column".',
        )
    if fields.attributes.get("model") in ("sphere", "exact") and "errors" not in fields.attributes:
        a2 = np.array([core[name][depth < _LOWEST * depth[-1]] for name in A2_COLUMNS])
        jumps = abs(np.diff(a2, 2)).max(axis=0)
        if jumps.max(initial=0) > _UNRESOLVED_JUMP:
            yield (
                "unresolved",
                f"from {depth[(jumps > _DOUBTFUL_JUMP).argmax()]:.0f} m down the fabric changes "
                "too fast for the cells, and its eigenvalues may be off by 0.1 or more. Use more "
                "layers, and set output.errors = true to see what is left.",
            )
