"""Footprints of quadrilaterals inside a polygon."""

from typing import Any

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.geometry.distribute import bisect
from caffe_fem.geometry.facets import exterior_facets, orient
from caffe_fem.geometry.gmsh_cells import collect_cells
from caffe_fem.geometry.names import STANDARD_TAGS
from caffe_fem.geometry.polygon import crossing, resample, without_repeats
from caffe_fem.geometry.reference import Indices, reference_cell
from caffe_fem.geometry.size import MOST_OUTLINE_CELLS, cell_count, signed_area
from caffe_fem.inputs.child_process import in_gmsh
from caffe_fem.messages import note
from caffe_fem.parallel import Comm, together
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.geometry import Extrusion

_GOOD_ANGLE = np.sin(np.radians(12))
_QUAD = reference_cell("quadrilateral")


class Quadrilaterals:
    """A footprint from a mesh that every rank holds whole."""

    cell = _QUAD
    sides: tuple[str, ...] = ("sides",)

    def __init__(self, vertices: Indices, nodes: Array, ranks: int) -> None:
        used, numbers = np.unique(vertices, return_inverse=True)
        self.count, self.vertex_count = len(vertices), len(used)
        self._vertices, self._nodes = numbers.reshape(vertices.shape), nodes
        self._exterior = exterior_facets(self.cell, vertices)
        self._owners = bisect(nodes.mean(axis=1), ranks)

    def vertices(self, columns: Indices) -> Indices:
        return self._vertices[columns]

    def nodes(self, columns: Indices) -> Array:
        return self._nodes[columns]

    def side_tags(self, columns: Indices) -> Indices:
        return STANDARD_TAGS["sides"] * self._exterior[columns]

    def owners(self, columns: Indices, ranks: int) -> Indices:
        return self._owners[columns]


def mesh_outline(geometry: Extrusion, comm: Comm) -> Quadrilaterals:
    """Collective; the first rank meshes."""
    mesh = None
    with together(comm):
        if comm.rank == 0:
            mesh = _mesh(geometry)
    vertices, nodes = comm.bcast(mesh)
    return Quadrilaterals(vertices, nodes, comm.size)


def _mesh(geometry: Extrusion) -> tuple[Indices, Array]:
    points = np.asarray(geometry.outline, dtype=float)
    columns = cell_count(geometry) / geometry.cells[0]
    size, origin, extent = geometry.cell_size or 0.0, points[0], np.ptp(points, axis=0).max()
    polygon = without_repeats(points - origin, 1e-3 * min(size, extent))
    if (place := crossing(polygon)) is not None:
        x, y = place + origin
        raise InputError(
            f"geometry.outline: it crosses itself near x = {x:.8g}, y = {y:.8g}; list the corners "
            "of one polygon in order around it"
        )
    area = abs(signed_area(polygon))
    if not area > 1e-9 * extent**2:
        raise InputError("geometry.outline: it encloses no area; give three or more corners")
    if (columns := max(columns, extent / size)) > MOST_OUTLINE_CELLS:
        raise InputError(
            f"geometry.cell_size: {size:g} m gives about {columns:.2g} columns, "
            f"over the limit of {MOST_OUTLINE_CELLS:,}; give a larger size, in metres"
        )
    try:
        vertices, nodes, used = in_gmsh(_fill, polygon, min(size, extent))
    except InputError as error:
        raise InputError(f"geometry.outline: {error}") from None
    if used < size:
        note(f"To follow the outline, cells along it are {used:.3g} m, not {size:g} m.")
    return vertices, nodes + origin


def _fill(gmsh: Any, polygon: Array, size: float) -> tuple[Indices, Array, float]:
    """The cells, and their size along the outline, which shrinks until they follow it."""
    area = abs(signed_area(polygon))
    for spacing in size * 0.7 ** np.arange(9):
        corners, middles = resample(polygon, spacing)
        if crossing(corners) is not None or (mesh := _best_mesh(gmsh, corners, size)) is None:
            continue
        vertices, nodes = mesh
        _bend_sides(vertices, nodes, corners, middles)
        if abs(_QUAD.integrals(nodes).sum() / area - 1) < 0.02:
            return vertices, nodes, spacing
    raise InputError(
        f"it has parts far too narrow for cells of {size:g} m; remove them, or give a smaller "
        "geometry.cell_size"
    )


