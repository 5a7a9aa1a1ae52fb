"""What a finished simulation says about itself, and what to try if it did not converge."""

from typing import Any

import numpy as np
from mpi4py import MPI

from caffe_fem.flow.coupling import CoupledFlow
from caffe_fem.flow.simulation import Simulation
from caffe_fem.messages import note
from caffe_fem.parameters.fields import is_zero
from caffe_fem.transport.age import OLDEST
from caffe_fem.transport.fabric.distributions import LEAST_DIFFUSIVITY, OLD_STRAIN
from caffe_fem.transport.fabric.gradients import RESOLVED_SPREAD, SMALLEST_ENHANCEMENT

_TOO_SHARP = 0.05  # negative mass at which a2 is off by about 0.01
_TRAPPED = (
    "Ice that no boundary renews has no steady fabric under grain rotation alone. Use "
    'fabric.model = "sphere" with a diffusivity, or run in [time].'
)


def details(simulation: Simulation) -> dict[str, Any]:
    """For `summary.json`; also gives the notes on how far to trust the fabric. Collective."""
    flow = simulation.flow
    comm, sweeper = flow.comm, flow.fabric.sweeper
    found: dict[str, Any] = {
        "cells": comm.allreduce(flow.points.owned),
        "unknowns": flow.stokes.unknowns,
        "change": simulation.convergence["change"][-1],
        "stress_smoothing": flow.smoothing_length,
        "counts": {
            **flow.counts,
            "sweeps": sweeper.sweeps if sweeper else 0,
            "cell_iterations": comm.allreduce(sweeper.kernel.iterations if sweeper else 0),
            "bytes_sent": comm.allreduce(flow.points.halo.bytes_sent, MPI.MAX),
        },
    }
    if simulation.evolution:
        clock = simulation.evolution.clock
        found["time"] = {"reached": clock.time, "steps": clock.steps, "rejected": clock.rejected}
    floored = flow.points.mean(flow.applied_log_enhancement < np.log(1.01 * SMALLEST_ENHANCEMENT))
    if floored > 0.001:
        note(
            f"In {floored:.1%} of the ice, E is held at {SMALLEST_ENHANCEMENT:g}, the least that a "
            "flow run allows."
        )
    if sweeper:
        found["fabric"] = _fabric_details(flow)
    return found


def _fabric_details(flow: CoupledFlow) -> dict[str, Any]:
    points, model, sphere = flow.points, flow.problem.fabric, flow.fabric.representation.sphere
    negative = flow.fabric.negative_mass()
    sharp = points.mean(negative > _TOO_SHARP)
    if sphere and sharp > 0.02:
        at = flow.domain.variables(points.reference)
        depth = points.mean((negative > _TOO_SHARP) * at["depth"] / at["thickness"]) / sharp
        cure = 'fabric.model = "exact"' if is_zero(model.migration_rate) else "more cells"
        note(
            f"In {sharp:.0%} of the ice, on average at {depth:.0%} of its depth, the fabric is "
            "sharper than the meshes resolve, and its eigenvalues may be off by 0.01 or more. "
            f"Compare with fabric.refinement = {sphere.refinement + 1}"
            + (f" or with {cure}." if is_zero(model.diffusivity) else " or with more cells.")
        )
    elif sphere and flow.comm.allreduce(flow.fabric.outgrows_sphere, MPI.LOR):
        note(
            "Migration is strong beside the diffusivity, so the fabric can depend on the sphere "
            f"mesh without negative mass to show it. Compare with fabric.refinement = "
            f"{sphere.refinement + 1}."
        )
    spread = flow.applied_log_enhancement.std(axis=1, keepdims=True)
    flattened = points.mean(spread > 1.4 * RESOLVED_SPREAD)
    if flattened > 0.05:
        note(
            f"In {flattened:.0%} of the ice, E changes by a factor of 3 or more within one cell, "
            "and was flattened there. Compare with more cells."
        )
    if sphere and flow.fabric.diffused_share > 0.005:
        least = LEAST_DIFFUSIVITY * 4.0 ** (3 - sphere.refinement)
        note(
            f"In {flow.fabric.diffused_share:.0%} of the volume the ice goes round until its "
            f"strain exceeds about {OLD_STRAIN:g}. It has no steady fabric without diffusion, "
            f"so its diffusivity was raised to as much as {least:g} * d. Give a fabric.diffusivity "
            "of your own, or run in [time]."
        )
    elif _lacks_steady_state(flow):
        note(f"Part of the result depends on the meshes. {_TRAPPED}")
    return {
        "negative_mass": points.mean(negative),
        "largest_negative_mass": flow.comm.allreduce(float(np.max(negative, initial=0)), MPI.MAX),
        "flattened_share": flattened,
        "directions": sphere.size if sphere else 0,
    }


def _lacks_steady_state(flow: CoupledFlow) -> bool:
    """Collective."""
    model = flow.problem.fabric
    if flow.problem.time or model.model != "exact":
        return False
    return flow.points.mean(flow.age > OLDEST) > 0.02


def advice(simulation: Simulation) -> str:
    flow, changes = simulation.flow, simulation.convergence["change"]
    problem = flow.problem
    if flow.unsettled == "velocity":
        return (
            "The velocity did not converge. Check the boundaries and the rate factor, or try more "
            'cells or solver.linear = "direct".'
        )
    if simulation.evolution and simulation.evolution.clock.steps:
        stop = f"No time step beyond {simulation.evolution.clock.time:g} years converged."
        step = "a smaller time.step, " if problem.time and problem.time.step else ""
        return f"{stop} Try {step}a larger ice.stress_smoothing or solver.max_iterations."
    if problem.fabric.model == "exact" and flow.domain.periodic and not problem.time:
        return _TRAPPED
    if len(changes) < 20 or min(changes[-10:]) < 0.5 * min(changes[-20:-10]):
        return "Raise solver.max_iterations, or run it again with --resume."
    cures = [f"a larger ice.stress_smoothing (it is {flow.smoothing_length:.3g} m)"]
    if problem.fabric.evolves:
        cures.append("more fabric.diffusivity")
    if problem.ice.enhancement_min < 0.1:
        cures.append("a larger ice.enhancement_min")
    what = "fabric of ice that goes round and round" if flow.unsettled else "iteration"
    return (
        f"The {what} stalled at a change of {min(changes[-10:]):.1e}. Try {', '.join(cures)}, or "
        "more cells. There may also be no steady state: a run with [time] will show."
    )
