"""From a valid case to the parameter objects that the solvers take."""

from dataclasses import replace
from typing import Any

from caffe_fem.case import schema
from caffe_fem.case.fabric import build_fabric
from caffe_fem.case.fields import FieldMaker, arguments_of
from caffe_fem.case.geometry import build_geometry, dimension
from caffe_fem.case.keys import Document
from caffe_fem.case.parcel import build_stages
from caffe_fem.case.velocity import build_velocity
from caffe_fem.parameters import boundaries
from caffe_fem.parameters.geometry import MeshFile
from caffe_fem.parameters.ice import Heat, Ice
from caffe_fem.parameters.problems import (
    ColumnProblem,
    FlowProblem,
    ParcelProblem,
    Solver,
    Time,
)

Problem = ParcelProblem | ColumnProblem | FlowProblem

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
        start = document.get("time", {}).get("start", 0.0)
        return ParcelProblem(
            stages=build_stages(document, fields), start=start, ice=ice, fabric=fabric
        )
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
