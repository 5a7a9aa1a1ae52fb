"""How much memory a flow run needs, and whether the machine has it."""

import os
import resource
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

from caffe_fem.errors import InputError
from caffe_fem.flow.coupling import Coupling
from caffe_fem.geometry.domain import Domain
from caffe_fem.meshing.size import cell_count
from caffe_fem.parallel import Comm
from caffe_fem.parameters.geometry import Extrusion
from caffe_fem.parameters.problems import FlowProblem
from caffe_fem.sphere.given_fabric import is_mirror_symmetric
from caffe_fem.stokes.linear.memory import expected_bytes as stokes_bytes
from caffe_fem.transport.fabric.representations import flow_sphere

_POINTS = {"triangle": 3, "quadrilateral": 4, "tetrahedron": 4, "hexahedron": 8}
# Fitted to the peaks of whole processes.
_LIBRARY_BYTES = 125e6  # for each rank
_DRAWING_BYTES = 105e6  # on the first rank, which reuses what the solvers have freed
_BYTES_PER_POINT = 1500  # gradients, advection blocks and the like
_COUPLING_BYTES_PER_POINT = 1100  # smoothing and the Picard loop's history
_COPIES_STEADY, _COPIES_IN_LOOPS, _COPIES_IN_TIME = 1.5, 5.7, 4.7
# Shares of what the solvers need:
_GIVEN_FLOW = 0.1  # of the Stokes solver's
_COLUMN_INFLOW = 0.73  # of the fabric's
_COMPANIONS = 1.2  # of all; the runs behind the error bars include one on twice the cells


def expected_bytes(
    problem: FlowProblem, cell_type: str, cells: int, layers: int | None, ranks: int, errors: bool
) -> int:
    """The peak of all ranks together."""
    model, copies = problem.fabric, _COPIES_STEADY
    if isinstance(problem.geometry, Extrusion) and problem.geometry.periodic:
        copies += _COPIES_IN_LOOPS
    if problem.time:
        copies += _COPIES_IN_TIME
    if model.inflow == "column" and model.evolves:
        copies *= 1 + _COLUMN_INFLOW
    size = 15
    if model.model == "sphere":
        mirrored = cell_type in ("triangle", "quadrilateral") and is_mirror_symmetric(model.a2)
        size = flow_sphere(model, mirrored).size
    per_point = _BYTES_PER_POINT + 8 * size * copies
    if (model.model != "isotropic" and not problem.velocity) or problem.heat:
        per_point += _COUPLING_BYTES_PER_POINT
    stokes = stokes_bytes(cell_type, cells, layers, problem.solver.linear)
    solvers = stokes * (_GIVEN_FLOW if problem.velocity else 1)
    solvers += cells * _POINTS[cell_type] * per_point
    if errors:
        solvers *= 1 + _COMPANIONS
    return int(ranks * _LIBRARY_BYTES + solvers)


def expected_bytes_of(flow: Coupling, ranks: int, figures: bool, errors: bool) -> int:
    """Collective."""
    domain = flow.domain
    cells = flow.domain.comm.allreduce(domain.owned_cells)
    solving = expected_bytes(
        flow.problem, domain.cell.name, cells, domain.layer_count, ranks, errors
    )
    return max(solving, int(ranks * _LIBRARY_BYTES + figures * _DRAWING_BYTES))


def report(flow: Coupling, figures: bool, errors: bool) -> dict[str, Any]:
    """Collective."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    return {
        "peak_bytes_per_rank": flow.domain.comm.allreduce(peak, MPI.MAX),
        "peak_bytes": flow.domain.comm.allreduce(peak),
        "expected_bytes": expected_bytes_of(flow, flow.domain.comm.size, figures, errors),
    }


def require_room(problem: FlowProblem, comm: Comm) -> None:
    """Refuse, before meshing, an extrusion that cannot fit. Collective."""
    geometry = problem.geometry
    if isinstance(geometry, Extrusion) and geometry.mesh is None:
        flat = geometry.y is None and geometry.outline is None
        cell_type = "quadrilateral" if flat else "hexahedron"
        _require_room(problem, cell_type, cell_count(geometry), geometry.cells[-1], comm)


def require_room_on(problem: FlowProblem, domain: Domain, errors: bool) -> None:
    """Collective."""
    cells = domain.comm.allreduce(domain.owned_cells)
    _require_room(problem, domain.cell.name, cells, domain.layer_count, domain.comm, errors)


def _require_room(
    problem: FlowProblem,
    cell_type: str,
    cells: int,
    layers: int | None,
    comm: Comm,
    errors: bool = False,
) -> None:
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    at_hand = comm.allreduce(_node_bytes() / node.size, MPI.MIN) * comm.size
    node.Free()
    needed = expected_bytes(problem, cell_type, cells, layers, comm.size, errors)
    if needed > at_hand:
        key = "geometry.cells" if layers else "geometry.mesh" if problem.geometry else "mesh"
        finer = ", a lower fabric.refinement" if problem.fabric.model == "sphere" else ""
        finer += ", output.errors = false" * errors
        raise InputError(
            f"{key}: {cells:,} cells need about {needed / 1e9:,.1f} GB of memory, and "
            f"{at_hand / 1e9:,.1f} GB are at hand. Use fewer cells{finer} or more nodes; or set "
            "CAFFE_FEM_MEMORY to a node's memory in GB, if it is more"
        )


def _node_bytes() -> float:
    """The machine's memory, or the limit of a container or a batch job if that is less."""
    if stated := os.environ.get("CAFFE_FEM_MEMORY"):
        try:
            return float(stated) * 1e9
        except ValueError:
            raise InputError("CAFFE_FEM_MEMORY must be a number, in GB") from None
    return min(
        [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_group_limits(Path("/"))]
    )


def _group_limits(system: Path) -> Iterator[int]:
    """Of this process's control group and of those around it, in either version of them."""
    listing = system / "proc/self/cgroup"
    for line in listing.read_text().splitlines() if listing.exists() else ():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        top, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        own = Path(group.lstrip("/"))
        for file in (system / "sys/fs/cgroup" / top / each / name for each in (own, *own.parents)):
            if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdigit():
                yield int(text)
