"""Validate a case without solving it, and tell its size."""

from pathlib import Path
from typing import Any

import numpy as np

from caffe_fem.case.document import Overrides
from caffe_fem.case.loading import Case, as_case
from caffe_fem.messages import about, collected_notes
from caffe_fem.parallel import Comm
from caffe_fem.parameters.fields import Variables, depends_on, evaluate
from caffe_fem.parameters.problems import ColumnProblem, FlowProblem, ParcelProblem
from caffe_fem.physics import effective_strain_rate, ice_state
from caffe_fem.runs import flow
from caffe_fem.runs.launcher import solver_communicator
from caffe_fem.sphere.given_fabric import checked_a2
from caffe_fem.sphere.mesh import direction_count

# Fitted to the peaks of whole processes that draw their figures.
_LIBRARY_BYTES = {"parcel": 89e6, "column": 102e6}
_BYTES_PER_DIRECTION = {"parcel": 2.6e3, "column": 13.5e3}


def check(
    case: Case | Path | str, *, overrides: Overrides = (), comm: Comm | None = None
) -> dict[str, Any]:
    """Raise InputError if the case or its files are wrong; else return its size.

    That holds `kind`, `directions` and `memory_bytes`, and for a flow `cells` and `unknowns`.
    """
    case = as_case(case, overrides, comm)
    problem = case.problem
    with about(case.path):
        if isinstance(problem, FlowProblem):
            comm = solver_communicator(comm)
            with collected_notes(list(case.notes), shown=comm.rank == 0):
                return {"kind": case.kind, **flow.check(problem, comm)}
        with collected_notes(list(case.notes)):
            _evaluate_fields(problem)
    fabric = problem.fabric
    directions = direction_count(fabric.refinement or 4) if fabric.model == "sphere" else 0
    memory = _LIBRARY_BYTES[case.kind] + _BYTES_PER_DIRECTION[case.kind] * directions
    return {"kind": case.kind, "directions": directions, "memory_bytes": int(memory)}


def _evaluate_fields(problem: ParcelProblem | ColumnProblem) -> None:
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
