"""A distributed mesh of ice, with its named boundaries, surface and bed."""

import hashlib
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
from numpy.typing import NDArray

from caffe_fem.geometry.communication import Sums, lasting_copy
from caffe_fem.geometry.field_values import sample
from caffe_fem.geometry.variables import MeshVariables
from caffe_fem.meshing.reference import Indices, Mask, reference_cell
from caffe_fem.meshing.sheet import height_above
from caffe_fem.parameters.fields import Array, Field

# Where a mesh pinches out, `depth / thickness` must still be a number.
_THINNEST = 1e-9


class Domain:
    """Made by `build_domain` or `adopt_mesh`. Arrays by cell hold the owned cells, then the ghosts.

    `nodes` are the cells' degree-2 nodes, as (cells, nodes, axes). `surface`, `bed` and `width` are
    discontinuous degree-2 functions, constant along z. `beds`, `surfaces` and `sides` sort the
    names in `tags`. `top` and `bottom` mark, as (cells, facets of a cell), the facets that make up
    the ice's upper and lower faces. Whatever keeps geometry renews it when `moves` has changed.
    """

    def __init__(
        self,
        mesh: Any,
        *,
        cell_facet_tags: Indices,
        tags: dict[str, int],
        sides: tuple[str, ...],
        beds: tuple[str, ...] = ("bed",),
        surfaces: tuple[str, ...] = ("surface",),
        top: Mask,
        bottom: Mask,
        heights: tuple[Array, Array, float] | None = None,  # surface, bed and mean thickness
        width: Array | None = None,
        minimum_thickness: float = 1.0,
        tilt: float = 0.0,
        periodic: tuple[str, ...] = (),
        layer_count: int | None = None,
    ) -> None:
        self.mesh = mesh
        self.comm = lasting_copy(mesh.comm)
        self.dimension: int = mesh.topology.dim
        self.cell = reference_cell(mesh.topology.cell_name())
        self.owned_cells: int = mesh.topology.index_map(self.dimension).size_local
        self.cell_ids: Indices = np.array(mesh.topology.original_cell_index, dtype=np.int64)
        self.cell_facet_tags = cell_facet_tags
        self.tags = tags
        self.sides = sides
        self.beds = beds
        self.surfaces = surfaces
        self.top = top
        self.bottom = bottom
        self.minimum_thickness = minimum_thickness
        self.tilt = tilt
        self.periodic = periodic
        self.layer_count = layer_count
        self.layers = None if layer_count is None else self.cell_ids % layer_count
        self.nodes = nodes_of(mesh)
        self.moves = 0
        self.fingerprint = self._fingerprint()

        element = basix.ufl.element("Lagrange", self.cell.name, 2, discontinuous=True)
        self._space = dolfinx.fem.functionspace(mesh, element)
        self.surface = dolfinx.fem.Function(self._space, name="surface")
        self.bed = dolfinx.fem.Function(self._space, name="bed")
        self._set_heights(*(heights or self._measured_heights()))
        self.width = None
        if width is not None:
            self.width = dolfinx.fem.Function(self._space, name="width")
            self.width.x.array[self._space.dofmap.list] = width

    @property
    def identity(self) -> tuple[str, Indices]:
        """What stored state knows this mesh and its owned cells by."""
        return self.fingerprint, self.cell_ids[: self.owned_cells]

    @property
    def side_facets(self) -> Mask:
        """The boundary that is neither surface nor bed, as (owned cells, facets)."""
        return ((self.cell_facet_tags > 0) & ~self.top & ~self.bottom)[: self.owned_cells]

    def lift(self, z: Array) -> None:
        """Move the nodes of a degree-2 mesh to these heights."""
        geometry = self.mesh.geometry
        geometry.x[geometry.dofmaps[0], self.dimension - 1] = z
        self.nodes = nodes_of(self.mesh)
        self.moves += 1

    def was_moved(self) -> bool:
        """Whether a script has changed the mesh's coordinates. Collective."""
        return self.comm.allreduce(not np.array_equal(nodes_of(self.mesh), self.nodes), op=max)

    def follow(self) -> None:
        """Take up coordinates that a script has changed. Collective."""
        if self.was_moved():
            self.nodes = nodes_of(self.mesh)
            self.moves += 1
            self.fingerprint = self._fingerprint()
            self._set_heights(*self._measured_heights())

    def at_nodes(self, function: Any) -> Array:
        """The values of a scalar degree-2 function, such as `surface`, as (cells, nodes)."""
        return function.x.array.take(function.function_space.dofmap.list)

    def facet_values(self, values: NDArray, facets: Mask) -> NDArray:
        """From (cells, nodes, ...) to (marked facets of owned cells, a facet's nodes, ...)."""
        cells, local = np.nonzero(facets[: self.owned_cells])
        return values[cells[:, None], self.cell.facet_nodes[local]]

    def variables(self, reference_points: Array, time: float = 0.0) -> MeshVariables:
        """What a field may depend on, as (owned cells, points). Not collective."""
        owned, points = slice(self.owned_cells), np.arange(len(reference_points))
        found = self._variables(owned, self.cell.shapes(reference_points), time)
        cells = np.arange(self.owned_cells)[:, None]
        return MeshVariables(found, self.mesh, reference_points, cells, points)

    def facet_variables(self, facets: Mask, points: Array, time: float) -> MeshVariables:
        """The same as (marked facets of owned cells, points of the reference facet)."""
        cells, local = np.nonzero(facets[: self.owned_cells])
        nodes = cells[:, None], self.cell.facet_nodes[local]
        found = self._variables(nodes, self.cell.facet.shapes(points), time)
        rows = local[:, None] * len(points) + np.arange(len(points))
        return MeshVariables(found, self.mesh, self.cell.on_each_facet(points), nodes[0], rows)

    def _variables(self, chosen: Any, shapes: Array, time: float) -> dict[str, Array]:
        nodes, dofs = self.nodes[chosen], self._space.dofmap.list[chosen]
        surface, bed = self.surface.x.array.take(dofs), self.bed.x.array.take(dofs)
        # As offsets from one node, a coordinate that is constant along a facet stays exactly so.
        exact = _snapped(shapes).T
        *plan, z = (
            each[:, :1] + (each - each[:, :1]) @ exact for each in np.moveaxis(nodes, -1, 0)
        )
        thickness = np.maximum((surface - bed) @ shapes.T, _THINNEST)
        depth = np.clip((surface - nodes[..., -1]) @ exact, 0, thickness)
        return {
            "x": plan[0],
            "y": plan[1] if len(plan) == 2 else np.zeros(z.shape),
            "z": z,
            "depth": depth,
            "thickness": thickness,
            "t": np.full_like(depth, time),
        }

    def interpolate_on(
        self, facets: Mask | None, field: Field, function: Any, time: float, key: str = "a field"
    ) -> None:
        """Fill a scalar Lagrange function, or only its values on the marked facets. Collective."""
        space = function.function_space
        points = space.element.interpolation_points
        needed = np.ones((self.owned_cells, len(points)), dtype=bool)
        if facets is not None:
            needed = facets[: self.owned_cells] @ self.cell.on_facets(points)
        values = np.zeros(needed.shape)
        if callable(field):
            at = self.variables(points, time).select(needed)
            values[needed] = sample(self.comm, field, at, key)
        reached = self.fill(function, values, needed)
        if not callable(field):
            function.x.array[reached] = field

    def fill(self, function: Any, values: Array, given: Mask | None = None) -> Mask:
        """Set a scalar function from (owned cells, dofs of a cell); tell which dofs were set.

        Collective. A dof's owner may hold no cell that gives it, and a periodic seam has two
        places; the mean over all cells is the same on any number of ranks.
        """
        dofmap = function.function_space.dofmap
        given = np.ones(values.shape, dtype=bool) if given is None else given
        dofs = dofmap.list[: self.owned_cells][given]
        totals, counts = Sums(dofmap.index_map).counted(dofs, values[given])
        reached = counts > 0
        function.x.array[reached] = totals[reached] / counts[reached]
        return reached

    def surface_nodes(self, reference_points: Array) -> Mask:
        """Whether each point lies on a facet of its cell that is part of the surface."""
        return self.top @ self.cell.on_facets(reference_points)

    def tag_facets(self, cell_facet_tags: Indices | Mask) -> Any:
        """Mesh tags from values by cell and facet, of which 0 stands for none. Collective."""
        topology, dimension = self.mesh.topology, self.dimension
        topology.create_connectivity(dimension - 1, dimension)
        topology.create_connectivity(dimension, dimension - 1)
        facets = topology.connectivity(dimension, dimension - 1).array
        values = cell_facet_tags.ravel().astype(np.int32)
        tagged = np.flatnonzero(values)
        tagged = tagged[np.argsort(facets[tagged])]
        return dolfinx.mesh.meshtags(self.mesh, dimension - 1, facets[tagged], values[tagged])

    def _set_heights(self, surface: Array, bed: Array, mean_thickness: float) -> None:
        self.surface.x.array[self._space.dofmap.list] = surface
        self.bed.x.array[self._space.dofmap.list] = bed
        self.mean_thickness = float(mean_thickness)

    def _measured_heights(self) -> tuple[Array, Array, float]:
        """Of a mesh without columns, where each rank must look through the whole of both faces."""
        top, bottom = self._whole_sheet(self.top), self._whole_sheet(self.bottom)
        facet, mirror = self.cell.facet, np.array([1, 1, -1][-self.dimension :])
        volume = self.comm.allreduce(self.cell.integrals(self.nodes[: self.owned_cells]).sum())
        return (
            height_above(facet, top, self.nodes),
            -height_above(facet, bottom * mirror, self.nodes * mirror),
            volume / facet.integrals(top[..., :-1]).sum(),
        )

    def _whole_sheet(self, facets: Mask) -> Array:
        """The marked facets' nodes, in an order that settles ties alike on any number of ranks."""
        ids = self.cell_ids[np.nonzero(facets[: self.owned_cells])[0]]
        order = np.argsort(np.concatenate(self.comm.allgather(ids)), kind="stable")
        return np.concatenate(self.comm.allgather(self.facet_values(self.nodes, facets)))[order]

    def _fingerprint(self) -> str:
        """A sum of the cells' hashes, so neither their order nor their owners matter."""
        owned = slice(self.owned_cells)
        # To the millimetre, and off the round numbers where processors might round differently.
        rounded = np.floor(self.nodes[owned] * 1e3 + 0.381966).astype(np.int64).view(np.uint64)
        hashes = self.cell_ids[owned].astype(np.uint64)
        for values in rounded.reshape(self.owned_cells, self.cell.nodes.size).T:
            hashes = (hashes ^ values) * np.uint64(0x9E3779B97F4A7C15)
            hashes ^= hashes >> np.uint64(29)
        total = self.comm.allreduce(int(hashes.sum())) % 2**64
        text = f"{self.cell.name} {self.periodic} {total}"
        return hashlib.sha256(text.encode()).hexdigest()[:32]


def nodes_of(mesh: Any) -> Array:
    """The degree-2 nodes of every cell, whatever the degree of the mesh."""
    cell, geometry = reference_cell(mesh.topology.cell_name()), mesh.geometry
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    shapes = _snapped(element.tabulate(0, cell.nodes)[0, :, :, 0])
    return shapes @ geometry.x[geometry.dofmaps[0], : cell.dimension]


def _snapped(shapes: Array) -> Array:
    return np.where(np.abs(shapes - np.rint(shapes)) < 1e-13, np.rint(shapes), shapes)
