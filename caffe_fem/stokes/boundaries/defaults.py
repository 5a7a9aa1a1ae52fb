"""Which condition each of a mesh's boundaries gets."""

import difflib
import math
from collections.abc import Mapping

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.geometry.domain import Domain
from caffe_fem.geometry.names import ENDS
from caffe_fem.parameters.boundaries import (
    Boundary,
    Cryostatic,
    Free,
    NoSlip,
    Outflow,
    Slip,
    Velocity,
)


def fixes_normal_speed(condition: Boundary) -> bool:
    return isinstance(condition, NoSlip | Slip | Velocity | Outflow)


def case_key(name: str, given: Mapping[str, Boundary], domain: Domain) -> str:
    """The table of a case file that sets this boundary."""
    through_sides = name not in given and name in domain.sides and "sides" in given
    return f"boundaries.{'sides' if through_sides else name}"


def resolve(domain: Domain, given: Mapping[str, Boundary]) -> dict[str, Boundary]:
    """A condition for every boundary of the mesh, with the defaults filled in. Collective."""
    for name, condition in given.items():
        _check_name(domain, name)
        _check_values(domain, f"boundaries.{name}", condition)
    resolved: dict[str, Boundary] = {}
    for name in sorted(domain.tags, key=lambda name: domain.tags[name]):
        if name in domain.sides:
            default = given.get("sides", Cryostatic())
        elif name == "bed" or name in domain.beds:
            default = NoSlip()
        elif name == "surface" or name in domain.surfaces:
            default = Free()
        else:
            default = Cryostatic()
        resolved[name] = given.get(name, default)
        if _is_axis(domain, name):
            if name not in given or not fixes_normal_speed(resolved[name]):
                resolved[name] = Slip()
            elif isinstance(resolved[name], Outflow):
                raise InputError(
                    f"boundaries.{name}: the flow tube has no width here, so no ice can leave; "
                    'use type = "slip"'
                )
    return resolved


def _is_axis(domain: Domain, name: str) -> bool:
    """Whether a flow tube has no width all along this boundary."""
    if domain.width is None:
        return False
    cells, facets = np.nonzero(domain.cell_facet_tags == domain.tags[name])
    widths = domain.at_nodes(domain.width)[cells[:, None], domain.cell.facet_nodes[facets]]
    return domain.comm.allreduce(widths.max(initial=0.0), op=max) == 0


def _check_name(domain: Domain, name: str) -> None:
    if name in domain.tags or (name == "sides" and domain.sides):
        return
    known = list(dict.fromkeys([*domain.tags, *(["sides"] if domain.sides else [])]))
    if domain.periodic and (name == "sides" or any(name in ENDS[a] for a in domain.periodic)):
        raise InputError(
            f"boundaries.{name}: the mesh is periodic there, so it has no such boundary; remove "
            "this table, or change geometry.periodic"
        )
    nearest = difflib.get_close_matches(name, known, n=1)
    cure = f"did you mean '{nearest[0]}'? It has" if nearest else "use one of"
    raise InputError(f"boundaries.{name}: the mesh has no such boundary; {cure} {', '.join(known)}")


def _check_values(domain: Domain, key: str, condition: Boundary) -> None:
    if isinstance(condition, Velocity) and len(condition.value) != domain.dimension:
        components = "[vx, vz]" if domain.dimension == 2 else "[vx, vy, vz]"
        raise InputError(
            f"{key}.value: has {len(condition.value)} components, but this run is "
            f"{domain.dimension}-D; give {components}"
        )
    if isinstance(condition, Slip) and not 0 < condition.exponent < math.inf:
        raise InputError(f"{key}.exponent: must be positive; 1 is linear, and 3 is Weertman's law")
    if isinstance(condition, Outflow) and not math.isfinite(condition.flux or 0.0):
        raise InputError(f"{key}.flux: must be a finite number, in m^2/yr")
