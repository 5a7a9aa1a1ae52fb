"""From the description of a geometry to its mesh."""

import math

from caffe_fem.errors import InputError
from caffe_fem.geometry.domain import Domain
from caffe_fem.geometry.extrusion import extrude
from caffe_fem.geometry.footprint import Grid
from caffe_fem.geometry.outline import mesh_outline
from caffe_fem.geometry.size import cell_count, horizontal_cells
from caffe_fem.geometry.unstructured import read_domain
from caffe_fem.messages import note
from caffe_fem.parallel import Comm
from caffe_fem.parameters.geometry import Extrusion, Geometry

_MOST_CELLS_ON_A_RANK = 10_000_000
_THICKEST_ICE_IN_KM = 5.0


def build_domain(geometry: Geometry, comm: Comm) -> Domain:
    """Mesh the ice and share it among the ranks. Collective; bad input fails on all of them."""
    domain = _meshed(geometry, comm)
    # A film of the minimum thickness is how a glacier starts to grow.
    is_film = math.isclose(domain.mean_thickness, geometry.minimum_thickness, rel_tol=1e-3)
    if domain.mean_thickness < _THICKEST_ICE_IN_KM and not is_film:
        note(
            f"The ice is only {domain.mean_thickness:.3g} m thick on average; check that the "
            "geometry is in metres, not kilometres.",
            comm,
        )
    return domain


def _meshed(geometry: Geometry, comm: Comm) -> Domain:
    if not geometry.minimum_thickness > 0:
        raise InputError("geometry.minimum_thickness: must be positive, in metres")
    if not isinstance(geometry, Extrusion):
        if not geometry.size_factor > 0:
            raise InputError("geometry.size_factor: must be positive; 0.5 halves the cells' size")
        return read_domain(geometry, comm)
    if geometry.outline is not None:
        return extrude(geometry, mesh_outline(geometry, comm), comm)
    grid = _grid(geometry, comm)
    if cell_count(geometry) > _MOST_CELLS_ON_A_RANK * comm.size:
        raise InputError(
            f"geometry.cells: {cell_count(geometry):,} cells is over the limit of "
            f"{_MOST_CELLS_ON_A_RANK:,} for each rank; use fewer cells or more ranks"
        )
    return extrude(geometry, grid, comm)


def _grid(geometry: Extrusion, comm: Comm) -> Grid:
    if geometry.x is None:
        raise InputError("geometry.x: missing; give x = [min, max], an outline or a mesh")
    bounds = [geometry.x] if geometry.y is None else [geometry.x, geometry.y]
    axes = tuple("xy"[: len(bounds)])
    for axis, (low, high) in zip(axes, bounds, strict=True):
        if not -math.inf < low < high < math.inf:
            raise InputError(f"geometry.{axis}: give [min, max], with min less than max")
    if len(geometry.cells) != len(axes) + 1 or min(geometry.cells) < 1:
        names = ", ".join(f"n{axis}" for axis in (*axes, "z"))
        raise InputError(f"geometry.cells: give [{names}], each at least 1")
    for axis in geometry.periodic:
        if axis not in axes:
            raise InputError(f"geometry.periodic: {axis!r} is not one of the axes {list(axes)}")
    shape = horizontal_cells(geometry)
    for axis, asked, used in zip(axes, geometry.cells, shape, strict=False):
        if used != asked:
            note(
                f"A periodic direction needs {used} cells, so {axis} has {used}, not {asked}.", comm
            )
    return Grid(bounds, shape, geometry.periodic)
