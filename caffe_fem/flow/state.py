"""A flow's state as arrays by owned cell, which do not depend on the number of ranks."""

from typing import Any

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.flow.coupling import CoupledFlow
from caffe_fem.messages import note
from caffe_fem.parameters.fields import Array
from caffe_fem.transport.age import OLDEST

State = dict[str, Array]


def state_of(flow: CoupledFlow, copy: bool = True) -> State:
    owned = flow.points.owned
    state = {
        "stokes": flow.stokes.state(),
        "log_enhancement": flow.log_enhancement[:owned],
        "age": np.minimum(flow.age, 2 * OLDEST),
    }
    if flow.problem.fabric.evolves:
        state["fabric"] = np.array(flow.fabric.values[:owned], copy=copy)
    if flow.heat:
        state["heat"] = flow.heat.state()
    if flow.surface_state is not None:
        state["surface"] = flow.surface_state
    return state


def restore(flow: CoupledFlow, state: State) -> None:
    """Take over what the state holds and the flow has a use for. Collective."""
    halo = flow.points.halo
    if "surface" in state:
        flow.move_surface(state["surface"])
    flow.stokes.restore(state["stokes"])
    flow.age = state["age"]
    if flow.problem.fabric.model != "isotropic":
        flow.log_enhancement = halo.extended(state["log_enhancement"])
    if flow.problem.fabric.evolves and "fabric" in state:
        flow.fabric.values[: flow.points.owned] = state["fabric"]
        halo.fill(flow.fabric.values)
        flow.fabric.is_guess = True
    else:  # a given fabric may depend on the time, and on the depth below a moved surface
        flow.fabric.reset(flow.domain.variables(flow.points.reference, flow.time))
    if flow.heat and "heat" in state:
        flow.heat.restore(state["heat"])
        flow.read_temperature(flow.heat)


def fabric_layout(flow: CoupledFlow) -> dict[str, Any]:
    """What the rows of a stored fabric mean."""
    sphere = flow.fabric.representation.sphere
    return {
        "model": flow.problem.fabric.model,
        "refinement": sphere.refinement if sphere else None,
        "mirrored": sphere.mirrored if sphere else False,
    }


def start_from(flow: CoupledFlow, state: State, layout: dict[str, Any]) -> None:
    """Begin with another run's state, though its parameters may differ. Collective."""
    ours = fabric_layout(flow)
    if flow.problem.fabric.evolves and not ("fabric" in state and layout == ours):
        if flow.problem.time and "fabric" in state:
            raise InputError(
                f"--start-from: that run's fabric is stored as {_described(layout)}, but this "
                f"case needs {_described(ours)}. Give both the same fabric.model and "
                "fabric.refinement"
            )
        state = {name: values for name, values in state.items() if name != "fabric"}
        note("The run to start from has another kind of fabric, so this one starts from fabric.a2.")
    restore(flow, state)


def _described(layout: dict[str, Any]) -> str:
    text = f'model "{layout["model"]}"'
    if layout["refinement"] is not None:
        text += f" with refinement {layout['refinement']}"
    return text + (", symmetric in y" if layout["mirrored"] else "")