def _best_mesh(gmsh: Any, corners: Array, size: float) -> tuple[Indices, Array] | None:
    """Pair triangles in several ways; as a last resort, cut cells into quadrilaterals."""
    best, best_quality = None, 1e-4
    for algorithm, recombine, cut in ((6, 1, 0), (8, 1, 0), (5, 1, 0), (6, 1, 1), (6, 0, 1)):
        gmsh.clear()
        geo = gmsh.model.geo
        points = [geo.addPoint(x, y, 0) for x, y in corners]
        lines = [geo.addLine(*ends) for ends in zip(points, np.roll(points, -1), strict=True)]
        for line in lines:
            geo.mesh.setTransfiniteCurve(line, 2)
        surface = geo.addPlaneSurface([geo.addCurveLoop(lines)])
        geo.synchronize()
        options = {
            "Algorithm": algorithm,
            "RecombineAll": recombine,
            "SubdivisionAlgorithm": cut,
            "MeshSizeMax": size * (1 + cut * (1.6 - 0.6 * recombine)),
            "MeshSizeExtendFromBoundary": 0,
            "MeshSizeFromPoints": 0,
            "Smoothing": 5,
        }
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        try:
            gmsh.model.mesh.generate(2)
            cell, vertices, nodes = collect_cells(gmsh, 2, [surface])
        except Exception:  # gmsh raises nothing narrower; triangles that are left raise too
            continue
        if cell.name != _QUAD.name:
            continue
        vertices, nodes = orient(_QUAD, vertices, nodes[..., :2])
        if not np.isclose(_QUAD.integrals(nodes).sum(), abs(signed_area(corners)), rtol=1e-8):
            continue  # cells overlap
        sines = _sines(nodes, _QUAD.vertices)
        if sines.min() > best_quality * (1 + cut):
            best, best_quality = (vertices, nodes), sines.min()
        # An acute corner of the outline is no fault of the mesh.
        edges = _QUAD.jacobians(nodes, _QUAD.vertices).prod(axis=-1).sum(axis=-1) * (1, -1, -1, 1)
        acute = (edges > 0) & (np.bincount(vertices.ravel())[vertices] == 1) & (sines > 0)
        if (acute | (sines > _GOOD_ANGLE)).all():
            return vertices, nodes
    return best


def _sines(nodes: Array, points: Array) -> Array:
    """The sine of the angle between a cell's two directions, as (cells, points)."""
    jacobians = _QUAD.jacobians(nodes, points)
    return np.linalg.det(jacobians) / np.linalg.norm(jacobians, axis=-2).prod(axis=-1)


def _bend_sides(vertices: Indices, nodes: Array, corners: Array, middles: Array) -> None:
    """Put the middles of boundary edges on the outline, where the cell stays well shaped."""
    from scipy.spatial import KDTree

    cells, facets = np.nonzero(exterior_facets(_QUAD, vertices))
    middle = _QUAD.facet_nodes[facets, 2]
    chords = np.roll(corners, -1, axis=0) - corners
    distance, side = KDTree(corners + chords / 2).query(nodes[cells, middle])
    lengths = np.linalg.norm(chords[side], axis=1)
    across = chords[side][:, ::-1] * (1, -1) / lengths[:, None]
    shift = ((middles[side] - nodes[cells, middle]) * across).sum(axis=1, keepdims=True) * across
    shift[distance > 1e-6 * lengths] = 0  # the edge was cut in two

    bent, which = np.unique(cells, return_inverse=True)
    change = np.zeros_like(nodes[bent])
    change[which, middle] = shift
    change[:, -1] = change.sum(axis=1) / 2
    samples = np.stack(np.meshgrid(*[np.linspace(0, 1, 9)] * 2), axis=-1).reshape(-1, 2)
    straight = np.linalg.det(_QUAD.jacobians(nodes[bent], samples))
    for fraction in (1, 0.5, 0.25):
        volumes = np.linalg.det(_QUAD.jacobians(nodes[bent] + fraction * change, samples))
        sound = (volumes > 0.4 * straight).all(axis=1)
        nodes[bent[sound]] += fraction * change[sound]
        change[sound] = 0
