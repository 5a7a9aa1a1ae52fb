"""From a valid case to the parameter objects that the solvers take."""

from dataclasses import replace
from typing import Any

import numpy as np

from caffe_fem.case import schema
from caffe_fem.case.fabric import build_fabric
from caffe_fem.case.fields import FieldMaker, arguments_of
from caffe_fem.case.geometry import build_geometry, dimension
from caffe_fem.case.keys import Document
from caffe_fem.case.velocity import build_velocity
from caffe_fem.errors import InputError
from caffe_fem.parameters import boundaries
from caffe_fem.parameters.geometry import MeshFile
from caffe_fem.parameters.ice import Heat, Ice
from caffe_fem.parameters.problems import (
    ColumnProblem,
    FlowProblem,
    ParcelProblem,
    Solver,
    Stage,
    Time,
)

Problem = ParcelProblem | ColumnProblem | FlowProblem

LARGEST_STRAIN = 1e4  # of one stage
_TRACE_TOLERANCE = 2e-3  # of the strain rate's size: entries rounded to three digits

BOUNDARY_CLASSES: dict[str, Any] = {
    "free": boundaries.Free,
    "no_slip": boundaries.NoSlip,
    "slip": boundaries.Slip,
    "velocity": boundaries.Velocity,
    "outflow": boundaries.Outflow,
    "cryostatic": boundaries.Cryostatic,
    "ocean": boundaries.Ocean,
}


def build_problem(document: Document, case: str) -> Problem:
    fields = FieldMaker.for_case(document, case, _variables(document))

    def arguments(name: str) -> dict[str, Any]:
        return arguments_of(f"{name}.", document[name], schema.TABLES[name].keys, fields)

    ice, fabric = Ice(**arguments("ice")), build_fabric(document, fields)
    if document["kind"] == "parcel":
        stages = tuple(_stage(stage, n) for n, stage in enumerate(document["stage"], 1))
        return ParcelProblem(stages=stages, ice=ice, fabric=fabric)
    if document["kind"] == "column":
        return ColumnProblem(**document["column"], ice=ice, fabric=fabric)
    problem = FlowProblem(
        geometry=build_geometry(document, fields),
        boundaries={
            name: _boundary(f"boundaries.{name}", given, fields)
            for name, given in document["boundaries"].items()
        },
        ice=ice,
        fabric=fabric,
        heat=Heat(**arguments("heat")) if "heat" in document else None,
        time=Time(**arguments("time")) if "time" in document else None,
        solver=Solver(**document["solver"]),
        velocity=build_velocity(document["velocity"], fields) if "velocity" in document else None,
    )
    if isinstance(problem.geometry, MeshFile):  # only reading it tells whether there is a y
        mesh = replace(problem.geometry, keys_of_y=tuple(fields.keys_of_y))
        return replace(problem, geometry=mesh)
    return problem


def _variables(document: Document) -> tuple[str, ...]:
    if document["kind"] == "parcel":
        return ("t", "T", "d")
    names = ["z", "depth", "thickness", "T", "d"]
    if document["kind"] == "flow":
        names += ["x"] if dimension(document) == 2 else ["x", "y"]
        names += ["t"] if "time" in document else []
    return tuple(names)


def _boundary(name: str, given: Document, fields: FieldMaker) -> boundaries.Boundary:
    key = schema.BOUNDARY_TYPES[given["type"]]
    return BOUNDARY_CLASSES[given["type"]](**arguments_of(f"{name}.", given, key.keys, fields))


def _stage(given: Document, number: int) -> Stage:
    gradient, name = np.array(given["velocity_gradient"]), f"stage[{number}]"
    size, trace = float(np.abs(gradient).max()), sum(gradient.diagonal().tolist())
    if size * given["duration"] > LARGEST_STRAIN:
        raise InputError(
            f"{name}.duration: it gives a strain near {size * given['duration']:.3g}, over the "
            f"limit of {LARGEST_STRAIN:g}; check that it is in years and the gradient in 1/yr"
        )
    if abs(trace) > _TRACE_TOLERANCE * np.abs(gradient.diagonal()).max() + 1e-12 * size:
        raise InputError(
            f"{name}.velocity_gradient: its trace is {trace:.3g}, but ice is incompressible; "
            "make the diagonal sum to 0"
        )
    return Stage(velocity_gradient=gradient - trace / 3 * np.eye(3), duration=given["duration"])
