"""Reading or generating a mesh with gmsh, as arrays in basix's order."""

from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.inputs.child_process import in_gmsh
from caffe_fem.inputs.gmsh_scripts import Stage
from caffe_fem.meshing.facets import number_rows
from caffe_fem.meshing.reference import CELL_NAMES, Indices, ReferenceCell, reference_cell
from caffe_fem.meshing.size import MOST_GMSH_CELLS
from caffe_fem.parameters.fields import Array


@dataclass(frozen=True)
class Cells:
    """A whole mesh. Vertices have gmsh's numbers."""

    cell_name: str
    vertices: Indices  # (cells, vertices)
    nodes: Array  # (cells, degree-2 nodes, 3)
    groups: dict[str, Indices]  # the physical groups of facets, as (facets, vertices)
    cut_from: int = 0  # the cells that it had before they were cut into quadrilaterals


def read_cells(path: Path, size_factor: float = 1.0, as_footprint: bool = False) -> Cells:
    """Not collective. Messages start with the name of the file at fault."""
    with TemporaryDirectory(prefix="caffe-fem-") as folder:
        stage = Stage(Path(folder))
        try:
            vetted = stage.add(path)
        except OSError as error:
            raise InputError(f"{error.filename or path}: {error.strerror}") from None
        try:
            return in_gmsh(_load, vetted, stage.structured, size_factor, as_footprint)
        except InputError as error:
            message = str(error).replace(f"{folder}/", "")
            for name, origin in stage.origins.items():
                message = message.replace(name, origin.name)
            raise InputError(f"{path}: {message}") from None


def _load(gmsh: Any, path: Path, structured: bool, size_factor: float, as_footprint: bool) -> Cells:
    gmsh.open(str(path))
    dimension = gmsh.model.getDimension()
    if path.suffix != ".geo":
        _refuse_unsaved_cells(gmsh, dimension)
    elif dimension < 2:
        raise InputError("it has no surface or volume; define one")
    bodies = gmsh.model.getPhysicalGroups(dimension)
    grouped = {tag for group in bodies for tag in gmsh.model.getEntitiesForPhysicalGroup(*group)}
    entities = sorted(grouped or {tag for _, tag in gmsh.model.getEntities(dimension)})
    is_meshed = path.suffix != ".geo" or len(gmsh.model.mesh.getElementTypes(dimension)) > 0
    if size_factor != 1 and (is_meshed or structured):
        raise InputError(
            "geometry.size_factor needs a .geo file whose cells follow from mesh sizes, without "
            "Mesh, Transfinite or Layers; remove the factor, and change the file instead"
        )
    scale = 1.0
    if path.suffix == ".geo":
        scale = gmsh.option.getNumber("Mesh.ScalingFactor")  # which gmsh applies on saving
        if not is_meshed:
            factor = size_factor * gmsh.option.getNumber("Mesh.MeshSizeFactor")
            gmsh.option.setNumber("Mesh.MeshSizeFactor", factor)
            if not structured:
                _refuse_tiny_sizes(gmsh, dimension, entities)
            gmsh.option.setNumber("General.NumThreads", 1)  # or the mesh differs from run to run
            gmsh.model.mesh.generate(dimension)
        for entity in entities:
            if not len(gmsh.model.mesh.getElementTypes(dimension, entity)):
                raise InputError(
                    f"gmsh could not mesh {('surface', 'volume')[dimension - 2]} {entity}; check "
                    "that its boundary is closed and does not cross itself"
                )
    cut_from = _cut_triangles(gmsh, entities) if as_footprint and dimension == 2 else 0
    cell, vertices, nodes = collect_cells(gmsh, dimension, entities)
    # Format 2.2 repeats a cell for each group that it is in.
    kept = np.sort(np.unique(number_rows(vertices), return_index=True)[1])
    if not np.isfinite(nodes).all():
        raise InputError("a node's coordinates are not finite; mesh it again")
    groups = _facet_groups(gmsh, cell)
    return Cells(cell.name, vertices[kept], scale * nodes[kept], groups, cut_from)


def _refuse_unsaved_cells(gmsh: Any, dimension: int) -> None:
    if dimension < 2 or not len(gmsh.model.mesh.getElementTypes(dimension)):
        kind = "Volume" if dimension == 3 else "Surface (or Volume)"
        raise InputError(
            "it holds no cells. Where there are physical groups, gmsh saves only what is in them; "
            f"add a Physical {kind}, or set Mesh.SaveAll = 1, then mesh and save it again"
        )


def _cut_triangles(gmsh: Any, entities: list[int]) -> int:
    """If there is a triangle, cut every cell into quadrilaterals, and tell how many there were."""
    mesh = gmsh.model.mesh
    kinds = {kind for tag in entities for kind in mesh.getElementTypes(2, tag)}
    if not any(mesh.getElementProperties(kind)[0].startswith("Triangle") for kind in kinds):
        return 0
    mesh.removeDuplicateElements()
    count = sum(len(cells) for tag in entities for cells in mesh.getElements(2, tag)[1])
    _limit(3 * count)
    gmsh.option.setNumber("Mesh.SubdivisionAlgorithm", 1)
    gmsh.option.setNumber("Mesh.SecondOrderLinear", 1)  # a .msh file has no curves to put nodes on
    mesh.refine()
    return count


