"""Validate a case without solving it, and tell what it holds."""

from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np

from caffe_fem.case.document import Overrides
from caffe_fem.case.given_fields import given_fields
from caffe_fem.case.loading import Case, as_case
from caffe_fem.inputs.crs import LONGITUDE_LATITUDE, name_of, transformed
from caffe_fem.messages import about, collected_notes
from caffe_fem.parallel import Comm, together
from caffe_fem.parameters.fields import Variables, depends_on, evaluate
from caffe_fem.parameters.problems import ColumnProblem, FlowProblem, ParcelProblem
from caffe_fem.physics import effective_strain_rate, ice_state
from caffe_fem.results.setup import Drawing, Quantity
from caffe_fem.runs.field_ranges import Region, gradient_histories, quantity_of
from caffe_fem.runs.launcher import solver_communicator
from caffe_fem.sphere.given_fabric import checked_a2
from caffe_fem.sphere.mesh import direction_count
from caffe_fem.sphere.rates import DEFAULT_REFINEMENT

# Fitted to the peaks of whole processes that draw their figures.
_LIBRARY_BYTES = {"parcel": 89e6, "column": 102e6}
_BYTES_PER_DIRECTION = {"parcel": 2.6e3, "column": 13.5e3}

_Found = tuple[dict[str, Any], list[Quantity], Drawing | None]


def check(
    case: Case | Path | str,
    *,
    overrides: Overrides = (),
    comm: Comm | None = None,
    figure: Path | str | None = None,
) -> dict[str, Any]:
    """Raise InputError if the case or its files are wrong; else return its size and its values.

    That holds `kind`, `directions`, `memory_bytes` and `fields`, and for a flow `cells`,
    `unknowns`, `extent` and `boundaries`. `figure` names a file in which to draw the set-up.
    """
    case = as_case(case, overrides, comm)
    is_flow, drawn = isinstance(case.problem, FlowProblem), figure is not None
    comm = solver_communicator(comm) if is_flow else None
    is_first = comm is None or comm.rank == 0
    with about(case.path), collected_notes(list(case.notes), shown=is_first):
        facts, quantities, drawing = _of_flow(case, comm, drawn) if comm else _of_core(case, drawn)
    with together(comm):
        if figure is not None and is_first:
            _draw(Path(figure), case, drawing, quantities)
    fields = {each.name: {"range": each.span, "unit": each.unit} for each in quantities}
    return {"kind": case.kind, **facts, "fields": fields}


def _of_flow(case: Case, comm: Comm, drawn: bool) -> _Found:
    """Build the problem and evaluate its fields. Collective."""
    from caffe_fem.flow import memory
    from caffe_fem.flow.coupling import Coupling
    from caffe_fem.flow.flow import meshed
    from caffe_fem.runs.flow_setup import FlowSetup

    problem, errors = case.problem, case.output.errors
    assert isinstance(problem, FlowProblem)
    memory.require_room_on(problem, domain := meshed(problem, comm), errors)
    flow = Coupling(problem, domain)
    flow.check_fields()
    sphere, setup = flow.fabric.representation.sphere, FlowSetup(problem, domain)
    setup.note_cores_off_the_ice(case.output.cores)
    facts = {
        "cells": comm.allreduce(flow.points.owned),
        "unknowns": flow.stokes.unknowns,
        "directions": sphere.size if sphere else 0,
        "memory_bytes": memory.expected_bytes_of(flow, ranks=1, figures=True, errors=errors),
        "extent": (extent := setup.extent()),
        "boundaries": setup.boundaries(),
    }
    if "y" in extent:
        facts["area"] = setup.area()
        if case.crs:
            middle = np.mean([extent["x"], extent["y"]], axis=1)
            degrees = transformed(middle, case.crs, LONGITUDE_LATITUDE).tolist()
            facts |= {
                "crs": name_of(case.crs),
                "centre": degrees if isfinite(sum(degrees)) else None,
            }
    quantities = [*setup.heights(drawn), *setup.quantities(given_fields(case), drawn)]
    return facts, quantities, setup.drawing(case.output.cores) if drawn else None


def _of_core(case: Case, drawn: bool) -> _Found:
    problem = case.problem
    assert not isinstance(problem, FlowProblem)
    at, fabric = _evaluate_fields(problem), problem.fabric
    refinement = fabric.refinement or DEFAULT_REFINEMENT
    directions = direction_count(refinement) if fabric.model == "sphere" else 0
    memory = _LIBRARY_BYTES[case.kind] + _BYTES_PER_DIRECTION[case.kind] * directions
    quantities = []
    for given in given_fields(case):
        is_of_time = "t" in at and not any(depends_on(given.field, name) for name in "Td")
        span = (at["t"].min(), at["t"].max()) if is_of_time else None
        quantities.append(quantity_of(given, Region(at, span=span), drawn))
    if isinstance(problem, ParcelProblem):
        quantities += gradient_histories(problem)
    return {"directions": directions, "memory_bytes": int(memory)}, quantities, None


def _draw(path: Path, case: Case, drawing: Drawing | None, quantities: list[Quantity]) -> None:
    from caffe_fem.results.figures.setup import setup_figure
    from caffe_fem.runs.stored_runs import write_figure

    write_figure(path, lambda: setup_figure(case.path.name, drawing, quantities))


def _evaluate_fields(problem: ParcelProblem | ColumnProblem) -> Variables:
    """Return the places or times at which that was done."""
    ice, fabric, along = problem.ice, problem.fabric, np.linspace(0, 1, 201)
    at: Variables
    if isinstance(problem, ColumnProblem):
        depth = problem.thickness * along
        at = {"depth": depth, "z": depth[::-1], "thickness": np.full_like(depth, problem.thickness)}
        temperature = ice_state.given_temperature(ice, at, ice_state.overburden(ice, depth))
        ice_state.isotropic_softness(ice, at, temperature)
        at = {**at, "T": temperature}
    else:
        times = problem.edges[:-1, None] + np.diff(problem.edges)[:, None] * along
        gradients = np.array([s.gradient_at(t) for s, t in zip(problem.stages, times, strict=True)])
        rates = effective_strain_rate((gradients + gradients.swapaxes(-1, -2)) / 2)
        at = {"t": times, "T": ice_state.given_temperature(ice, {"t": times}, 0.0), "d": rates}
    for field in (fabric.iota, fabric.diffusivity, fabric.migration_rate):
        # Only the run finds a column's strain rate.
        if fabric.evolves and ("d" in at or not depends_on(field, "d")):
            evaluate(field, at)
    if isinstance(fabric.a2, tuple):
        start = {name: values[:1] for name, values in at.items()} if fabric.evolves else at
        checked_a2(fabric.a2, {"t": at["t"][0, :1]} if "t" in at else start)
    return at
