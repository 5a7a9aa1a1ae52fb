"""The coupled solver, for scripts and case files alike."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from mpi4py import MPI

from caffe_fem.case import schema
from caffe_fem.case.arguments import checked_flow, checked_value
from caffe_fem.case.document import Overrides
from caffe_fem.case.loading import Case, as_case
from caffe_fem.case.rules import MOST_STEPS
from caffe_fem.errors import InputError
from caffe_fem.flow import diagnosis, memory
from caffe_fem.flow.companions import solve_companions
from caffe_fem.flow.coupling import Coupling
from caffe_fem.flow.fabric import Fabric
from caffe_fem.flow.functions import Shown
from caffe_fem.flow.simulation import Observer, Simulation
from caffe_fem.flow.snapshot import nodal_fields, snapshot_of, with_whole_fabric
from caffe_fem.geometry.adopt import UNTAGGED, adopt_mesh
from caffe_fem.geometry.build import build_domain, note_if_thin
from caffe_fem.geometry.communication import free_dropped_solvers
from caffe_fem.geometry.domain import Domain
from caffe_fem.messages import about, collected_notes, gather_notes, note
from caffe_fem.parallel import Comm, together
from caffe_fem.parameters.boundaries import Boundary, Free
from caffe_fem.parameters.fabric import FabricModel
from caffe_fem.parameters.fields import Array, Field
from caffe_fem.parameters.ice import FlowLaw, Heat, Ice
from caffe_fem.parameters.output import Output
from caffe_fem.parameters.problems import FlowProblem, Solver, Time
from caffe_fem.results.checkpoint import write_checkpoint
from caffe_fem.results.drilling import drill, notes_on_cores
from caffe_fem.results.fields import COMPANIONS, LiveFields, write_fields
from caffe_fem.results.flow import draw_flow, flow_misfit, write_flow_results
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.snapshot import Snapshot
from caffe_fem.results.summary import Outcome
from caffe_fem.transport.carried import Carried


@dataclass(frozen=True)
class Report:
    """How one call of `Flow.solve` or `Flow.advance` went."""

    converged: bool
    iterations: int  # Picard steps
    notes: tuple[str, ...]  # what is doubtful, and what to try


class Flow:
    """Stokes flow of ice, coupled to its fabric and heat. All calls are collective.

        div S - grad p + rho g = 0,    div v = 0,    S = law(D, A, fabric)

    The mesh is 2-D (x and z) or 3-D, in metres, and its last axis points up. `boundaries` maps
    values of `facet_tags` to conditions; all other facets are free. With an `accumulation`, in
    m/yr, `advance` moves the surface and the mesh.

    `velocity`, `pressure`, `temperature` and `age` are Functions, which are updated in place, as
    are those of `fabric`.
    """

    _solves_once = False

    def __init__(
        self,
        mesh: Any,
        facet_tags: Any,
        boundaries: Mapping[int, Boundary],
        *,
        ice: Ice | None = None,
        fabric: FabricModel | None = None,
        law: FlowLaw | None = None,
        heat: Heat | None = None,
        solver: Solver | None = None,
        accumulation: Field | None = None,
    ) -> None:
        if not isinstance(boundaries, Mapping):
            raise InputError(
                "boundaries: expected a dict from tags to conditions, as {1: NoSlip()}"
            )
        domain = adopt_mesh(mesh, facet_tags, boundaries)
        with self._starting(domain.comm):
            named = {str(tag): condition for tag, condition in boundaries.items()}
            problem = FlowProblem(
                boundaries=named | ({UNTAGGED: Free()} if UNTAGGED in domain.tags else {}),
                ice=ice or Ice(),
                fabric=fabric or FabricModel(),
                heat=heat,
                solver=solver or Solver(),
                law=law,
            )
            if accumulation is not None:
                snow = checked_value("accumulation", accumulation, schema.ACCUMULATION)
                problem = replace(problem, time=Time(end=0.0, accumulation=snow))
            note_if_thin(domain)
            self._set_up(checked_flow(problem), domain, None)

    @classmethod
    def from_case(
        cls, case: Case | Path | str, overrides: Overrides = (), *, comm: Comm | None = None
    ) -> Self:
        """The flow of a case or its path, on `comm`, by default all ranks."""
        comm = MPI.COMM_WORLD if comm is None else comm
        flow = cls.__new__(cls)
        with flow._starting(comm):
            case = as_case(case, overrides, comm)
            with about(case.path):
                if not isinstance(case.problem, FlowProblem):
                    raise InputError(f'kind: is "{case.kind}", not "flow"; use caffe_fem.run')
                flow._set_up(case.problem, meshed(case.problem, comm), case)
        flow._first_notes[:] = dict.fromkeys([*case.notes, *flow._first_notes])
        return flow

    @property
    def time(self) -> float:
        """The years for which it has been advanced, plus a case's `time.start`."""
        return self._coupling.time

    def solve(self) -> Report:
        """Find the steady state, starting from the present one."""
        return self._call(None)

    def advance(self, years: float, step: float | None = None) -> Report:
        """Go on for `years`, in time steps that are automatic unless `step` is given."""
        years = checked_value("years", years, schema.DURATION)
        end = self.time + years
        span = self._coupling.problem.time or Time(end=0.0)
        step = span.step if step is None else checked_value("step", step, schema.TIME_STEP)
        if step and years > MOST_STEPS * step:
            raise InputError(f"step: it fits over the limit of {MOST_STEPS:,} times into the years")
        # Steps land on a case's output times, as they do in `run`.
        every = span.output_interval or end
        return self._call(replace(span, end=end, step=step, output_every=every))

    def core(self, at: float | tuple[float, ...]) -> dict[str, Array]:
        """The columns of a virtual core at x, or at (x, y), on every rank."""
        columns, notes = drill(LiveFields(self._solution(), self._comm, self._companions), at)
        for text in notes.values():
            note(text, self._comm)
        return columns

    def write(
        self, folder: Path | str, *, figures: bool = True, figure_format: str = "png"
    ) -> None:
        """Write the present solution, as `run` does."""
        self._solution()
        case, notes = self._case, list(dict.fromkeys([*self._first_notes, *self._last_notes]))
        with self._noting(notes), OutputFolder(folder, self._comm, figure_format) as opened:
            opened.start_run(
                "flow", case.to_toml(folder) if case else None, inputs=case.files() if case else ()
            )
            self._write_checkpoint(opened)
            outcome = self._write_results(opened, figures)
            gather_notes(notes, self._comm)
            with together(self._comm):
                summary = outcome.summary("flow", self._comm.size, self._started, notes)
                opened.write_json("summary.json", summary)

    def _carry(self, kind: type[Carried]) -> Any:
        """Let the ice carry one more thing; see `docs/architecture.md`."""
        self._coupling.carried.append(thing := kind(self._coupling.points))
        self._simulation.restart()
        return thing

    @contextmanager
    def _starting(self, comm: Comm) -> Iterator[None]:
        self._comm, self._started = comm, time.perf_counter()
        self._first_notes: list[str] = []
        self._told: list[str] = []
        with self._noting(self._first_notes):
            yield
            gather_notes(self._first_notes, self._comm)

    @contextmanager
    def _noting(self, notes: list[str]) -> Iterator[None]:
        """Keep the notes in a list, and tell those that this flow has not told before."""
        with collected_notes(notes), collected_notes(self._told, shown=self._comm.rank == 0):
            yield

    def _set_up(self, problem: FlowProblem, domain: Domain, case: Case | None) -> None:
        memory.require_room_on(problem, domain, bool(case and case.output.errors))
        self._comm, self._case = domain.comm, case
        self._coupling = Coupling(problem, domain)
        self._simulation = Simulation(self._coupling)
        self._snapshot: Snapshot | None = None
        self._companions: dict[str, Snapshot] = {}
        self._was_started = False  # from another state than that of the case
        self._output = case.output if case else Output()
        self._last_notes: list[str] = []
        with together(domain.comm):
            self._digest = case.digest() if case else ""
        self._make_functions()

    def _make_functions(self) -> None:
        points = self._coupling.points
        self.fabric = Fabric._of(self._coupling.fabric, self.time)
        self._shown = {name: Shown(points, name, None) for name in ("pressure", "temperature")}
        self._shown["age"] = Shown(points, "age")
        self.velocity = self._coupling.stokes.velocity
        self.pressure, self.temperature, self.age = (s.function for s in self._shown.values())
        self._has_begun = False
        self._show(nodal_fields(self._coupling) | self._coupling.age.outputs())

    def _show(self, fields: Mapping[str, Array]) -> None:
        for name, shown in self._shown.items():
            shown.show(fields[name])
        self._left_at = self._coupling.domain.moves, self.fabric._changes

    def _call(self, span: Time | None) -> Report:
        self._last_notes = []
        with self._noting(self._last_notes):
            self._was_started = True
            if self._take_changes() or not (span and self._simulation.history):
                self._simulation.restart()
            self._snapshot, self._has_begun, earlier = None, True, self._simulation.iterations
            snapshot = self._solve(span, Observer())
            if self._outcome.advice:
                note(f"The flow did not converge. {self._outcome.advice}")
            self.fabric._time = self.time
            self.fabric._show()
            self._show(snapshot.nodal | snapshot.pointwise)
            gather_notes(self._last_notes, self._comm)
        notes = tuple(self._comm.bcast(self._last_notes))
        return Report(self._outcome.converged, self._simulation.iterations - earlier, notes)

    def _take_changes(self) -> bool:
        """Catch up with what a script has done; tell whether that changed the state."""
        flow = self._coupling
        if "surface" in flow.state() and flow.domain.was_moved():
            raise InputError("the mesh was moved, but it follows the surface; put it back")
        self.fabric._take_changes()
        flow.reread_boundaries()
        if flow.heat and not self._has_begun:
            flow.heat.start(flow.time)
        heat = flow.heat
        edited = [
            self._shown["pressure"].take_edits("it cannot be given"),
            self._shown["temperature"].take_edits(
                (lambda values: heat.restore({"heat": values}))
                if heat
                else "give Ice(temperature=)"
            ),
            self._shown["age"].take_edits(flow.age.set),
        ]
        return any(edited) or self._left_at != (flow.domain.moves, self.fabric._changes)

    def _solve(self, span: Time | None, observer: Observer) -> Snapshot:
        simulation = self._simulation
        converged = simulation.run(span, observer)
        if self._solves_once:  # its error bars and results can then have that memory
            self._coupling.stokes.release()
        self._snapshot = snapshot_of(simulation, converged)
        self._snapshot.attributes["firn_air"] = self._output.firn_air
        advice = "" if converged else diagnosis.advice(simulation)
        details = diagnosis.details(simulation)
        self._companions = {}
        if self._output.errors and converged and not (span and self._was_started):
            with self._coupling.timed("errors"):
                self._companions, runs = solve_companions(simulation, observer.poll)
            if self._companions:
                self._snapshot.attributes["errors"] = runs
        elif self._output.errors and converged:
            note("output.errors: in time, only a run from the case's own start gets error bars.")
        if self._case:
            fields = LiveFields(self._snapshot, self._comm, self._companions)
            for text in notes_on_cores(fields, self._output.cores).values():
                note(text)
        self._outcome = Outcome(converged, simulation.iterations, {}, details, advice)
        free_dropped_solvers(self._comm)
        return self._snapshot

    def _solution(self) -> Snapshot:
        domain = self._coupling.domain
        is_stale = domain.was_moved() or self._left_at != (domain.moves, self.fabric._changes)
        if self._snapshot is None or is_stale:
            raise InputError(
                "the flow has no solution for its present mesh and fabric; call solve() or "
                "advance() first"
            )
        return self._snapshot

    def _write_checkpoint(self, folder: OutputFolder) -> None:
        arrays, attributes = self._simulation.checkpoint()
        attributes |= {"case": self._digest, "was_started": self._was_started}
        with self._coupling.timed("writing"):
            write_checkpoint(
                folder, self._comm, *self._coupling.domain.identity, arrays, attributes
            )

    def _write_results(self, folder: OutputFolder, figures: bool) -> Outcome:
        assert self._snapshot
        flow, output = self._coupling, self._output
        with flow.timed("writing"):
            for name, companion in self._companions.items():
                write_fields(folder, self._comm, companion, f"{COMPANIONS}/{name}")
            snapshot = with_whole_fabric(self._snapshot, flow)
            write_flow_results(folder, self._comm, snapshot, self._simulation.convergence)
            del snapshot
        if figures:
            with flow.timed("figures"), together(self._comm):
                if self._comm.rank == 0:
                    draw_flow(folder, output)
        details = self._outcome.details | {"memory": memory.report(flow, figures, output.errors)}
        if self._case and self._case.crs:
            details["crs"] = self._case.crs
        with together(self._comm):
            if output.measured and folder.is_writer:
                details |= flow_misfit(folder.path, output)
        return replace(self._outcome, seconds=dict(flow.seconds), details=details)


def meshed(problem: FlowProblem, comm: Comm) -> Domain:
    assert problem.geometry
    memory.require_room(problem, comm)
    return build_domain(problem.geometry, comm)
