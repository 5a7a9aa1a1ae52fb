"""Starts a large steady run from its answer on half the cells each way, which is far cheaper."""

import gc
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from caffe_fem.errors import CaffeError
from caffe_fem.flow import picard
from caffe_fem.flow.coupling import Coupling
from caffe_fem.geometry.build import build_domain
from caffe_fem.geometry.communication import free_dropped_solvers
from caffe_fem.meshing.size import scaled_geometry
from caffe_fem.messages import silenced
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.geometry import Extrusion, Geometry
from caffe_fem.results.exchange import looked_up
from caffe_fem.stokes.quadrature import batches
from caffe_fem.transport.carried import State

_FEWEST_CELLS, _FEWEST_EACH_WAY = 2000, 4
_TOLERANCES = {2: 3e-4, 3: 1e-2}  # by dimension, as measured; 3-D meshes differ more
_MOST_STEPS = 40
_EXPECTED_CHANGE = 0.03  # a coarser run that ends on a larger one is of no use


def start_from_coarser(flow: Coupling, poll: Callable[[], None]) -> float:
    """Return the change that the first Picard step should then make: 1 if nothing was done."""
    geometry = flow.problem.geometry
    if not (isinstance(geometry, Extrusion) and _is_worthwhile(flow, geometry)):
        return 1.0
    coarser = scaled_geometry(geometry, 0.5)
    with flow.timed("coarser_meshes"), silenced():
        try:
            state = _solved(flow, coarser, poll)
        except CaffeError:  # the run itself will meet whatever is wrong with the case
            state = None
        gc.collect()  # before this run needs the memory
        free_dropped_solvers(flow.domain.comm)
        if state is None:
            return 1.0
        flow.restore(state)
    return _EXPECTED_CHANGE


def _is_worthwhile(flow: Coupling, geometry: Extrusion) -> bool:
    """Only on a rectangle do the cells' numbers tell which coarser cell holds each."""
    problem, cells = flow.problem, geometry.cells
    is_rectangle = geometry.outline is None and geometry.mesh is None and not geometry.periodic
    is_large = math.prod(cells) >= _FEWEST_CELLS and min(cells) >= _FEWEST_EACH_WAY
    # Only E is handed on, so a law that reads more of the fabric would gain nothing.
    is_coupled = problem.fabric.evolves and not (problem.velocity or flow.fabric.feeds_moments)
    has_begun = flow.domain.comm.allreduce(flow.stokes.velocity.x.array.any()) or flow.domain.moves
    return is_rectangle and is_large and is_coupled and not has_begun


def _solved(flow: Coupling, geometry: Geometry, poll: Callable[[], None]) -> State | None:
    """The state of `flow` that the solution on this geometry gives, if it is of use."""
    tolerance = max(flow.problem.solver.tolerance, _TOLERANCES[flow.points.dimension])
    solver = replace(flow.problem.solver, tolerance=tolerance)
    problem = replace(flow.problem, geometry=geometry, solver=solver)
    coarse = Coupling(problem, build_domain(geometry, flow.domain.comm))
    expected = start_from_coarser(coarse, poll)
    changes: list[float] = []
    steps = min(solver.max_iterations, _MOST_STEPS)
    picard.iterate(coarse, changes.append, poll, steps, expected_change=expected)
    return _refined(coarse, flow) if changes[-1] < _EXPECTED_CHANGE else None


def _refined(coarse: Coupling, fine: Coupling) -> State:
    """The velocity, pressure, E and temperature. One sweep then gives the fabric."""
    assert isinstance(fine.problem.geometry, Extrusion)
    assert isinstance(coarse.problem.geometry, Extrusion)
    counts, fewer = fine.problem.geometry.cells, coarse.problem.geometry.cells
    cell, ratios = fine.domain.cell, np.divide(fewer, counts)
    corners = np.column_stack(np.unravel_index(fine.domain.identity[1], counts)) * ratios
    parents = (corners + ratios / 2).astype(int)
    wanted = np.ravel_multi_index(tuple(parents.T), fewer)

    def refined(values: Array, places: Array, basis: Callable[[Array], Array]) -> Array:
        """Both have a row for each cell, which goes through the places, component by component."""
        rows = looked_up(fine.domain.comm, coarse.domain.identity[1], values, wanted)
        for cells in batches(len(rows), len(places)):
            within = (corners - parents)[cells, None] + places * ratios
            table = basis(within.reshape(-1, len(counts))).reshape(len(within), len(places), -1)
            found = table @ rows[cells].reshape(len(within), len(places), -1)
            rows[cells] = found.reshape(len(within), -1)
        return rows

    state, points = coarse.state(), fine.points
    velocity, pressure = np.hsplit(state["stokes"], [-len(cell.vertices)])
    velocity = refined(velocity, cell.nodes, cell.shapes)
    pressure = refined(pressure, cell.vertices, lambda at: cell.shapes(at, degree=1))
    softness = refined(state["log_enhancement"], points.reference, lambda at: points.basis(at)[0])
    found = {"stokes": np.hstack([velocity, pressure]), "log_enhancement": softness}
    return found | ({"heat": refined(state["heat"], cell.nodes, cell.shapes)} if fine.heat else {})
