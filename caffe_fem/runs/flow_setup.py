"""What `check` tells and draws of a flow: its mesh, and its fields where they apply. Collective."""

from collections.abc import Iterator

import numpy as np

from caffe_fem.case.given_fields import GivenField
from caffe_fem.case.problems import BOUNDARY_CLASSES
from caffe_fem.errors import InputError
from caffe_fem.geometry.domain import Domain
from caffe_fem.geometry.gathering import gathered
from caffe_fem.meshing.reference import Mask, ReferenceCell
from caffe_fem.messages import note
from caffe_fem.parallel import together
from caffe_fem.parameters.fields import Array, depends_on
from caffe_fem.parameters.problems import FlowProblem
from caffe_fem.physics.ice_state import given_temperature, overburden
from caffe_fem.results.setup import Drawing, Edge, Quantity
from caffe_fem.runs.field_ranges import Region, quantity_of, view_from_above
from caffe_fem.stokes.boundaries.conditions import with_defaults

_HEIGHTS = ("geometry.bed", "geometry.surface", "geometry.thickness")  # told as the mesh has them
_ON_SURFACE = ("velocity.", "time.", "heat.surface_temperature", "geometry.width")


class FlowSetup:
    def __init__(self, problem: FlowProblem, domain: Domain) -> None:
        self._problem, self._domain = problem, domain
        self._conditions = with_defaults(domain, problem.boundaries, problem.ice)
        self._span = (problem.time.start, problem.time.end) if problem.time else None

    def extent(self) -> dict[str, list[float]]:
        axes = "xyz" if self._domain.dimension == 3 else "xz"
        return {axis: self._ends(self._domain.nodes[..., i]) for i, axis in enumerate(axes)}

    def area(self) -> float:
        """Of a 3-D mesh, seen from above."""
        domain = self._domain
        top = domain.facet_values(domain.nodes, domain.top)[..., :2]
        return float(
            domain.comm.allreduce(domain.cell.facet.integrals(top).sum() if len(top) else 0)
        )

    def boundaries(self) -> dict[str, str]:
        """The type of each; none applies to a given flow."""
        types = {kind: name for name, kind in BOUNDARY_CLASSES.items()}
        return {
            name: "" if self._problem.velocity else types[type(boundary)]
            for name, (_, boundary) in self._conditions.items()
        }

    def heights(self, drawn: bool) -> Iterator[Quantity]:
        domain = self._domain
        for name, facets, variable in (
            ("surface", domain.top, "z"),
            ("bed", domain.bottom, "z"),
            ("thickness", domain.top, "thickness"),
        ):
            region = self._on_facets(facets, 1.0)
            values = region.at[variable].round(6)
            # A section shows the first two as it is.
            is_drawn = drawn and (region.is_3d or name == "thickness")
            views = (view_from_above(region.at, values, region),) if is_drawn else ()
            low, high = self._ends(values)
            yield Quantity(name, "m", (low, high), views)

    def quantities(self, fields: list[GivenField], drawn: bool) -> Iterator[Quantity]:
        for given in fields:
            if given.key in _HEIGHTS:
                continue
            try:
                yield quantity_of(given, self._region(given, 1.0), drawn)
            except InputError:  # a file may stop just short of the edge, yet serve the solver
                yield quantity_of(given, self._region(given, 0.5), drawn)

    def note_cores_off_the_ice(self, cores: tuple[tuple[float, ...], ...]) -> None:
        domain = self._domain
        top = domain.facet_variables(domain.top, domain.cell.facet.nodes, 0.0)
        for place in cores:
            offsets = top["x"] + 1j * top["y"] - complex(*place)
            # A facet covers the place if, seen from there, its nodes leave no gap of half a turn.
            angles = np.sort(np.angle(offsets))
            gaps = np.diff(angles, append=angles[:, :1] + 2 * np.pi).max(axis=1)
            covers = (gaps < np.pi + 0.1) | (abs(offsets).min(axis=1) < 1e-3)
            if not domain.comm.allreduce(covers.sum()):
                where = ", ".join(f"{a} = {v:.8g}" for a, v in zip("xy", place, strict=False))
                note(f"output.cores: there is no ice at {where}; move that core.", domain.comm)

    def drawing(self, cores: tuple[tuple[float, ...], ...]) -> Drawing:
        domain, cell = self._domain, self._domain.cell
        is_plan, nodes = domain.dimension == 3, domain.nodes[..., :2]
        if is_plan:
            lines = _sides(cell.facet, gathered(domain, nodes, domain.top))
        else:
            lines = np.concatenate(domain.comm.allgather(_sides(cell, nodes[: domain.owned_cells])))
        edges = []
        for name, condition in self.boundaries().items():
            facets = domain.cell_facet_tags == domain.tags[name]
            facets &= ~(domain.top | domain.bottom) if is_plan else True
            edges.append(Edge(name, condition, _sides(cell.facet, gathered(domain, nodes, facets))))
        return Drawing(is_plan, lines, tuple(edges), cores)

    def _region(self, given: GivenField, reach: float) -> Region:
        """`reach` is the share of the way from each cell's centre to its nodes."""
        domain, key, ice = self._domain, given.key, self._problem.ice
        if key.startswith("boundaries."):
            table = key.rpartition(".")[0]
            tags = [
                domain.tags[name] for name, (own, _) in self._conditions.items() if own == table
            ]
            return self._on_facets(np.isin(domain.cell_facet_tags, tags), reach)
        if key == "heat.geothermal_flux":
            return self._on_facets(domain.bottom, reach)
        top = self._on_facets(domain.top, reach)
        if key.startswith(_ON_SURFACE):
            return top
        at = domain.variables(_points(domain.cell, reach), self._span[0] if self._span else 0.0)
        above = dict(top.at)
        is_known = not (self._problem.heat or (self._span and depends_on(ice.temperature, "t")))
        if is_known and depends_on(given.field, "T"):
            with together(domain.comm):
                for each in (at, above):
                    weight = overburden(ice, each["depth"], domain.tilt)
                    each["T"] = given_temperature(ice, each, weight) if weight.size else weight
        return Region(at, above, top.is_3d, self._span, domain.comm)

    def _on_facets(self, facets: Mask, reach: float) -> Region:
        domain, start = self._domain, self._span[0] if self._span else 0.0
        at = domain.facet_variables(facets, _points(domain.cell.facet, reach), start)
        has_side = domain.comm.allreduce((facets[: domain.owned_cells] & domain.side_facets).sum())
        return Region(at, None if has_side else at, domain.dimension == 3, self._span, domain.comm)

    def _ends(self, values: Array) -> list[float]:
        comm = self._domain.comm
        low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
        return [float(comm.allreduce(low, op=min)), float(comm.allreduce(high, op=max))]


def _points(cell: ReferenceCell, reach: float) -> Array:
    return cell.nodes if reach == 1 else cell.centre + reach * (cell.nodes - cell.centre)


def _sides(cell: ReferenceCell, nodes: Array) -> Array:
    """Of intervals, triangles or quadrilaterals, each as one end, its middle and the other end."""
    sides = np.arange(3)[None] if cell.dimension == 1 else cell.facet_nodes
    return nodes[:, sides[:, [0, 2, 1]]].reshape(-1, 3, 2)
