"""A case as it was read, before anything is solved, in plain arrays."""

from dataclasses import dataclass
from typing import NamedTuple

from caffe_fem.parameters.fields import Array


class Curve(NamedTuple):
    along: str  # "t", "depth", "z" or "x"
    positions: Array
    values: Array


class Map(NamedTuple):
    places: Array  # (facets, nodes, 2)
    values: Array  # (facets, nodes)


class History(NamedTuple):
    times: Array
    least: Array  # over all places
    greatest: Array


@dataclass(frozen=True)
class Quantity:
    name: str
    unit: str
    span: tuple[float, float] | None  # None: it follows the flow, which is yet to be found
    views: tuple[Curve | Map | History, ...] = ()


class Edge(NamedTuple):
    name: str
    condition: str  # its type, as a case file names it; empty where the flow is given
    lines: Array  # (lines, points, 2)


@dataclass(frozen=True)
class Drawing:
    """The mesh: its section in 2-D, and its plan in 3-D."""

    is_plan: bool
    lines: Array  # (lines, points, 2), the sides of its cells
    edges: tuple[Edge, ...]
    cores: tuple[tuple[float, ...], ...]
