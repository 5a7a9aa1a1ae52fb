"""From a valid case to the parameter objects that the solvers take."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from caffe_fem.case import rules, schema
from caffe_fem.case.fields import FieldMaker
from caffe_fem.case.keys import Key
from caffe_fem.case.validation import Document
from caffe_fem.errors import InputError
from caffe_fem.inputs.fabrics import read_fabric
from caffe_fem.inputs.outlines import read_outline
from caffe_fem.inputs.text import require_file
from caffe_fem.messages import about
from caffe_fem.parameters import boundaries
from caffe_fem.parameters.fabric import FabricModel, MeasuredFabric
from caffe_fem.parameters.geometry import Extrusion, Geometry, MeshFile
from caffe_fem.parameters.ice import Heat, Ice
from caffe_fem.parameters.problems import (
    ColumnProblem,
    FlowProblem,
    ParcelProblem,
    Solver,
    Stage,
    Time,
)
from caffe_fem.sphere.rates import check_model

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
    geometry, exponent = document.get("geometry", {}), document["ice"]["exponent"]
    end = document.get("time", {}).get("end")
    fields = FieldMaker(case, _variables(document), exponent, geometry.get("x"), end)

    def arguments(name: str) -> dict[str, Any]:
        return arguments_of(f"{name}.", document[name], schema.TABLES[name].keys, fields)

    ice, fabric = Ice(**arguments("ice")), _fabric(document, fields)
    if document["kind"] == "parcel":
        stages = tuple(_stage(stage, n) for n, stage in enumerate(document["stage"], 1))
        return ParcelProblem(stages=stages, ice=ice, fabric=fabric)
    if document["kind"] == "column":
        return ColumnProblem(**document["column"], ice=ice, fabric=fabric)
    problem = FlowProblem(
        geometry=_geometry(arguments("geometry")),
        boundaries={
            name: _boundary(f"boundaries.{name}", given, fields)
            for name, given in document["boundaries"].items()
        },
        ice=ice,
        fabric=fabric,
        heat=Heat(**arguments("heat")) if "heat" in document else None,
        time=Time(**arguments("time")) if "time" in document else None,
        solver=Solver(**document["solver"]),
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
        names += ["x"] if rules.dimension(document) == 2 else ["x", "y"]
        names += ["t"] if "time" in document else []
    return tuple(names)


def arguments_of(
    prefix: str, given: Document, keys: Mapping[str, Key] | None, fields: FieldMaker
) -> dict[str, Any]:
    """A valid table's values as a parameter object takes them. `prefix` starts their messages."""
    return {
        name: _converted(prefix + name, value, keys[name], fields)
        for name, value in given.items()
        if keys and name in keys
    }


def _converted(name: str, value: Any, key: Key, fields: FieldMaker) -> Any:
    if isinstance(value, str) and value == key.word:
        return None
    if key.item:
        items = enumerate(value, 1)
        return tuple(_converted(f"{name}[{n}]", item, key.item, fields) for n, item in items)
    return fields(name, value, key) if key.variables else value


def _boundary(name: str, given: Document, fields: FieldMaker) -> boundaries.Boundary:
    key = schema.BOUNDARY_TYPES[given["type"]]
    return BOUNDARY_CLASSES[given["type"]](**arguments_of(f"{name}.", given, key.keys, fields))


def _geometry(arguments: dict[str, Any]) -> Geometry:
    if "mesh" in arguments:
        path = Path(arguments.pop("mesh"))
        with about("geometry.mesh"):
            require_file(path)
        del arguments["periodic"], arguments["layer_ratio"]
        return MeshFile(path=path, **arguments)
    if "outline" in arguments:
        with about("geometry.outline"):
            arguments["outline"] = read_outline(Path(arguments["outline"]))
    return Extrusion(**arguments)


def _fabric(document: Document, fields: FieldMaker) -> FabricModel:
    given = dict(document["fabric"])
    a2, file, columns = (given.pop(name, None) for name in ("a2", "file", "columns"))
    placing = {name: given.pop(name) for name in ("girdle", "below")}
    arguments = arguments_of("fabric.", given, schema.FABRIC.keys, fields)
    if file:
        with about("fabric.file"):
            start: Any = MeasuredFabric(samples=read_fabric(file, columns), **placing)
            if document["kind"] == "parcel" and len({s.depth for s in start.samples}) > 1:
                raise InputError(
                    f"{file} holds several depths, and a parcel has none; "
                    "give a file with one sample, or fabric.a2"
                )
    else:
        start = fields.a2(a2) if isinstance(a2, list) else None
    model = FabricModel(**arguments, a2=None if given["model"] == "isotropic" else start)
    check_model(model)
    return model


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
