"""Footprints of quadrilaterals inside a polygon, and around its holes."""

from typing import Any

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.inputs.child_process import in_gmsh
from caffe_fem.meshing.facets import exterior_facets, orient
from caffe_fem.meshing.gmsh_cells import collect_cells
from caffe_fem.meshing.nunataks import meshable
from caffe_fem.meshing.polygon import crossing, perimeter, resample, without_repeats
from caffe_fem.meshing.quadrilaterals import QUAD, FlatMesh
from caffe_fem.meshing.reference import Indices
from caffe_fem.meshing.size import MOST_OUTLINE_CELLS, area_within, cell_count, signed_area
from caffe_fem.messages import note
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.geometry import Extrusion

_GOOD_ANGLE = np.sin(np.radians(12))
_EDGES_OF_A_HOLE = 6


def mesh_outline(geometry: Extrusion) -> FlatMesh:
    """Not collective."""
    points = np.asarray(geometry.outline, dtype=float)
    columns = cell_count(geometry) / geometry.cells[0]
    size, origin, extent = geometry.cell_size or 0.0, points[0], np.ptp(points, axis=0).max()
    polygon = without_repeats(points - origin, 1e-3 * min(size, extent))
    if (place := crossing([polygon])) is not None:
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
        rings = [polygon, *(hole - origin for hole in geometry.nunataks)]
        if geometry.nunataks:
            rings = meshable(rings, min(size, extent))
        vertices, nodes, used = in_gmsh(_fill, rings, min(size, extent))
    except InputError as error:
        raise InputError(f"geometry.outline: {error}") from None
    if used < size:
        note(f"To follow the outline, cells along it are {used:.3g} m, not {size:g} m.")
    return FlatMesh(vertices, nodes + origin, {}, "the outline")


def _fill(gmsh: Any, rings: list[Array], size: float) -> tuple[Indices, Array, float]:
    """The cells, and their size along the outline, which shrinks until they follow it."""
    area = area_within(rings)
    for spacing in size * 0.7 ** np.arange(9):
        # However small a hole is, enough edges go round it to keep its shape.
        spacings = [spacing, *(min(spacing, perimeter(h) / _EDGES_OF_A_HOLE) for h in rings[1:])]
        corners, middles = map(list, zip(*map(resample, rings, spacings), strict=True))
        if crossing(corners) is not None or (mesh := _best_mesh(gmsh, corners, size)) is None:
            continue
        vertices, nodes = mesh
        _bend_sides(vertices, nodes, corners, np.vstack(middles))
        if abs(QUAD.integrals(nodes).sum() / area - 1) < 0.02:
            return vertices, nodes, spacing
    raise InputError(
        f"it has parts far too narrow for cells of {size:g} m; remove them, or give a smaller "
        "geometry.cell_size"
    )


def _best_mesh(gmsh: Any, rings: list[Array], size: float) -> tuple[Indices, Array] | None:
    """Pair triangles in several ways; as a last resort, cut cells into quadrilaterals."""
    best, best_quality = None, 1e-4
    for algorithm, recombine, cut in ((6, 1, 0), (8, 1, 0), (5, 1, 0), (6, 1, 1), (6, 0, 1)):
        gmsh.clear()
        geo = gmsh.model.geo
        surface = geo.addPlaneSurface([_loop(geo, ring) for ring in rings])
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
        if cell.name != QUAD.name:
            continue
        vertices, nodes = orient(QUAD, vertices, nodes[..., :2])
        if not np.isclose(QUAD.integrals(nodes).sum(), area_within(rings), rtol=1e-8):
            continue  # cells overlap
        sines = _sines(nodes, QUAD.vertices)
        if sines.min() > best_quality * (1 + cut):
            best, best_quality = (vertices, nodes), sines.min()
        # An acute corner of the outline is no fault of the mesh.
        edges = QUAD.jacobians(nodes, QUAD.vertices).prod(axis=-1).sum(axis=-1) * (1, -1, -1, 1)
        acute = (edges > 0) & (np.bincount(vertices.ravel())[vertices] == 1) & (sines > 0)
        if (acute | (sines > _GOOD_ANGLE)).all():
            return vertices, nodes
    return best


def _loop(geo: Any, corners: Array) -> int:
    points = [geo.addPoint(x, y, 0) for x, y in corners]
    lines = [geo.addLine(*ends) for ends in zip(points, np.roll(points, -1), strict=True)]
    for line in lines:
        geo.mesh.setTransfiniteCurve(line, 2)
    return geo.addCurveLoop(lines)


def _sines(nodes: Array, points: Array) -> Array:
    """The sine of the angle between a cell's two directions, as (cells, points)."""
    jacobians = QUAD.jacobians(nodes, points)
    return np.linalg.det(jacobians) / np.linalg.norm(jacobians, axis=-2).prod(axis=-1)


def _bend_sides(vertices: Indices, nodes: Array, rings: list[Array], middles: Array) -> None:
    """Put the middles of boundary edges on the outline, where the cell stays well shaped."""
    cells, facets = np.nonzero(exterior_facets(QUAD, vertices))
    middle = QUAD.facet_nodes[facets, 2]
    corners = np.vstack(rings)
    following = np.vstack([np.roll(ring, -1, axis=0) for ring in rings])
    chords = following - corners
    # gmsh keeps the corners to the last bit, so the sum of an edge's ends tells its side.
    sides = {tuple(both): number for number, both in enumerate(corners + following)}
    ends = nodes[cells[:, None], QUAD.facet_vertices[facets]]
    side = np.array([sides.get(tuple(both), -1) for both in ends.sum(axis=1)])
    lengths = np.linalg.norm(chords[side], axis=1)
    across = chords[side][:, ::-1] * (1, -1) / lengths[:, None]
    shift = ((middles[side] - nodes[cells, middle]) * across).sum(axis=1, keepdims=True) * across
    shift[side < 0] = 0  # the edge was cut in two

    bent, which = np.unique(cells, return_inverse=True)
    change = np.zeros_like(nodes[bent])
    change[which, middle] = shift
    change[:, -1] = change.sum(axis=1) / 2
    samples = np.stack(np.meshgrid(*[np.linspace(0, 1, 9)] * 2), axis=-1).reshape(-1, 2)
    straight = np.linalg.det(QUAD.jacobians(nodes[bent], samples))
    for fraction in (1, 0.5, 0.25):
        volumes = np.linalg.det(QUAD.jacobians(nodes[bent] + fraction * change, samples))
        sound = (volumes > 0.4 * straight).all(axis=1)
        nodes[bent[sound]] += fraction * change[sound]
        change[sound] = 0
