"""The parameters that a script passes, held against the keys and rules of a case file."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from caffe_fem.case import rules, schema
from caffe_fem.case.fabric import a2_fields, check_fabric
from caffe_fem.case.fields import FieldMaker, arguments_of
from caffe_fem.case.formula import VARIABLES
from caffe_fem.case.keys import Document, Key
from caffe_fem.case.problems import BOUNDARY_CLASSES
from caffe_fem.case.validation import checked
from caffe_fem.errors import InputError
from caffe_fem.messages import about, quoted
from caffe_fem.parameters.boundaries import Boundary
from caffe_fem.parameters.fabric import FabricModel, GivenFabric, MeasuredFabric
from caffe_fem.parameters.fields import is_ufl, is_zero
from caffe_fem.parameters.ice import Heat, Ice
from caffe_fem.parameters.problems import FlowProblem, Solver
from caffe_fem.sphere.rates import check_model

_CLASSES = {"ice": Ice, "fabric": FabricModel, "heat": Heat, "solver": Solver}


def checked_flow(problem: FlowProblem) -> FlowProblem:
    """Return a copy whose fields check their values wherever they are evaluated."""
    ice, fabric = checked_material(problem.ice, problem.fabric)
    document = {"kind": "flow", "ice": _table("ice", problem.ice), "fabric": vars(fabric)}
    # With heat, the temperature may yet be where a run in time starts.
    rules.check_ice(document | ({"heat": {}, "time": {}} if problem.heat else {}))
    if not (problem.law is None or callable(problem.law)):
        raise InputError("law: expected a function(strain_rate, rate_factor, fabric)")
    if problem.law and ice.flow_law != "caffe":
        raise InputError("law: it stands in place of ice.flow_law; give only one of them")
    return replace(
        problem,
        boundaries={
            name: _boundary(f"boundaries.{name}", given)
            for name, given in problem.boundaries.items()
        },
        ice=ice,
        fabric=fabric,
        heat=None if problem.heat is None else _heat(problem.heat),
        solver=_rebuilt("solver", problem.solver),
    )


def checked_material(ice: Ice | None, fabric: FabricModel | None) -> tuple[Ice, FabricModel]:
    fabric = FabricModel() if fabric is None else fabric
    settings, a2 = _table("fabric", fabric), checked_fabric(fabric.a2)
    check_fabric({"kind": "", "fabric": settings | ({} if a2 is None else {"a2": "given"})})
    fabric = replace(_rebuilt("fabric", fabric), a2=None if fabric.model == "isotropic" else a2)
    check_model(fabric)
    return _rebuilt("ice", Ice() if ice is None else ice), fabric


def checked_fabric(a2: Any) -> GivenFabric:
    if isinstance(a2, MeasuredFabric):
        checked(schema.FABRIC, {"girdle": a2.girdle, "below": a2.below}, "fabric.a2")
        if not a2.samples:
            raise InputError("fabric.a2: it has no samples; give at least one")
        return a2
    if a2 is None or (callable(a2) and getattr(a2, "ufl_shape", None) != (3,)):
        return a2
    rows = _plain(a2)
    if isinstance(rows, list) and [isinstance(row, list) and len(row) for row in rows] == [3] * 3:
        rows = [entry for row in rows for entry in row]
    elif not (isinstance(rows, list) and len(rows) == 3):
        raise InputError(
            f"fabric.a2: expected three fields [xx, yy, zz] or a 3 x 3 tensor, not {quoted(a2)}"
        )
    entry = (schema.FABRIC.keys or {})["a2"].item
    assert entry
    return a2_fields(
        [checked(entry, value, "fabric.a2") for value in rows], FieldMaker("", VARIABLES)
    )


def checked_value(name: str, value: Any, key: Key) -> Any:
    """One argument, by the rules for a key."""
    value = checked(key, _plain(value), name)
    return arguments_of("", {name: value}, {name: key}, FieldMaker("", VARIABLES))[name]


def _table(name: str, given: Any) -> Document:
    """The table of a case file that says the same as an object, but for the fabric's a2."""
    if not isinstance(given, kind := _CLASSES[name]):
        raise InputError(f"{name}: expected caffe_fem.{kind.__name__}(...), not {quoted(given)}")
    return _settings(name, given, schema.TABLES[name])


def _settings(name: str, given: Any, table: Key) -> Document:
    keys = {field: key for field, key in (table.keys or {}).items() if field != "a2"}
    values = {
        field: _plain(value)
        for field, value in vars(given).items()
        if field in keys and not (value is None and (keys[field].word or not keys[field].default))
    }
    if tables := [
        field for field in values if keys[field].variables and type(values[field]) is dict
    ]:
        raise InputError(f"{name}.{tables[0]}: only a case file can name a table; give a function")
    return checked(table, values, name)


def _rebuilt(name: str, given: Any, table: Key | None = None) -> Any:
    settings = _settings(name, given, table) if table else _table(name, given)
    own = {field: value for field, value in settings.items() if field in vars(given)}
    keys = (table or schema.TABLES[name]).keys or {}
    return replace(given, **arguments_of(f"{name}.", own, keys, FieldMaker("", VARIABLES)))


def _heat(given: Heat) -> Heat:
    is_unset = getattr(given, "frictional_heating", True) is None
    heat = _rebuilt("heat", replace(given, frictional_heating=True) if is_unset else given)
    return replace(heat, frictional_heating=None) if is_unset else heat


def _boundary(name: str, given: Any) -> Boundary:
    if not isinstance(given, Boundary):
        raise InputError(f"{name}: expected a condition such as NoSlip(), not {quoted(given)}")
    for kind, own in BOUNDARY_CLASSES.items():
        if type(given) is own:
            given = _rebuilt(name, given, schema.BOUNDARY_TYPES[kind])
            rules.check_sliding(name, vars(given))
    traction = given.traction(Ice(), 0.0)
    with about(f"{name}.drag"):
        if traction.drag is not None and (is_ufl(traction.drag) or not callable(traction.drag)):
            raise InputError("expected a function(velocity) that returns UFL")
        if traction.drag is not None and not is_zero(traction.friction):
            raise InputError("it stands in place of friction; give only one of them")
    return given


def _plain(value: Any) -> Any:
    """As TOML would have it: lists for sequences and vectors, and Python's own numbers."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple) or len(getattr(value, "ufl_shape", ())) == 1:
        return [_plain(value[index]) for index in range(len(value))]
    return {k: _plain(v) for k, v in value.items()} if isinstance(value, Mapping) else value
