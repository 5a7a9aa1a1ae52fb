"""Columns of cells between a bed and a surface."""

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.geometry.distribute import distribute_cells, place_cells, share
from caffe_fem.geometry.domain import Domain
from caffe_fem.geometry.field_values import horizontal_variables, sample, sample_width
from caffe_fem.meshing.footprint import Footprint
from caffe_fem.meshing.names import STANDARD_TAGS
from caffe_fem.meshing.reference import Indices, Mask, ReferenceCell, reference_cell
from caffe_fem.messages import note
from caffe_fem.parallel import Comm
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.geometry import BARE_GROUND_MISMATCH, Extrusion

LARGEST_INVERTED_SHARE = 0.2
SEAM_TOLERANCE = 1e-4  # of the thickness or width; tables are rounded


def extrude(geometry: Extrusion, footprint: Footprint, comm: Comm) -> Domain:
    base, layer_count = footprint.cell, geometry.cells[-1]
    cell = reference_cell("quadrilateral" if base.dimension == 1 else "hexahedron")
    topology = distribute_cells(
        comm,
        cell,
        _stack(footprint.vertices(share(footprint.count, comm)), layer_count),
        footprint.vertex_count * (layer_count + 1),
        lambda cells: footprint.owners(cells // layer_count, comm.size),
    )
    ids = np.asarray(topology.original_cell_index, dtype=np.int64)
    columns, column = np.unique(ids // layer_count, return_inverse=True)
    layers = ids % layer_count

    points = footprint.nodes(columns)
    areas = base.integrals(points) * (footprint.owners(columns, comm.size) == comm.rank)[:, None]
    areas /= comm.allreduce(areas.sum())
    surface, thickness = _elevations(geometry, base, points, areas, comm)

    below = (column[:, None], base.node_at(cell.nodes[:, :-1]))
    heights = np.append(0, np.geomspace(geometry.layer_ratio, 1, layer_count)).cumsum()
    levels = layers[:, None] + cell.nodes[:, -1]
    depth_fraction = 1 - np.interp(levels, np.arange(layer_count + 1), heights) / heights[-1]
    z = surface[below] - depth_fraction * thickness[below]
    nodes = np.concatenate([points[below], z[..., None]], axis=-1)
    tags = _facet_tags(cell, base, footprint.side_tags(columns)[column], layers, layer_count)
    width = _width(geometry, base, points, comm)
    mean_thickness = comm.allreduce((areas * thickness).sum())
    return Domain(
        place_cells(comm, topology, nodes),
        cell_facet_tags=tags,
        tags={name: STANDARD_TAGS[name] for name in ("bed", "surface")} | footprint.tags,
        sides=tuple(name for name in footprint.tags if name not in footprint.walls),
        beds=("bed", *footprint.walls),
        top=tags == STANDARD_TAGS["surface"],
        bottom=tags == STANDARD_TAGS["bed"],
        heights=(surface[below], (surface - thickness)[below], mean_thickness),
        width=None if width is None else width[below],
        minimum_thickness=geometry.minimum_thickness,
        tilt=geometry.tilt,
        periodic=tuple(axis for axis in "xy" if axis in geometry.periodic),
        layer_count=layer_count,
    )


def _stack(vertices: Indices, layer_count: int) -> Indices:
    lower = vertices[:, None, :] * (layer_count + 1) + np.arange(layer_count)[:, None]
    return np.concatenate([lower, lower + 1], axis=-1).reshape(-1, 2 * vertices.shape[1])


def _facet_tags(
    cell: ReferenceCell, base: ReferenceCell, side_tags: Indices, layers: Indices, layer_count: int
) -> Indices:
    tags = np.zeros((len(layers), len(cell.facet_vertices)), dtype=np.int64)
    for facet, middle in enumerate(cell.vertices[cell.facet_vertices].mean(axis=1)):
        if middle[-1] == 0:
            tags[layers == 0, facet] = STANDARD_TAGS["bed"]
        elif middle[-1] == 1:
            tags[layers == layer_count - 1, facet] = STANDARD_TAGS["surface"]
        else:
            tags[:, facet] = side_tags[:, base.on_facets(middle[None, :-1]).argmax()]
    return tags


def _elevations(
    geometry: Extrusion, base: ReferenceCell, points: Array, areas: Array, comm: Comm
) -> tuple[Array, Array]:
    """The surface, and a thickness that is nowhere under the minimum, between nodes either."""
    least = geometry.minimum_thickness

    def surface_and_thickness(points: Array) -> tuple[Array, Array]:
        def values(name: str) -> Array:
            at = horizontal_variables(points)
            return sample(comm, getattr(geometry, name), at, f"geometry.{name}")

        if geometry.thickness is None:
            return (surface := values("surface")), surface - values("bed")
        thickness = values("thickness")
        if geometry.surface is None:
            return values("bed") + np.maximum(thickness, 0), thickness
        return values("surface"), thickness

    surface, given = surface_and_thickness(points)
    _refuse_inverted(geometry, given, areas, comm)
    thickness = np.maximum(given, least)

    for axis in geometry.periodic:
        at_end, opposite = _seam(geometry, points, axis)
        low_surface, low_thickness = surface_and_thickness(opposite)
        low_thickness = np.maximum(low_thickness, least)
        rise = surface[at_end] - low_surface
        most = comm.allreduce(rise.max(initial=-np.inf), op=max)
        fewest = comm.allreduce(rise.min(initial=np.inf), op=min)
        gap = comm.allreduce(np.abs(thickness[at_end] - low_thickness).max(initial=0), op=max)
        tolerance = SEAM_TOLERANCE * comm.allreduce((areas * thickness).sum())
        for quantity, mismatch in (("thickness", gap), ("surface's shape", most - fewest)):
            if mismatch > tolerance:
                raise InputError(
                    f"geometry.periodic: the {quantity} differs by {mismatch:.3g} m between the "
                    f"two ends in {axis}; make bed and surface repeat, but for one vertical shift"
                )
        surface[at_end], thickness[at_end] = low_surface + (most + fewest) / 2, low_thickness

    thickness = lift_between_vertices(base, thickness, least)
    lowered = comm.allreduce(areas[thickness > given + 1e-6].sum())
    if lowered > 0:
        deepest = comm.allreduce((thickness - given).max(initial=0), op=max)
        note(
            f"The bed was lowered by up to {deepest:.3g} m over {100 * lowered:.2g} % of the area, "
            f"to keep the ice at least {least:g} m thick (geometry.minimum_thickness).",
            comm,
        )
    return surface, thickness


def _refuse_inverted(geometry: Extrusion, thickness: Array, areas: Array, comm: Comm) -> None:
    """A surface a little under the bed is bare ground. Far under it, something is swapped."""
    thickest = comm.allreduce(thickness.max(initial=0), op=max)
    slack = max(geometry.minimum_thickness, min(BARE_GROUND_MISMATCH, 0.05 * thickest))
    inverted = thickness < -slack
    share = comm.allreduce(areas[inverted].sum())
    # A small glacier in a large box is upside down over little of the area, but most of the volume.
    volume = comm.allreduce((areas * thickness)[np.abs(thickness) > slack].sum())
    if share <= LARGEST_INVERTED_SHARE and volume >= 0:
        return
    if geometry.thickness is not None:
        raise InputError(
            f"geometry.thickness: it is negative over {share:.0%} of the area; check its sign"
        )
    raise InputError(
        f"geometry.surface: it lies below geometry.bed by more than {slack:.3g} m over {share:.0%} "
        "of the area; both are elevations in metres with z up, so check that they are not swapped"
    )


def lift_between_vertices(base: ReferenceCell, values: Array, least: float) -> Array:
    """Raise the middle nodes until no Bernstein coefficient is under `least`.

    A parabola through three good values can dip below zero between them, which would turn
    a cell inside out. An edge's middle depends on that edge alone, so neighbours agree.
    """
    values = values.copy()
    to_coefficients = np.linalg.inv(base.bernstein)
    for node in range(len(base.vertices), len(base.nodes)):
        shortfall = least - values @ to_coefficients[node]
        values[:, node] += np.where(shortfall > 1e-9, shortfall, 0) / to_coefficients[node, node]
    return values


def _seam(geometry: Extrusion, points: Array, axis: str) -> tuple[Mask, Array]:
    """Which points lie at the high end of an axis, and their twins at the low end."""
    index = "xy".index(axis)
    low, high = getattr(geometry, axis)
    at_end = points[..., index] == high
    opposite = points[at_end]
    opposite[:, index] = low
    return at_end, opposite


def _width(geometry: Extrusion, base: ReferenceCell, points: Array, comm: Comm) -> Array | None:
    if geometry.width is None:
        return None
    width = sample_width(comm, geometry.width, points, base.shapes(base.quadrature(9)[0]))
    if geometry.periodic:
        ends = horizontal_variables(np.array(geometry.x, dtype=float)[:, None])
        left, right = sample(comm, geometry.width, ends, "geometry.width")
        if abs(left - right) > SEAM_TOLERANCE * max(left, right):
            raise InputError(
                f"geometry.width: it is {left:.6g} and {right:.6g} at the two periodic ends; "
                "make them equal, or remove geometry.periodic"
            )
    return width
