"""Which condition each of a mesh's boundaries gets."""

from collections.abc import Mapping

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.geometry.domain import Domain
from caffe_fem.meshing.names import ENDS
from caffe_fem.messages import nearest
from caffe_fem.parameters.boundaries import (
    Boundary,
    Cryostatic,
    Free,
    NoSlip,
    Slip,
)
from caffe_fem.parameters.ice import Ice
from caffe_fem.stokes.quadrature import Condition


def resolve(domain: Domain, given: Mapping[str, Boundary], ice: Ice) -> dict[str, Condition]:
    """A condition for every boundary of the mesh, with the defaults filled in. Collective."""
    resolved = {}
    for name, (key, boundary) in with_defaults(domain, given, ice).items():
        constraint = boundary.constraint(ice)
        if constraint and constraint.velocity and len(constraint.velocity) != domain.dimension:
            raise InputError(
                f"{key}.value: has {len(constraint.velocity)} components, but this run is "
                f"{domain.dimension}-D; give [vx, {'vy, ' * (domain.dimension == 3)}vz]"
            )
        resolved[name] = Condition(key, constraint, boundary.traction(ice, domain.tilt))
    return resolved


def with_defaults(
    domain: Domain, given: Mapping[str, Boundary], ice: Ice
) -> dict[str, tuple[str, Boundary]]:
    """For each boundary, the table of a case file that sets it, and its type. Collective."""
    for name in given:
        _check_name(domain, name)
    chosen = {}
    for name in sorted(domain.tags, key=lambda name: domain.tags[name]):
        table = "sides" if name not in given and name in domain.sides and "sides" in given else name
        default = NoSlip() if name in domain.beds else Free() if name in domain.surfaces else None
        boundary, key = given.get(table, default or Cryostatic()), f"boundaries.{table}"
        if _is_axis(domain, name):
            if name not in given or not (constraint := boundary.constraint(ice)):
                boundary = Slip()
            elif constraint.flux is not None:
                raise InputError(
                    f"{key}: the flow tube has no width here, so no ice can leave; "
                    'use type = "slip"'
                )
        chosen[name] = key, boundary
    return chosen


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
    close = nearest(name, known)
    cure = f"did you mean '{close}'? It has" if close else "use one of"
    raise InputError(f"boundaries.{name}: the mesh has no such boundary; {cure} {', '.join(known)}")
