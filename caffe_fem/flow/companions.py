"""The same flow on a coarser mesh, on a coarser sphere, and with half and twice the smoothing.

How far a core moves in these companions gives its error bars.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from caffe_fem.errors import CaffeError
from caffe_fem.flow.coupling import Coupling
from caffe_fem.flow.simulation import Observer, Simulation
from caffe_fem.flow.snapshot import snapshot_of
from caffe_fem.geometry.build import build_domain
from caffe_fem.messages import note, silenced
from caffe_fem.parameters.geometry import Extrusion, Geometry
from caffe_fem.parameters.problems import FlowProblem
from caffe_fem.results.snapshot import Snapshot

_TOLERANCE = 2e-3  # a bar needs only its first digits
_ROUGH = 0.02  # a last change of ln E that makes even those doubtful
_FEWEST_STEPS = 8
_LAYERS_OF_A_MESH_FILE = 6


@dataclass(frozen=True)
class _Variant:
    name: str
    cause: str
    problem: FlowProblem
    cure: str


class _Polling(Observer):
    def __init__(self, poll: Callable[[], None]) -> None:
        self._poll = poll

    def poll(self) -> None:
        self._poll()


def solve_companions(
    simulation: Simulation, poll: Callable[[], None]
) -> tuple[dict[str, Snapshot], dict[str, Any]]:
    """Their fields by name, and what `ErrorBars` must know of them. Collective.

    A steady companion starts from the answer in hand. One in time must cover the whole span, so
    it runs on the coarser mesh, and is compared with the first companion.
    """
    main, span = simulation.flow, simulation.span
    solver = replace(main.problem.solver, tolerance=max(main.problem.solver.tolerance, _TOLERANCE))
    if not span:
        solver = replace(solver, max_iterations=max(simulation.iterations * 2 // 3, _FEWEST_STEPS))
    snapshots: dict[str, Snapshot] = {}
    runs = {}
    for variant in _variants(main):
        problem, is_mesh = replace(variant.problem, solver=solver), variant.cause == "mesh"
        against = "mesh" if span and "mesh" in snapshots else None
        assert problem.geometry
        try:
            with silenced():
                geometry = _coarser(problem.geometry) if is_mesh or against else problem.geometry
                domain = (
                    build_domain(geometry, main.domain.comm) if span or is_mesh else main.domain
                )
                other = Simulation(Coupling(problem, domain))
                if domain is main.domain:
                    state = {k: v for k, v in main.state().items() if k != "surface"}
                    other.start_from(state, main.fabric.layout)
                converged = other.run(span, _Polling(poll))
        except CaffeError as error:
            note(f"The error bars leave out the {variant.cause}: {error}")
            continue
        if not converged and span:
            note(f"The error bars leave out the {variant.cause}, as that run did not converge.")
            continue
        if other.convergence["change"][-1] > _ROUGH:
            note(f"The error bars are rough, as the run for the {variant.cause} did not settle.")
        snapshots[variant.name] = snapshot_of(other, converged)
        runs[variant.name] = {"cause": variant.cause, "against": against, "cure": variant.cure}
    layers = main.domain.layer_count or _LAYERS_OF_A_MESH_FILE
    return snapshots, {"runs": runs, "layer": 1 / layers}


def _variants(flow: Coupling) -> Iterator[_Variant]:
    problem, geometry = flow.problem, flow.problem.geometry
    assert geometry
    if flow.domain.moves and not flow.surface:
        note("The error bars leave out the mesh, as its shape is no longer that of the case.")
    else:
        yield _Variant("mesh", "mesh", problem, f"Compare with {_finer(geometry)}.")
    if sphere := flow.fabric.representation.sphere:
        other = sphere.refinement - 1 or 2
        cure = f"Compare with fabric.refinement = {sphere.refinement + 1}."
        changed = replace(problem, fabric=replace(problem.fabric, refinement=other))
        yield _Variant("sphere", "sphere", changed, cure)
    if (length := flow.fabric.smoothing_length) and not flow.fabric.is_passive:
        cure = (
            f"A shorter ice.stress_smoothing than {length:.3g} m, on cells shorter than it, is "
            "nearer to the paper's model."
        )
        for name, factor in (("half-smoothing", 0.5), ("double-smoothing", 2.0)):
            ice = replace(problem.ice, stress_smoothing=factor * length)
            yield _Variant(name, "smoothing", replace(problem, ice=ice), cure)


def _coarser(geometry: Geometry) -> Geometry:
    if path := geometry.mesh if isinstance(geometry, Extrusion) else geometry.path:
        if path.suffix.lower() != ".geo":
            raise CaffeError("a .msh file cannot be coarsened. Compare with a finer one.")
        geometry = replace(geometry, size_factor=2 * geometry.size_factor)
    if not isinstance(geometry, Extrusion):
        return geometry
    cells = tuple(math.ceil(count / 2) for count in geometry.cells)
    return replace(geometry, cells=cells, cell_size=geometry.cell_size and 2 * geometry.cell_size)


def _finer(geometry: Geometry) -> str:
    factor = f"geometry.size_factor = {geometry.size_factor / 2:g}"
    if not isinstance(geometry, Extrusion):
        return factor
    size = f" and geometry.cell_size = {geometry.cell_size / 2:g}" if geometry.cell_size else ""
    size = f" and {factor}" if geometry.mesh else size
    return f"geometry.cells = {[2 * count for count in geometry.cells]}{size}"
