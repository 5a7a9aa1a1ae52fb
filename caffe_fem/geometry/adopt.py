"""The domain of a DOLFINx mesh that a script has made."""

from collections.abc import Collection
from typing import Any

import dolfinx
import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.geometry.communication import Sums
from caffe_fem.geometry.domain import Domain, nodes_of
from caffe_fem.meshing.facets import UPRIGHT, outward_normals
from caffe_fem.meshing.reference import CELL_NAMES, Indices, Mask, reference_cell
from caffe_fem.messages import listed, quoted

UNTAGGED = "untagged"  # the facets without a condition


def adopt_mesh(mesh: Any, facet_tags: Any = None, used: Collection[int] = ()) -> Domain:
    """Each tag in `used` becomes a boundary, whose name is that number. Collective."""
    _check_mesh(mesh)
    topology, comm = mesh.topology, mesh.comm
    cell, dimension = reference_cell(topology.cell_name()), topology.dim
    topology.create_connectivity(dimension, dimension - 1)
    facets = topology.connectivity(dimension, dimension - 1).array
    facets = facets.reshape(-1, len(cell.facet_vertices))
    owned = facets[: topology.index_map(dimension).size_local]
    sums = Sums(topology.index_map(dimension - 1))
    is_outside = sums.total(owned, np.ones(owned.shape)) == 1

    numbers = _numbers(mesh, facet_tags, list(used), is_outside, sums)[facets]
    nodes = nodes_of(mesh)
    normals = outward_normals(cell, nodes) * cell.handedness(nodes)[:, None, None]
    upward = normals[..., -1] / np.linalg.norm(normals, axis=-1) * (numbers > 0)
    # A steep roof or trough may have no flatter facets to offer.
    top, bottom = (
        facing > (UPRIGHT if comm.allreduce((facing > UPRIGHT).sum()) else 1e-9)
        for facing in (upward, -upward)
    )

    def names_on(chosen: Mask) -> dict[str, int]:
        names = enumerate([*map(str, used), UNTAGGED], 1)
        return {name: n for n, name in names if comm.allreduce((numbers[chosen] == n).sum())}

    return Domain(
        mesh,
        cell_facet_tags=numbers,
        tags=names_on(numbers > 0),
        sides=tuple(names_on(~top & ~bottom)),
        top=top,
        bottom=bottom,
    )


def _check_mesh(mesh: Any) -> None:
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise InputError(f"mesh: expected a DOLFINx mesh, not {quoted(mesh)}")
    if mesh.topology.cell_name() not in CELL_NAMES or mesh.geometry.dim != mesh.topology.dim:
        raise InputError(
            f"mesh: its cells must be of one of the types {listed(CELL_NAMES, 'or')}, with as many "
            "coordinates as dimensions; read a 2-D gmsh file with gdim=2"
        )
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("mesh: its coordinates must be of the type float64")


def _numbers(mesh: Any, tags: Any, used: list[int], is_outside: Mask, sums: Sums) -> Indices:
    """By facet: its tag's place in `used` counted from 1, or else the next number; 0 inside."""
    numbers = is_outside * (len(used) + 1)
    if tags is None and not used:
        return numbers
    if not isinstance(tags, dolfinx.mesh.MeshTags) or tags.dim != mesh.topology.dim - 1:
        raise InputError(
            f"facet_tags: expected MeshTags on the entities of dimension {mesh.topology.dim - 1}"
        )
    if tags.topology.index_map(tags.dim) is not mesh.topology.index_map(tags.dim):
        raise InputError("facet_tags: they belong to another mesh")
    known = sorted(set(mesh.comm.allreduce(np.unique(tags.values).tolist())))
    for number, tag in enumerate(used, 1):
        if tag not in known:
            raise InputError(
                f"boundaries.{tag}: no facet has the tag {quoted(tag)}; the tags are "
                f"{listed(map(str, known[:20]))}"
            )
        found = tags.indices[tags.values == tag]
        chosen = sums.total(found, np.ones(len(found))) > 0
        for wrong, fault in (
            (~is_outside, "lie inside the ice; tag only facets of its boundary"),
            (numbers < number, "have another condition's tag too; give each facet one tag"),
        ):
            if mesh.comm.allreduce((chosen & wrong).sum()):
                raise InputError(f"boundaries.{tag}: some facets with this tag {fault}")
        numbers[chosen] = number
    return numbers
