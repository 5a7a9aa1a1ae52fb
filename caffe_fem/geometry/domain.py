"""A distributed mesh of ice, with its named boundaries, surface and bed."""

import hashlib
from typing import Any

import basix.ufl
import dolfinx
import numpy as np

from caffe_fem.geometry.field_values import horizontal_variables, sample
from caffe_fem.geometry.reference import Indices, Mask, reference_cell
from caffe_fem.parameters.fields import Array, Field

# Where a mesh pinches out, `depth / thickness` must still be a number.
_THINNEST = 1e-9


class Domain:
    """Made by `build_domain`. Arrays by cell hold the owned cells, then the ghosts.

    `surface`, `bed` and `width` are discontinuous degree-2 functions, constant along z.
    Each name in `tags` is one of `beds`, `surfaces` or `sides`. `top` and `bottom` mark, as
    (cells, facets of a cell), the facets that make up the ice's upper and lower faces.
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
        surface: Array,
        bed: Array,
        width: Array | None,
        mean_thickness: float,
        minimum_thickness: float,
        tilt: float,
        periodic: tuple[str, ...] = (),
        layer_count: int | None = None,
    ) -> None:
        self.mesh = mesh
        self.comm = mesh.comm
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
        self.mean_thickness = float(mean_thickness)
        self.minimum_thickness = minimum_thickness
        self.tilt = tilt
        self.periodic = periodic
        self.layer_count = layer_count
        self.layers = None if layer_count is None else self.cell_ids % layer_count
        self.facet_tags = self.tag_facets(cell_facet_tags)
        self.fingerprint = self._fingerprint()

        element = basix.ufl.element("Lagrange", self.cell.name, 2, discontinuous=True)
        self._space = dolfinx.fem.functionspace(mesh, element)
        self.surface = self._function("surface", surface)
        self.bed = self._function("bed", bed)
        self.width = None if width is None else self._function("width", width)

    @property
    def nodes(self) -> Array:
        """A view of the geometry, as (cells, degree-2 nodes, axes). Writing moves the mesh."""
        return self.mesh.geometry.x.reshape(-1, len(self.cell.nodes), 3)[..., : self.dimension]

    def at_nodes(self, function: Any) -> Array:
        """The values of a scalar degree-2 function, such as `surface`, as (cells, nodes)."""
        return function.x.array[function.function_space.dofmap.list]

    def facet_values(self, values: Array, facets: Mask) -> Array:
        """From (cells, nodes, ...) to (marked facets of owned cells, a facet's nodes, ...)."""
        cells, local = np.nonzero(facets[: self.owned_cells])
        return values[cells[:, None], self.cell.facet_nodes[local]]

    def variables(self, reference_points: Array, time: float = 0.0) -> dict[str, Array]:
        """What a field may depend on, as (cells, points). Not collective."""
        shapes = self.cell.shapes(reference_points)
        nodes, surface = self.nodes, self.at_nodes(self.surface)
        # As offsets from one node, a coordinate that is constant along a facet stays exactly so.
        points = nodes[:, :1] + _snapped(shapes) @ (nodes - nodes[:, :1])
        thickness = np.maximum((surface - self.at_nodes(self.bed)) @ shapes.T, _THINNEST)
        depth = np.clip((surface - nodes[..., -1]) @ _snapped(shapes).T, 0, thickness)
        return {
            **horizontal_variables(points[..., :-1]),
            "z": points[..., -1],
            "depth": depth,
            "thickness": thickness,
            "t": np.full_like(depth, time),
        }

    def interpolate(
        self, field: Field, function: Any, time: float = 0.0, boundary: str | None = None
    ) -> None:
        """Fill a scalar Lagrange or quadrature function. Collective.

        With `boundary`, only the values that it needs are evaluated, and the rest are kept.
        """
        facets = None if boundary is None else self.cell_facet_tags == self.tags[boundary]
        self.interpolate_on(facets, field, function, time)

    def interpolate_on(
        self, facets: Mask | None, field: Field, function: Any, time: float, key: str = "a field"
    ) -> None:
        """As `interpolate`, on the marked facets. `key` names the field in messages."""
        space = function.function_space
        points = space.element.interpolation_points
        needed = np.ones((len(self.cell_ids), len(points)), dtype=bool)
        if facets is not None:
            on_facets = self.cell.on_facets(points)
            needed = facets @ (on_facets if on_facets.any() else ~on_facets)
        needed = needed[: self.owned_cells]
        values = np.zeros(needed.shape)
        if callable(field):
            everywhere = self.variables(points, time)
            at = {name: array[: self.owned_cells][needed] for name, array in everywhere.items()}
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
        sums = dolfinx.la.vector(dofmap.index_map, 2)
        pairs = sums.array.reshape(-1, 2)
        pairs[:, 0] = np.bincount(dofs, values[given], len(pairs))
        pairs[:, 1] = np.bincount(dofs, minlength=len(pairs))
        sums.scatter_reverse(dolfinx.la.InsertMode.add)
        sums.scatter_forward()
        reached = pairs[:, 1] > 0
        function.x.array[reached] = pairs[reached, 0] / pairs[reached, 1]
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

    def _function(self, name: str, values: Array) -> Any:
        function = dolfinx.fem.Function(self._space, name=name)
        function.x.array[self._space.dofmap.list] = values
        return function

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


def _snapped(shapes: Array) -> Array:
    return np.where(np.abs(shapes - np.rint(shapes)) < 1e-13, np.rint(shapes), shapes)
