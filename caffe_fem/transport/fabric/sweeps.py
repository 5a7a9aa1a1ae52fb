"""Solves the fabric equation on the whole mesh, by sweeps in the direction of flow."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from caffe_fem.parameters.fields import Array
from caffe_fem.transport.advection import Faces
from caffe_fem.transport.anderson import Anderson
from caffe_fem.transport.fabric.cross_section import CrossSection, streamtubes
from caffe_fem.transport.fabric.kernel import Equation, Kernel
from caffe_fem.transport.schedule import Schedule, schedule_on

_MOST_PLAIN_SWEEPS, _MOST_SWEEPS = 6, 15  # the Picard loop will come back for more
# Nothing diffuses the exact model's fabric, so its errors fade slowly, and one sweep's change
# understates them. Its sweeps are cheap.
_EXACT_MARGIN, _MOST_EXACT_SWEEPS = 0.02, 60


class Sweeper:
    """One sweep is exact where the ice passes once. Where it loops, sweeps are accelerated.

    `streamtubes` groups the owned cells that lie behind one another along a periodic direction.
    """

    def __init__(self, kernel: Kernel, faces: Faces) -> None:
        self.kernel, self.halo, self._faces = kernel, faces.halo, faces
        self.streamtubes = streamtubes(faces.points.domain)
        self.sweeps = 0
        self.only: NDArray | None = None  # marks the cells to solve, if not all are wanted
        self._cells = self.halo.comm.allreduce(faces.points.owned)

    def solve(self, equation: Equation, values: Array, tolerance: float, cold: bool) -> float:
        """Improve `values` in place, and return an estimate of their root-mean-square error."""
        schedule = schedule_on(self._faces, equation.advection)
        if schedule.has_loops:
            return self._solve_loops(equation, schedule, values, tolerance, cold)
        for sweep in range(_MOST_PLAIN_SWEEPS):
            change, error = self._sweep(equation, schedule, values, tolerance, cold and not sweep)
            lag = change * min(2 * schedule.lagged_share, 1.0)
            if not lag > tolerance:
                break
        return float(np.maximum(lag, error))

    def _solve_loops(
        self, equation: Equation, schedule: Schedule, values: Array, tolerance: float, cold: bool
    ) -> float:
        comm, ends = self.halo.comm, schedule.loop_ends
        # The history holds two vectors a step, and may take as much memory as four copies of f.
        memory = int(np.clip(2 * self._cells // comm.allreduce(len(ends)), 2, 20))
        anderson = Anderson(comm, memory)
        section, most_sweeps = None, _MOST_SWEEPS
        if self.kernel.is_exact:
            tolerance, most_sweeps = _EXACT_MARGIN * tolerance, _MOST_EXACT_SWEEPS
        if self.streamtubes is not None:
            section = CrossSection(self.kernel, equation, self.halo, self.streamtubes)
        for sweep in range(most_sweeps):
            start = values[ends]
            change, error = self._sweep(
                equation, schedule, values, tolerance / 4, cold and not sweep
            )
            if section:
                change += section.correct(values, tolerance / 4)
            if not change > tolerance or sweep == most_sweeps - 1:
                break
            values[ends] = anderson.next(start, values[ends])
        return float(np.maximum(change, error))

    def _sweep(
        self, equation: Equation, schedule: Schedule, values: Array, tolerance: float, cold: bool
    ) -> Array:
        sums = np.zeros(2)

        def solve(cells: NDArray[np.int32]) -> None:
            cells = cells if self.only is None else cells[self.only[cells]]
            sums[:] += self.kernel.solve(equation, values, cells, tolerance, cold=cold)

        schedule.run(solve, values)
        self.sweeps += 1
        self.halo.comm.Allreduce(MPI.IN_PLACE, sums)
        return np.sqrt(sums / self._cells)
