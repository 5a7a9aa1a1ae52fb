"""A coarse correction for periodic flows, in which the same ice passes again and again.

Where it strains little in one passage, sweeps crawl. The slow part of the error is then nearly
uniform along the flow, so it is solved for on one cross-section, whose cells are the sums of the
streamtubes (the full approximation scheme of Brandt 1977). Every rank holds that section.
"""

from dataclasses import replace

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from caffe_fem.geometry.domain import Domain
from caffe_fem.parameters.fields import Array
from caffe_fem.transport.advection import Advection
from caffe_fem.transport.fabric.kernel import DIFFUSIVITY, MIGRATION, ROTATION, Equation, Kernel
from caffe_fem.transport.halo import Halo
from caffe_fem.transport.schedule import Schedule

_SWEEPS = 4
_MOST_TUBES_ACROSS = 32  # every rank holds the cross-section, so it must stay small


class CrossSection:
    """Collective."""

    def __init__(self, kernel: Kernel, fine: Equation, halo: Halo, streamtubes: NDArray) -> None:
        self._kernel, self._fine, self._comm = kernel, fine, halo.comm
        self._owned_tubes = streamtubes
        self._tubes = halo.extended(streamtubes)
        self._count = halo.comm.allreduce(streamtubes.max(initial=-1), MPI.MAX) + 1
        self._sizes = np.maximum(self._sum(np.ones(len(streamtubes))), 1)

        advection = fine.advection
        behind = np.where(advection.neighbours < 0, -1, self._tubes[advection.neighbours])
        within = behind == streamtubes[:, None]
        neighbours = np.full((self._count, behind.shape[1]), -1, dtype=np.int32)
        np.maximum.at(neighbours, streamtubes, np.where(within, -1, behind).astype(np.int32))
        halo.comm.Allreduce(MPI.IN_PLACE, neighbours, MPI.MAX)
        internal = np.einsum("cf,cfij->cij", within, advection.upwind)
        self._advection = Advection(
            own=self._sum(advection.own - internal),
            upwind=self._sum(advection.upwind * ~within[..., None, None]),
            entry=self._sum(advection.entry),
            neighbours=neighbours,
            volumes=np.maximum(self._sum(advection.volumes), 1e-300),
            outflow=self._sum(advection.outflow * ~within),
            seams=np.zeros(neighbours.shape, dtype=bool),
            side_entry=self._sum(advection.side_entry),
        )
        self._coefficients = self._mean(fine.coefficients)
        # Strain that cancels along the tube still mixes the fabric; without it we overcorrect.
        deviation = (fine.coefficients - self._coefficients[streamtubes])[:, ROTATION]
        spread = self._mean(np.linalg.norm(deviation, axis=1, keepdims=True))
        self._coefficients[:, DIFFUSIVITY] += 0.05 * spread[:, 0]
        self._order = Schedule(self._advection, Halo.serial(), np.zeros(self._count)).order
        # The section only takes a step in pseudo-time: a long one where the ice strains little in
        # a passage, and next to none where it strains much, as the sweeps do better there.
        rate = self._mean(np.linalg.norm(fine.coefficients[:, ROTATION], axis=1, keepdims=True))
        rate += self._coefficients[:, [MIGRATION]]
        through = self._sum(np.sum(advection.inflow * advection.seams, axis=1))
        strain = np.sum(rate[:, 0] * self._advection.volumes, axis=1) / np.maximum(through, 1e-30)
        damping = rate * (0.03 + 0.3 * np.minimum(strain, 1e3)[:, None, None])
        self._advection = self._advection.with_decay(1 / np.maximum(damping, 1e-30))

    def correct(self, values: Array, tolerance: float) -> float:
        """Shift all the cells of each streamtube alike; return the shift's root mean square."""
        mean = self._sum(values[: len(self._owned_tubes)]) / self._sizes[:, None, None]
        coarse = Equation(
            self._advection, self._coefficients, np.zeros_like(mean), is_physical=False
        )
        source = self._sum(self._kernel.residual(self._fine, values))
        coarse = replace(coarse, source=source - self._kernel.residual(coarse, mean))
        solution = mean.copy()
        for _ in range(_SWEEPS):
            sums = self._kernel.solve(coarse, solution, self._order, tolerance, may_skip=False)
            if sums[0] <= self._count * tolerance**2:
                break
        # Processors may round differently, and all must go on alike.
        shift = solution - mean
        with np.errstate(all="ignore"):
            trusted = np.sum(shift**2, axis=(1, 2)) < 1e3 * np.sum(mean**2, axis=(1, 2))
        shift[~trusted] = 0
        self._comm.Bcast(shift)
        values += shift[self._tubes]
        return float(np.sqrt(np.mean(shift**2)))

    def _sum(self, values: Array) -> Array:
        sums = np.zeros((self._count, *values.shape[1:]))
        for tube in np.unique(self._owned_tubes):
            sums[tube] = values[self._owned_tubes == tube].sum(axis=0)
        self._comm.Allreduce(MPI.IN_PLACE, sums)
        return sums

    def _mean(self, values: Array) -> Array:
        weighted = self._sum(values * self._fine.advection.volumes[:, None])
        return weighted / self._advection.volumes[:, None]


def streamtubes(domain: Domain) -> NDArray | None:
    """Number the rows of cells along a periodic direction, for the owned cells. Collective."""
    if not domain.periodic or domain.layers is None:
        return None
    layers = domain.layers[: domain.owned_cells]
    if domain.dimension == 2:
        return layers
    across = domain.nodes[: domain.owned_cells, :, 1 if "x" in domain.periodic else 0]
    low = domain.comm.allreduce(across.min(initial=np.inf), MPI.MIN)
    span = domain.comm.allreduce(across.max(initial=-np.inf), MPI.MAX) - low
    width = domain.comm.allreduce(np.ptp(across, axis=1).max(initial=0), MPI.MAX)
    rows = min(round(span / width), _MOST_TUBES_ACROSS)
    return layers * rows + ((across.mean(axis=1) - low) / span * rows + 1e-6).astype(int)
