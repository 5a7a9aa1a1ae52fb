"""From the description of a geometry to its mesh."""

import math

from caffe_fem.errors import InputError
from caffe_fem.geometry.domain import Domain
from caffe_fem.geometry.extrusion import extrude
from caffe_fem.geometry.unstructured import read_domain
from caffe_fem.meshing.footprint import Grid
from caffe_fem.meshing.map_mesh import read_footprint
from caffe_fem.meshing.outline import mesh_outline
from caffe_fem.meshing.quadrilaterals import Quadrilaterals
from caffe_fem.meshing.size import cell_count, horizontal_cells
from caffe_fem.messages import note
from caffe_fem.parallel import Comm
from caffe_fem.parameters.geometry import Extrusion, Geometry

_MOST_CELLS_ON_A_RANK = 10_000_000
_THICKEST_ICE_IN_KM = 5.0


def build_domain(geometry: Geometry, comm: Comm) -> Domain:
    """Mesh the ice and share it among the ranks. Collective; bad input fails on all of them."""
    domain = _meshed(geometry, comm)
    # A film of the minimum thickness is how a glacier starts to grow.
    if not math.isclose(domain.mean_thickness, geometry.minimum_thickness, rel_tol=1e-3):
        note_if_thin(domain)
    return domain


def note_if_thin(domain: Domain) -> None:
    if domain.mean_thickness < _THICKEST_ICE_IN_KM:
        note(
            f"The ice is only {domain.mean_thickness:.3g} m thick on average; check that the "
            "geometry is in metres, not kilometres.",
            domain.comm,
        )


def _meshed(geometry: Geometry, comm: Comm) -> Domain:
    if not isinstance(geometry, Extrusion):
        return read_domain(geometry, comm)
    if geometry.outline is not None:
        return extrude(geometry, Quadrilaterals(lambda: mesh_outline(geometry), comm), comm)
    if geometry.mesh is not None:
        footprint = Quadrilaterals(lambda: read_footprint(geometry), comm)
        _limit(footprint.count * geometry.cells[-1], comm)
        return extrude(geometry, footprint, comm)
    grid = _grid(geometry, comm)
    _limit(cell_count(geometry), comm)
    return extrude(geometry, grid, comm)


def _limit(cells: int, comm: Comm) -> None:
    if cells > _MOST_CELLS_ON_A_RANK * comm.size:
        raise InputError(
            f"geometry.cells: {cells:,} cells is over the limit of "
            f"{_MOST_CELLS_ON_A_RANK:,} for each rank; use fewer cells or more ranks"
        )


def _grid(geometry: Extrusion, comm: Comm) -> Grid:
    bounds = [ends for ends in (geometry.x, geometry.y) if ends]
    shape = horizontal_cells(geometry)
    for axis, asked, used in zip("xy", geometry.cells, shape, strict=False):
        if used != asked:
            note(
                f"A periodic direction needs {used} cells, so {axis} has {used}, not {asked}.", comm
            )
    return Grid(bounds, shape, geometry.periodic)
