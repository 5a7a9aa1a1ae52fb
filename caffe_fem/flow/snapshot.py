"""The flow's fields as plain arrays, for cores and for writing."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from caffe_fem import physics
from caffe_fem.flow.coupling import Coupling
from caffe_fem.flow.simulation import Simulation
from caffe_fem.parameters.fields import Array
from caffe_fem.physics.ice_state import in_situ_temperature, overburden
from caffe_fem.results.snapshot import BED, OPEN, SIDE, SOLID, Snapshot
from caffe_fem.transport.heat import temperature_at


def nodal_fields(flow: Coupling) -> dict[str, Array]:
    """Collective."""
    domain, points, ice = flow.domain, flow.points, flow.problem.ice
    nodes = domain.cell.nodes
    at = domain.variables(nodes, flow.time)
    weight = overburden(ice, at["depth"], domain.tilt)
    if flow.heat:
        temperature = flow.heat.at(nodes)
    else:
        temperature = temperature_at(domain, ice, nodes, flow.time)
        if not ice.temperature_is_homologous:
            temperature = in_situ_temperature(temperature, weight)
    return {
        "velocity": points.values(flow.stokes.velocity, nodes),
        "pressure": points.values(flow.stokes.pressure, nodes)[..., 0] + weight,
        "depth": at["depth"],
        "thickness": at["thickness"],
        "temperature": temperature,
    }


def snapshot_of(simulation: Simulation, converged: bool) -> Snapshot:
    """Collective."""
    flow, problem = simulation.flow, simulation.flow.problem
    domain, owned, nodes = flow.domain, flow.points.owned, flow.domain.cell.nodes
    motion, age = flow.motion(), flow.age
    age.oldest = simulation.oldest
    age.rescale(motion)
    pointwise = {"stress": physics.effective_strain_rate(motion.stress)}
    for thing in flow.carried:
        pointwise |= thing.outputs()
    nodal = nodal_fields(flow) | {"boundary": _boundary_marks(flow)}
    nodal["youth"] = flow.stokes.continuous(age.youth_at_nodes(age.scale))
    if age.column:
        nodal["youth_at_sides"] = age.column.youth_at_nodes(age.scale)
    if flow.melt:
        nodal["melt_rate"] = flow.melt.at_nodes()
    dofs = flow.stokes.velocity.function_space.dofmap
    return Snapshot(
        cell_type=domain.cell.name,
        time=flow.time if simulation.span else None,
        cell_ids=domain.cell_ids[:owned],
        node_reference=nodes,
        point_reference=flow.points.reference,
        coordinates=domain.nodes[:owned],
        on_surface=domain.surface_nodes(nodes)[:owned],
        node_ids=dofs.index_map.local_to_global(dofs.list[:owned].ravel()).reshape(-1, len(nodes)),
        nodal=nodal,
        pointwise=pointwise,
        attributes={
            **flow.fabric.layout,
            "enhancement_min": flow.fabric.limits[1],
            "enhancement_max": flow.fabric.limits[0],
            "tilt": domain.tilt,
            "periodic": list(domain.periodic),
            "converged": converged,
            "heat": flow.heat is not None,
            "age_scale": age.scale,
            "oldest": simulation.oldest,
            "inflow": problem.fabric.inflow,
            "tolerance": problem.solver.tolerance,
        },
    )


def _boundary_marks(flow: Coupling) -> NDArray:
    domain, terms = flow.domain, flow.stokes.terms
    solid, owned = terms.solid(), slice(domain.owned_cells)
    is_open = (domain.cell_facet_tags[owned] > 0) & ~solid & ~terms.sealed(flow.time)
    kinds = {BED: domain.bottom[owned], SIDE: domain.side_facets, OPEN: is_open, SOLID: solid}
    on_facets = domain.cell.on_facets(domain.cell.nodes)
    return np.sum([bit * (facets @ on_facets) for bit, facets in kinds.items()], 0, np.uint8)


def with_whole_fabric(snapshot: Snapshot, flow: Coupling) -> Snapshot:
    """Add what pole figures need, which is too large to keep twice."""
    stored = flow.fabric.representation.for_results(flow.fabric.by_point())
    stored = {name: values.astype(np.float32, order="C") for name, values in stored.items()}
    return replace(snapshot, pointwise=snapshot.pointwise | stored)
