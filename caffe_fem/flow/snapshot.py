"""The flow's fields as plain arrays, for writing."""

import numpy as np

from caffe_fem import physics
from caffe_fem.flow.coupling import CoupledFlow
from caffe_fem.flow.state import fabric_layout
from caffe_fem.physics.ice_state import in_situ_temperature
from caffe_fem.results.snapshot import Snapshot
from caffe_fem.sphere import moments
from caffe_fem.transport.age import reported_age
from caffe_fem.transport.fabric.gradients import symmetric


def snapshot_of(flow: CoupledFlow, converged: bool, whole_fabric: bool = True) -> Snapshot:
    """Collective."""
    domain, points, stokes, problem = flow.domain, flow.points, flow.stokes, flow.problem
    nodes, owned = domain.cell.nodes, points.owned
    at = domain.variables(nodes, flow.time)
    overburden = flow.overburden(at["depth"])
    if flow.heat:
        temperature = flow.heat.at(nodes)
    else:
        temperature = flow.given_temperature(nodes)
        if not problem.ice.temperature_is_homologous:
            temperature = in_situ_temperature(temperature, overburden)
    nodal = {
        "velocity": points.values(stokes.velocity, nodes),
        "pressure": points.values(stokes.pressure, nodes)[..., 0] + overburden,
        "depth": at["depth"],
        "thickness": at["thickness"],
        "temperature": temperature,
    }
    gradient = flow.driving.gradient(stokes.velocity)
    rate = physics.effective_strain_rate(symmetric(gradient))
    age = flow.age
    if problem.time:  # it overshoots where the new ice meets the old
        age = points.bounded(age, 0.0, flow.oldest_at_start + flow.time)
    pointwise = {
        "a2": _realisable_a2(flow),
        "deformability": flow.deformability,
        "log_enhancement": flow.applied_log_enhancement,
        "stress": 2 * flow.viscosity(gradient) * rate,
        "age": reported_age(age),
    }
    if whole_fabric:
        values = flow.fabric.values[:owned].swapaxes(1, 2)
        for name, stored in flow.fabric.representation.for_results(values).items():
            pointwise[name] = stored.astype(np.float32, order="C")
    dofs = stokes.velocity.function_space.dofmap
    node_ids = dofs.index_map.local_to_global(dofs.list[:owned].ravel())
    return Snapshot(
        cell_type=domain.cell.name,
        time=flow.time if problem.time else None,
        cell_ids=domain.cell_ids[:owned],
        node_reference=nodes,
        point_reference=points.reference,
        coordinates=domain.nodes[:owned].copy(),
        on_surface=domain.surface_nodes(nodes)[:owned],
        node_ids=node_ids.reshape(owned, len(nodes)),
        nodal={name: values[:owned] for name, values in nodal.items()},
        pointwise={name: values[:owned] for name, values in pointwise.items()},
        attributes={
            **fabric_layout(flow),
            "enhancement_min": problem.ice.enhancement_min,
            "enhancement_max": problem.ice.enhancement_max,
            "tilt": domain.tilt,
            "periodic": list(domain.periodic),
            "converged": converged,
            "heat": flow.heat is not None,
            "tolerance": problem.solver.tolerance,
        },
    )


def _realisable_a2(flow: CoupledFlow) -> np.ndarray:
    fabric = flow.fabric.moments()
    if flow.fabric.representation.sphere:
        fabric = moments.realisable(fabric)
    return moments.pack(moments.a2_of(fabric))
