"""The same flow on other meshes, on a finer sphere, and with half and twice the smoothing.

How far a core moves in these companions gives its error bars.
"""

from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, replace
from typing import Any

from caffe_fem.errors import CaffeError
from caffe_fem.flow.coupling import Coupling
from caffe_fem.flow.simulation import Observer, Simulation
from caffe_fem.flow.snapshot import snapshot_of
from caffe_fem.geometry.build import build_domain
from caffe_fem.meshing.size import scaled_geometry
from caffe_fem.messages import note, silenced
from caffe_fem.parameters.geometry import Extrusion, Geometry
from caffe_fem.parameters.problems import FlowProblem
from caffe_fem.results.snapshot import Snapshot

# A bar needs only its first digits, and the smoothing's part is not scaled up as the others are.
_TOLERANCES = {"mesh": 3e-3, "sphere": 3e-3, "smoothing": 1e-2}
_FINER = {2: 1.4, 3: 1.22}  # by dimension: just under twice the cells in all
_ROUGH = 0.02  # a last change of ln E that makes even those doubtful
_FEWEST_STEPS = 8
_LAYERS_OF_A_MESH_FILE = 6
_COARSER = "coarser-mesh"


@dataclass(frozen=True)
class _Variant:
    """`factor` times its distance from the run `against` estimates an error. None is the main run.

    It has a mesh of its own if `scale`, the ratio of its cells each way to that run's, is not 1.
    """

    name: str
    cause: str
    problem: FlowProblem
    cure: str
    factor: float = 1.0
    scale: float = 1.0
    against: str | None = None


class _Polling(Observer):
    def __init__(self, poll: Callable[[], None]) -> None:
        self._poll = poll

    def poll(self) -> None:
        self._poll()


def solve_companions(
    simulation: Simulation, poll: Callable[[], None]
) -> tuple[dict[str, Snapshot], dict[str, Any]]:
    """Their fields by name, and what `ErrorBars` must know of them. Collective."""
    main = simulation.flow
    bases: dict[str | None, Coupling] = {None: main}
    snapshots: dict[str, Snapshot] = {}
    runs: dict[str, dict[str, Any]] = {}
    failures: dict[str, str] = {}
    for variant in _variants(simulation, bases):
        try:
            with silenced():
                other, converged = _solve(variant, bases[variant.against], simulation, poll)
        except CaffeError as error:
            failures.setdefault(variant.cause, str(error))
            continue
        if not other.span and other.convergence["change"][-1] > _ROUGH:
            note(f"The error bars are rough, as the run for the {variant.cause} did not settle.")
        if variant.name == _COARSER:
            bases[_COARSER] = other.flow
        snapshots[variant.name] = snapshot_of(other, converged)
        runs[variant.name] = {
            key: getattr(variant, key) for key in ("cause", "against", "factor", "cure")
        }
        del other  # before the next one takes its memory
    for cause, reason in failures.items():
        is_partial = any(run["cause"] == cause for run in runs.values())
        verb = "may understate" if is_partial else "leave out"
        note(f"The error bars {verb} the {cause}: {reason}")
    layers = main.domain.layer_count or _LAYERS_OF_A_MESH_FILE
    return snapshots, {"runs": runs, "layer": 1 / layers}


def _solve(
    variant: _Variant, base: Coupling, main: Simulation, poll: Callable[[], None]
) -> tuple[Simulation, bool]:
    """A steady companion on the mesh of `base` starts from its answer."""
    problem, span, domain = variant.problem, main.span, base.domain
    tolerance = max(problem.solver.tolerance, _TOLERANCES[variant.cause])
    solver = replace(problem.solver, tolerance=tolerance)
    if not span:
        solver = replace(solver, max_iterations=max(main.iterations * 2 // 3, _FEWEST_STEPS))
    assert base.problem.geometry
    geometry = scaled_geometry(base.problem.geometry, variant.scale)
    problem = replace(problem, solver=solver, geometry=geometry)
    if span or variant.scale != 1:
        domain = build_domain(geometry, domain.comm)
    other = Simulation(Coupling(problem, domain))
    if domain is base.domain:
        state = {name: values for name, values in base.state().items() if name != "surface"}
        other.start_from(state, base.fabric.layout)
    converged = other.run(span, _Polling(poll))
    other.flow.stokes.release()
    if span and not converged:
        raise CaffeError("that run did not converge.")
    return other, converged


def _variants(simulation: Simulation, solved: Container[str | None]) -> Iterator[_Variant]:
    """Where the coarser mesh is `solved` by then, costly companions use it in the run's place."""
    flow = simulation.flow
    problem, geometry = flow.problem, flow.problem.geometry
    assert geometry
    if flow.domain.moves and not flow.surface:
        note("The error bars leave out the mesh, as its shape is no longer that of the case.")
    else:
        cure = f"Compare with {_finer(geometry)}."
        for name, scale in (("finer-mesh", _FINER[flow.points.dimension]), (_COARSER, 0.5)):
            yield _Variant(name, "mesh", problem, cure, _richardson(scale), scale)
    cheaper = _COARSER if _COARSER in solved else None
    if sphere := flow.fabric.representation.sphere:
        step = 1 if cheaper or sphere.refinement == 1 else -1
        cure = f"Compare with fabric.refinement = {sphere.refinement + 1}."
        fabric = replace(problem.fabric, refinement=sphere.refinement + step)
        changed, factor = replace(problem, fabric=fabric), _richardson(2.0**step)
        yield _Variant("sphere", "sphere", changed, cure, factor, against=cheaper)
    if (length := flow.fabric.smoothing_length) and not flow.fabric.is_passive:
        cure = (
            f"A shorter ice.stress_smoothing than {length:.3g} m, on cells shorter than it, is "
            "nearer to the paper's model."
        )
        against = cheaper if simulation.span else None
        for name, factor in (("half-smoothing", 0.5), ("double-smoothing", 2.0)):
            ice = replace(problem.ice, stress_smoothing=factor * length)
            yield _Variant(name, "smoothing", replace(problem, ice=ice), cure, against=against)


def _richardson(scale: float) -> float:
    """A second-order error, over its change on a mesh that is `scale` times as fine."""
    return 1 / abs(1 - scale**-2)


def _finer(geometry: Geometry) -> str:
    settings = []
    if isinstance(geometry, Extrusion):
        settings.append(f"geometry.cells = {[2 * count for count in geometry.cells]}")
        if geometry.cell_size:
            settings.append(f"geometry.cell_size = {geometry.cell_size / 2:g}")
    if not isinstance(geometry, Extrusion) or geometry.mesh:
        settings.append(f"geometry.size_factor = {geometry.size_factor / 2:g}")
    return " and ".join(settings)
