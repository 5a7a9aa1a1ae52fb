"""What a finished simulation says about itself, and what to try if it did not converge."""

from typing import Any

import numpy as np
from mpi4py import MPI

from caffe_fem.flow.coupling import Coupling
from caffe_fem.flow.open_sides import note_drift
from caffe_fem.flow.simulation import Simulation
from caffe_fem.flow.site import site_details
from caffe_fem.messages import note
from caffe_fem.parameters.fields import Array, is_zero
from caffe_fem.physics.anisotropy import SMALLEST_ENHANCEMENT
from caffe_fem.transport.age import OLDEST
from caffe_fem.transport.fabric.enhancement import RESOLVED_SPREAD
from caffe_fem.transport.points import Points

_FASTEST_GLACIER = 1e5  # m/yr, well above any surge
_TOO_SHARP = 0.05  # negative mass at which a2 is off by about 0.01


def details(simulation: Simulation) -> dict[str, Any]:
    """For `summary.json`; also gives the notes on how far to trust the result. Collective."""
    flow = simulation.flow
    comm, sweeper = flow.domain.comm, flow.fabric.sweeper
    by_node = flow.stokes.velocity.x.array.reshape(-1, flow.domain.dimension)
    speed = comm.allreduce(np.linalg.norm(by_node, axis=1).max(initial=0.0), MPI.MAX)
    if speed > _FASTEST_GLACIER:
        note(
            f"The ice reaches {speed:.2g} m/yr, far faster than any glacier. Check the units, and "
            "look for a tall free cliff, a bed with too little friction, or ice out of flotation."
        )
    found: dict[str, Any] = {
        "cells": comm.allreduce(flow.points.owned),
        "unknowns": flow.stokes.unknowns,
        "change": simulation.convergence["change"][-1],
        "stress_smoothing": flow.fabric.smoothing_length,
        "counts": {
            **flow.counts,
            "sweeps": sweeper.sweeps if sweeper else 0,
            "cell_iterations": comm.allreduce(sweeper.kernel.iterations if sweeper else 0),
            "bytes_sent": comm.allreduce(flow.fabric.faces.halo.bytes_sent, MPI.MAX),
        },
    }
    if simulation.history:
        clock = simulation.history.clock
        found["time"] = {"reached": clock.time, "steps": clock.steps, "rejected": clock.rejected}
        if flow.surface:
            note_drift(flow)
    floored = flow.points.mean(
        flow.fabric.applied_log_enhancement < np.log(1.01 * SMALLEST_ENHANCEMENT)
    )
    if floored > 0.001:
        note(
            f"In {floored:.1%} of the ice, E is held at {SMALLEST_ENHANCEMENT:g}, the least that a "
            "flow run allows."
        )
    if sweeper:
        is_steady = not simulation.span or simulation.span.initial == "steady"
        found["fabric"] = _fabric_details(flow, is_steady=is_steady)
    return found | flow.stokes.details() | site_details(flow)


def sharp_share(points: Points, negative_mass: Array) -> float:
    """Of the ice whose fabric the sphere mesh does not resolve, or 0 if that is slight."""
    share = points.mean(negative_mass > _TOO_SHARP)
    return share if share > 0.02 else 0.0


def _fabric_details(flow: Coupling, is_steady: bool) -> dict[str, Any]:
    points, model, sphere = flow.points, flow.problem.fabric, flow.fabric.representation.sphere
    negative = flow.fabric.negative_mass()
    if sphere and (sharp := sharp_share(points, negative)):
        at = flow.domain.variables(points.reference)
        depth = points.mean((negative > _TOO_SHARP) * at["depth"] / at["thickness"]) / sharp
        cure = 'fabric.model = "exact"' if is_zero(model.migration_rate) else "more cells"
        note(
            f"In {sharp:.0%} of the ice, on average at {depth:.0%} of its depth, the fabric is "
            "sharper than the meshes resolve, and its eigenvalues may be off by 0.01 or more. "
            f"Compare with fabric.refinement = {sphere.refinement + 1}"
            + (f" or with {cure}." if is_zero(model.diffusivity) else " or with more cells.")
        )
    elif sphere and points.comm.allreduce(flow.fabric.outgrows_sphere, MPI.LOR):
        note(
            "Migration is strong beside the diffusivity, so the fabric can depend on the sphere "
            f"mesh without negative mass to show it. Compare with fabric.refinement = "
            f"{sphere.refinement + 1}."
        )
    spread = flow.fabric.applied_log_enhancement.std(axis=1, keepdims=True)
    flattened = points.mean(spread > 1.4 * RESOLVED_SPREAD)
    if flattened > 0.05:
        note(
            f"In {flattened:.0%} of the ice, E changes by a factor of 3 or more within one cell"
            + ", and was flattened there" * (flow.problem.ice.flow_law == "caffe")
            + ". Compare with more cells."
        )
    if flow.fabric.diffused_share > 0.005:
        strain, least = flow.fabric.old_ice
        note(
            f"In {flow.fabric.diffused_share:.0%} of the volume the ice goes round until its "
            f"strain exceeds about {strain:g}. It has no steady fabric without diffusion, "
            f"so its diffusivity was raised to as much as {least:g} * d. Give a fabric.diffusivity "
            "of your own" + ("" if sphere else ', with model = "sphere"') + ", or run in [time]."
        )
    elif is_steady and not sphere and points.mean(flow.age.values > OLDEST) > 0.02:
        note(
            "Part of the result depends on the meshes. Ice that no boundary renews has no steady "
            'fabric under grain rotation alone. Use fabric.model = "sphere" with a diffusivity, or '
            "run in [time]."
        )
    return {
        "negative_mass": points.mean(negative),
        "largest_negative_mass": points.comm.allreduce(float(np.max(negative, initial=0)), MPI.MAX),
        "flattened_share": flattened,
        "directions": sphere.size if sphere else 0,
    }


def advice(simulation: Simulation) -> str:
    flow, changes = simulation.flow, simulation.convergence["change"]
    problem = flow.problem
    if flow.unsettled == "velocity":
        return (
            "The velocity did not converge. Check the boundaries and the rate factor, or try more "
            'cells or solver.linear = "direct".'
        )
    if flow.unsettled == "surface":
        return (
            'time.initial = "steady": the surface found no steady shape under the first '
            'accumulation. Let the sides carry off what falls, as type = "outflow" without a flux '
            'does; or hold the surface, with type = "slip" and the snow as its inflow.'
        )
    if simulation.history and simulation.history.clock.steps:
        stop = f"No time step beyond {simulation.history.clock.time:g} years converged."
        step = "a smaller time.step, " if simulation.span and simulation.span.step else ""
        return f"{stop} Try {step}a larger ice.stress_smoothing or solver.max_iterations."
    if len(changes) < 20 or min(changes[-10:]) < 0.5 * min(changes[-20:-10]):
        return "Raise solver.max_iterations, or run it again with --resume."
    cures = [f"a larger ice.stress_smoothing (it is {flow.fabric.smoothing_length:.3g} m)"]
    if problem.fabric.evolves:
        cures.append("more fabric.diffusivity")
    if problem.ice.enhancement_min < 0.1:
        cures.append("a larger ice.enhancement_min")
    what = "fabric of ice that goes round and round" if flow.unsettled else "iteration"
    return (
        f"The {what} stalled at a change of {min(changes[-10:]):.1e}. Try {', '.join(cures)}, or "
        "more cells. There may also be no steady state: a run with [time] will show."
    )
