"""A flow run's fields on some of its cells, as plain arrays."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from caffe_fem.parameters.fields import Array

MESH = ("cell_ids", "coordinates", "on_surface", "node_ids")  # a snapshot's other arrays by cell
BED, SIDE, OPEN, SOLID = 1, 2, 4, 8  # the bits of `boundary`
_ALWAYS = {"a2", "a4_zz", "deformability", "log_enhancement", "stress", "age"}
_ALWAYS |= {"distribution", "log_covariance", "moments"}


@dataclass(frozen=True, kw_only=True, eq=False)
class Snapshot:
    """The cells that one rank owns: n of them, with nn nodes and nq quadrature points each.

    `nodal` holds `velocity` (n, nn, dim), and `pressure`, `depth`, `thickness` and `temperature`
    (n, nn). `pointwise` holds `a2` (n, nq, 6) in the order of `moments.pack`, and
    `deformability`, `log_enhancement`, `stress` and `age` (n, nq); the age is +inf where no ice
    arrives. For pole figures it may hold `distribution` (n, nq, directions), `log_covariance`
    (n, nq, 6) or `moments` (n, nq, 15).

    Runs of format 1 may lack the rest. `pointwise` has `a4_zz` (n, nq, 6). `nodal` has
    `boundary`, whose bits tell what kinds of
    facet a node is on: ice can enter through an `OPEN` one, and cannot cross a `SOLID` one. It has
    `youth`, a continuous 1 / (1 + age / the attribute `age_scale`); with columns at the sides,
    `youth_at_sides`; and with heat, the bed's `melt_rate`.

    `attributes` are JSON: `refinement`, `mirrored`, `enhancement_min`, `enhancement_max`, `tilt`,
    `periodic` and `converged`; and `heat`, true if the temperature was solved for.
    """

    cell_type: str
    time: float | None
    cell_ids: NDArray  # (n,), the same on any number of ranks
    node_reference: Array  # (nn, tdim), the degree-2 Lagrange nodes
    point_reference: Array  # (nq, tdim), the nodes of a discontinuous degree-1 element
    coordinates: Array  # (n, nn, dim)
    on_surface: NDArray  # (n, nn)
    node_ids: NDArray  # (n, nn), the velocity's global node numbers
    nodal: dict[str, NDArray]
    pointwise: dict[str, Array]
    attributes: dict[str, Any] = field(default_factory=dict)

    @property
    def dimension(self) -> int:
        return self.node_reference.shape[1]

    def select(self, cells: NDArray | slice) -> "Snapshot":
        return replace(
            self,
            **{name: getattr(self, name)[cells] for name in MESH},
            nodal={name: values[cells] for name, values in self.nodal.items()},
            pointwise={name: values[cells] for name, values in self.pointwise.items()},
        )

    def only(self, names: Collection[str]) -> "Snapshot":
        return replace(
            self,
            nodal={name: values for name, values in self.nodal.items() if name in names},
            pointwise={name: values for name, values in self.pointwise.items() if name in names},
        )


def joined(pieces: Iterable[Snapshot]) -> Snapshot:
    first, *_ = every = list(pieces)
    mesh: Any = {name: np.concatenate([getattr(one, name) for one in every]) for name in MESH}
    return replace(
        first,
        **mesh,
        nodal={n: np.concatenate([one.nodal[n] for one in every]) for n in first.nodal},
        pointwise={n: np.concatenate([one.pointwise[n] for one in every]) for n in first.pointwise},
    )


def further_names(pointwise: Iterable[str]) -> list[str]:
    """Those of the scalars that only some flows carry."""
    return [name for name in pointwise if name not in _ALWAYS]