def collect_cells(
    gmsh: Any, dimension: int, entities: list[int]
) -> tuple[ReferenceCell, Indices, Array]:
    """The cell type, the vertices, and degree-2 nodes on gmsh's cells of whatever order."""
    mesh = gmsh.model.mesh
    kinds = sorted({kind for tag in entities for kind in mesh.getElementTypes(dimension, tag)})
    names = [mesh.getElementProperties(kind)[0] for kind in kinds]
    if len(kinds) != 1 or names[0].split()[0].lower() not in CELL_NAMES:
        raise InputError(
            f"its cells are {' and '.join(names) or 'missing'}; they must be all triangles, all "
            "quadrilaterals, all tetrahedra or all hexahedra. Remove Recombine, or set "
            "Mesh.SubdivisionAlgorithm = 1 for quadrilaterals or 2 for hexahedra"
        )
    cell = reference_cell(names[0].split()[0].lower())
    _, _, _, count, local, _ = mesh.getElementProperties(kinds[0])
    tags = np.concatenate([mesh.getElementsByType(kinds[0], tag)[1] for tag in entities])
    tags = tags.reshape(-1, count)
    _limit(len(tags))

    points = cell.nodes if cell.is_simplex else 2 * cell.nodes - 1
    padded = np.pad(points, ((0, 0), (0, 3 - dimension))).ravel()
    shapes = mesh.getBasisFunctions(kinds[0], padded, "Lagrange")[1].reshape(len(points), count)
    offsets = points[: len(cell.vertices), None] - local.reshape(count, dimension)
    corners = np.linalg.norm(offsets, axis=-1).argmin(axis=1)

    numbers, coordinates, _ = mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(numbers)
    coordinates = coordinates.reshape(-1, 3)[order[numbers[order].searchsorted(tags)]]
    return cell, tags[:, corners].astype(np.int64), shapes.round(10) @ coordinates


def _facet_groups(gmsh: Any, cell: ReferenceCell) -> dict[str, Indices]:
    corners = cell.facet_vertices.shape[1]
    groups: dict[str, list[Indices]] = {}
    for dimension, number in gmsh.model.getPhysicalGroups(cell.dimension - 1):
        name = gmsh.model.getPhysicalName(dimension, number).strip() or str(number)
        facets = groups.setdefault(name, [np.zeros((0, corners), dtype=np.int64)])
        for entity in gmsh.model.getEntitiesForPhysicalGroup(dimension, number):
            kinds, _, tags = gmsh.model.mesh.getElements(dimension, entity)
            for kind, nodes in zip(kinds, tags, strict=True):
                _, _, _, count, _, primary = gmsh.model.mesh.getElementProperties(kind)
                if primary == corners:
                    facets.append(nodes.reshape(-1, count)[:, :corners].astype(np.int64))
    return {name: np.concatenate(facets) for name, facets in groups.items()}


def _limit(cells: float) -> None:
    if cells > MOST_GMSH_CELLS:
        raise InputError(
            f"it asks for about {cells:.2g} cells, over the limit of {MOST_GMSH_CELLS:,}; give "
            "larger mesh sizes, in metres"
        )


def _refuse_tiny_sizes(gmsh: Any, dimension: int, entities: list[int]) -> None:
    """Count the cells that the largest allowed size gives, before making any."""
    option, bodies = gmsh.option.getNumber, [(dimension, tag) for tag in entities]
    size = option("Mesh.MeshSizeMax")
    points = gmsh.model.getBoundary(bodies, combined=False, oriented=False, recursive=True)
    sizes = gmsh.model.mesh.getSizes(points) if points else np.zeros(1)
    if sizes.all() and option("Mesh.MeshSizeFromPoints") * option(
        "Mesh.MeshSizeExtendFromBoundary"
    ):
        size = min(size, max(sizes.max(), option("Mesh.MeshSizeMin")))
    size *= option("Mesh.MeshSizeFactor")
    if not size > 0:
        raise InputError("its mesh size is not positive; give a size in metres")
    extent = np.sort(np.ptp(np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3)), axis=0))
    per_cube = 2 if dimension == 2 else 4
    if per_cube * np.prod(extent[-dimension:] / size) <= MOST_GMSH_CELLS:
        return
    # A sloping glacier fills little of its bounding box, so measure it on a coarse mesh.
    coarse = {f"Mesh.MeshSize{end}": extent[-1] / 20 for end in ("Min", "Max")}
    coarse |= {"Mesh.MeshSizeFactor": 1, "Mesh.ElementOrder": 1, "Mesh.RecombineAll": 0}
    saved = {name: option(name) for name in coarse}
    for name, value in coarse.items():
        gmsh.option.setNumber(name, value)
    gmsh.model.mesh.generate(dimension)
    measure = sum(
        np.abs(gmsh.model.mesh.getElementQualities(elements, "volume")).sum()
        for body in bodies
        for elements in gmsh.model.mesh.getElements(*body)[1]
    )
    _limit(per_cube * measure / size**dimension)
    gmsh.model.mesh.clear()
    for name, value in saved.items():
        gmsh.option.setNumber(name, value)
