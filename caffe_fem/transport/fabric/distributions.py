"""The fabric at every point of a mesh, as the ice carries and deforms it."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from caffe_fem import physics
from caffe_fem.errors import InputError
from caffe_fem.parallel import together
from caffe_fem.parameters.fabric import FabricModel
from caffe_fem.parameters.fields import Array, Variables, evaluate
from caffe_fem.sphere import moments
from caffe_fem.sphere.resolution import outgrows_mesh
from caffe_fem.transport.advection import Advection
from caffe_fem.transport.age import steady_integral
from caffe_fem.transport.fabric.gradients import symmetric
from caffe_fem.transport.fabric.kernel import (
    DIFFUSIVITY,
    MIGRATION,
    Equation,
    Kernel,
    coefficients_of,
)
from caffe_fem.transport.fabric.representations import representation_for
from caffe_fem.transport.fabric.sweeps import Sweeper
from caffe_fem.transport.points import Points

LEAST_DIFFUSIVITY, OLD_STRAIN = 0.01, 60.0  # the first in units of d, on 321 directions
_CHUNK = 256  # cells at a time, to bound the temporaries


class CarriedFabric:
    """`values` has the shape (cells, size, points), so that a cell's points share the SIMD lanes.

    All methods but `moments` are collective.
    """

    def __init__(
        self,
        points: Points,
        model: FabricModel,
        at: Variables,
        priority: Array,
        streamtubes: NDArray | None = None,
    ) -> None:
        self.points = points
        self.model = model
        self.representation = representation_for(model, points.dimension)
        self._given = None if model.model == "isotropic" else model.a2
        self.reset(at)
        self.is_guess = False  # true once `values` is a fair guess at the next solution
        self.diffused_share = 0.0  # of the volume; see `_diffuse_old_ice`
        self.outgrows_sphere = False  # somewhere on this rank
        self.sweeper = None
        if model.evolves:
            offset = model.crystal_hardness_offset if model.crystal_hardness == "inverse" else 0.0
            with together(points.mesh.comm):
                kernel = Kernel(points.count, self.representation.sphere, offset)
            self.sweeper = Sweeper(kernel, points.halo, priority[: points.owned], streamtubes)

    def reset(self, at: Variables) -> None:
        """Give all the ice the model's `a2`."""
        self.values = self._given_values(at, np.arange(self.points.cells))

    def advance(
        self,
        advection: Advection,
        gradient: Array,
        at: Variables,
        tolerance: float,
        step: tuple[float, Array] | None = None,
    ) -> float:
        """Solve for the steady state, or take an implicit step (length, values at its start).

        `gradient` is the 3 x 3 velocity gradient, without trace, and `at` includes `T`. Returns
        an estimate of the root-mean-square error left in the values.
        """
        if self.sweeper is None:
            return 0.0
        owned = self.points.owned
        entered = np.flatnonzero(advection.entry.any(axis=(1, 2)))
        entering = self._given_values(at, entered) @ advection.entry[entered].swapaxes(1, 2)
        if step is None:
            source = np.zeros((owned, *self.values.shape[1:]))
        else:
            source = step[1][:owned] * (advection.volumes / step[0])[:, None]
            advection = advection.with_decay(step[0])
        source[entered] += entering
        coefficients = self.coefficients(gradient[:owned], at)
        if step is None and self.sweeper.streamtubes is not None:
            self._diffuse_old_ice(advection, gradient[:owned], coefficients[:, DIFFUSIVITY])
        if sphere := self.representation.sphere:
            rate = physics.effective_strain_rate(symmetric(gradient[:owned]))
            rates = coefficients[:, DIFFUSIVITY], coefficients[:, MIGRATION]
            self.outgrows_sphere = outgrows_mesh(rate, *rates, sphere)
        equation = Equation(advection, coefficients, source)
        cold = step is None and not self.is_guess
        self.is_guess = True
        return self.sweeper.solve(equation, self.values, tolerance, cold)

    def moments(self) -> Array:
        """As (cells, points, 15). Those of a sharp distribution may be just short of realisable."""
        return self._by_chunks(lambda cells: self.representation.moments(self._by_point(cells)))

    def deformability(self, stress: Array) -> Array:
        def of(cells: slice) -> Array:
            fabric = self.representation.moments(self._by_point(cells))
            return physics.deformability(
                stress[cells], moments.a2_of(fabric), moments.a4_of(fabric)
            )

        return self._by_chunks(of)

    def negative_mass(self) -> Array:
        """The integral of the distribution's negative part at each point."""
        sphere = self.representation.sphere
        if sphere is None:
            return np.zeros((self.points.cells, self.points.count))
        return self._by_chunks(lambda cells: sphere.negative_mass(self._by_point(cells)))

    def _diffuse_old_ice(self, advection: Advection, gradient: Array, diffusivity: Array) -> None:
        """Ice that goes round for ever has no steady fabric that a mesh could hold, unless it
        diffuses. So it gets a least diffusivity, which vanishes as the sphere is refined."""
        sphere, points = self.representation.sphere, self.points
        if sphere is None or self.sweeper is None:
            return
        rate = physics.effective_strain_rate(symmetric(gradient))
        least = LEAST_DIFFUSIVITY * 4.0 ** (3 - sphere.refinement) * rate
        if points.mean(diffusivity < 0.999 * least) > 0:
            strain = steady_integral(points, advection, self.sweeper.priority, rate)
            age = np.mean((strain / OLD_STRAIN) ** 2, axis=1, keepdims=True) ** 2
            floor = least * age / (1 + age)
            self.diffused_share = points.mean(floor - diffusivity > 0.1 * least)
            np.maximum(diffusivity, floor, out=diffusivity)

    def _by_point(self, cells: slice) -> Array:
        return self.values[cells].swapaxes(1, 2)

    def _by_chunks(self, function: Callable[[slice], Array]) -> Array:
        starts = range(0, max(self.points.cells, 1), _CHUNK)
        return np.concatenate([function(slice(start, start + _CHUNK)) for start in starts])

    def _given_values(self, at: Variables, cells: NDArray) -> Array:
        values = np.empty((len(cells), self.representation.size, self.points.count))
        with together(self.points.mesh.comm):
            for start in range(0, len(cells), _CHUNK):
                chunk = slice(start, start + _CHUNK)
                here = {name: array[cells[chunk]] for name, array in at.items()}
                values[chunk] = self.representation.of_given(self._given, here).swapaxes(1, 2)
        return values

    def coefficients(self, gradient: Array, at: Variables) -> Array:
        here = {name: array[: len(gradient)] for name, array in at.items()}
        here["d"] = physics.effective_strain_rate(symmetric(gradient))
        with together(self.points.mesh.comm):
            rates = {
                name: evaluate(getattr(self.model, name), here)
                for name in ("iota", "diffusivity", "migration_rate")
            }
            for name, values in rates.items():
                if not np.all(np.isfinite(values) & (values >= 0)):
                    raise InputError(f"fabric.{name}: it must be finite and not negative anywhere")
        return coefficients_of(gradient, *rates.values())
