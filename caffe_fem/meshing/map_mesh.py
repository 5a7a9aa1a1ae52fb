"""Footprints from users' gmsh files, which are drawn in map view."""

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.inputs.crs import refuse_if_degrees
from caffe_fem.meshing.facets import check_cells, orient
from caffe_fem.meshing.gmsh_cells import read_cells
from caffe_fem.meshing.quadrilaterals import QUAD, FlatMesh
from caffe_fem.messages import about, note
from caffe_fem.parameters.geometry import Extrusion

_OR_AS_IT_IS = "remove geometry.bed, surface, thickness and cells to use it as it is"


def read_footprint(geometry: Extrusion) -> FlatMesh:
    """Not collective. Any heights that its nodes have are dropped."""
    path = geometry.mesh
    assert path
    with about("geometry.mesh"):
        cells = read_cells(path, geometry.size_factor, as_footprint=True)
        with about(path):
            if cells.cell_name != QUAD.name:
                raise InputError(f"it is 3-D already, and no footprint; {_OR_AS_IT_IS}")
            nodes, extent = cells.nodes[..., :2], np.ptp(cells.nodes, axis=(0, 1))
            if {"bed", "surface"} & {name.lower() for name in cells.groups}:
                raise InputError(
                    f"it has a bed or a surface of its own, so it is a section; {_OR_AS_IT_IS}"
                )
            if extent[:2].min() <= 1e-9 * extent.max():
                raise InputError(f"it stands upright, so it is a section; {_OR_AS_IT_IS}")
            refuse_if_degrees(nodes)
            vertices, nodes = orient(QUAD, cells.vertices, nodes)
            check_cells(QUAD, vertices, nodes)
    if cells.cut_from:
        note(
            f"Columns stand on quadrilaterals, so the {cells.cut_from:,} cells of {path.name} were "
            f"cut into {len(vertices):,}. A mesh that has no triangles is used as it is."
        )
    return FlatMesh(vertices, nodes, cells.groups, path.name)
