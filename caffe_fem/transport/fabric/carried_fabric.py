"""The fabric at every point of a mesh, as the ice carries and deforms it, and its E."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from caffe_fem import physics
from caffe_fem.geometry.domain import Domain
from caffe_fem.geometry.variables import MeshVariables
from caffe_fem.meshing.reference import Mask
from caffe_fem.parallel import together
from caffe_fem.parameters.fabric import FabricModel, GivenFabric
from caffe_fem.parameters.fields import Array, evaluate
from caffe_fem.parameters.ice import Ice
from caffe_fem.physics.algebra import symmetric
from caffe_fem.physics.flow_law import STRAIN_RATE_FLOOR
from caffe_fem.physics.tensor_laws import enhancement_limits
from caffe_fem.sphere import moments
from caffe_fem.sphere.rates import PARAMETERS, hardness_offset
from caffe_fem.sphere.resolution import outgrows_mesh
from caffe_fem.transport.advection import Faces
from caffe_fem.transport.carried import Carried, Motion, State, as_column, of_column
from caffe_fem.transport.fabric.enhancement import limited, log_enhancement_of
from caffe_fem.transport.fabric.kernel import (
    DIFFUSIVITY,
    MIGRATION,
    Equation,
    Kernel,
    coefficients_of,
)
from caffe_fem.transport.fabric.representations import Distribution, flow_sphere, representation_for
from caffe_fem.transport.fabric.smoothing import Smoothings
from caffe_fem.transport.fabric.sweeps import Sweeper
from caffe_fem.transport.scalars import steady_integral

SMOOTHING_SHARE = 0.05  # of the mean thickness
_OLD_STRAIN = 60.0
_LEAST_DIFFUSIVITY = 0.01  # in units of d, on 321 directions
_OLD_EXACT_ICE = 600.0, 0.0025  # that model holds a sharper fabric than any sphere mesh
_A2_BEND = 2e-3
_PER_MOMENT = 5.0  # as in the deformability, which puts the moments on the scale of ln E
_CHUNK = 256  # cells at a time, to bound the temporaries


class CarriedFabric(Carried):
    """`values` is (cells, size, points), so that a cell's points share the SIMD lanes.

    The owned cells' rows are followed by those of the halo.
    """

    name = "fabric"
    steady_share = 1.0  # of each Picard step that a steady run takes, before mixing

    def __init__(self, faces: Faces, model: FabricModel, ice: Ice, time: float = 0.0) -> None:
        super().__init__(faces.points)
        self.faces, self.model, self._ice = faces, model, ice
        self.is_passive = model.model == "isotropic"
        self.representation = representation_for(model, self.points.dimension)
        self.sweeper = self._new_sweeper()
        self.log_enhancement = np.zeros((self.points.owned, self.points.count))
        self.deformability = np.ones_like(self.log_enhancement)
        self.stress = np.zeros((*self.deformability.shape, 3, 3))  # smoothed, which E answers to
        self.limits = enhancement_limits(ice)[::-1]
        self.feeds_moments = False  # true for a flow law that reads more than E
        self.follows_model = True  # false once its values are no longer just the model's a2
        self.diffused_share = 0.0  # of the volume; see `_diffuse_old_ice`
        self.outgrows_sphere = False  # somewhere on this rank
        self._tensors: Array | None = None
        self._smoothings = Smoothings(self.points)
        self.fill(model.a2, time)
        self.column: CarriedFabric | None = None  # of the ice that crosses the sides
        if model.inflow == "column" and model.evolves:
            self.column = CarriedFabric(faces, replace(model, inflow="given"), ice, time)
            self.column._smoothings = self._smoothings
            assert self.column.sweeper
            self.column.sweeper.only = _beside_sides(self.points.domain)

    @property
    def smoothing_length(self) -> float:
        given = self._ice.stress_smoothing
        return SMOOTHING_SHARE * self.points.domain.mean_thickness if given is None else given

    @property
    def old_ice(self) -> tuple[float, float]:
        """The strain of ice that goes round for ever, and its least diffusivity in units of d."""
        if not (sphere := self.representation.sphere):
            return _OLD_EXACT_ICE
        return _OLD_STRAIN, _LEAST_DIFFUSIVITY * 4.0 ** (3 - sphere.refinement)

    @property
    def applied_log_enhancement(self) -> Array:
        return self.log_enhancement * self.model.feedback

    @property
    def layout(self) -> dict[str, Any]:
        """What the rows of a stored fabric mean."""
        sphere = self.representation.sphere
        return {
            "model": self.model.model,
            "refinement": sphere.refinement if sphere else None,
            "mirrored": sphere.mirrored if sphere else False,
        }

    def fill(self, a2: GivenFabric, time: float) -> None:
        """Give all the ice this fabric."""
        at = self.points.domain.variables(self.points.reference, time)
        self.values, self._tensors = self._given_values(a2, at, self.faces.halo.ghosts), None
        self.faces.halo.fill(self.values)
        self._filled_for = time, self.points.domain.moves

    def unmirror(self) -> None:
        """Give up the symmetry in y, which let a 2-D run keep half the directions."""
        if (sphere := self.representation.sphere) and sphere.mirrored:
            self.representation = Distribution(flow_sphere(self.model))
            former, self.sweeper = self.sweeper, self._new_sweeper()
            if self.sweeper and former:
                self.sweeper.only = former.only
            self.values = self.unmirrored(self.values)
            if self.column:
                self.column.unmirror()

    def unmirrored(self, values: Array) -> Array:
        """Distributions on either sphere, (cells, directions, points), on the whole one."""
        half, whole = flow_sphere(self.model, mirrored=True), flow_sphere(self.model)
        if values.shape[1] == whole.size:
            return values
        twins = np.empty(whole.size, dtype=int)
        twins[whole.full_to_direction] = half.full_to_direction
        return values.take(twins, axis=1)

    def advance(self, motion: Motion) -> None:
        if self.sweeper is None:
            return
        advection, step, at = motion.advection, motion.step, motion.variables()
        gradient = self._smoothings.gradient(motion, self.smoothing_length)
        entered = np.flatnonzero(advection.entry.any(axis=(1, 2)))
        given = self._given_values(self.model.a2, at.select(entered))
        entering = given @ advection.entry[entered].swapaxes(1, 2)
        if self.column:
            self.column.advance(motion.in_columns)
            excess = self.column.values[entered] - given
            entering += excess @ advection.side_entry[entered].swapaxes(1, 2)
        coefficients = self.coefficients(gradient, at)
        equation = Equation(advection, coefficients, entering, entered)
        if step:
            source = step.start[self.name] * (advection.volumes / step.length)[:, None]
            source[entered] += entering
            equation = Equation(advection.with_decay(step.length), coefficients, source)
        if step is None and self.sweeper.streamtubes is not None:
            self._diffuse_old_ice(motion, at["d"], coefficients[:, DIFFUSIVITY])
        if sphere := self.representation.sphere:
            rates = coefficients[:, DIFFUSIVITY], coefficients[:, MIGRATION]
            self.outgrows_sphere = outgrows_mesh(at["d"], *rates, sphere)
        cold, self.follows_model = step is None and self.follows_model, False
        error = self.sweeper.solve(equation, self.values, motion.accuracy, cold)
        self.points.require_finite(self.values[: self.points.owned], "fabric")
        self.is_settled = error <= 5 * motion.accuracy and (
            not self.column or self.column.is_settled
        )

    def respond(self, motion: Motion) -> None:
        """Find the E that the fabric has under the motion's stress."""
        points = self.points
        is_prescribed = self.follows_model and not self.model.evolves
        if is_prescribed and self._filled_for != (motion.time, points.domain.moves):
            self.fill(self.model.a2, motion.time)
        # At rest and in rigid motion, the stress's direction is only round-off.
        rate = points.mean(physics.effective_strain_rate(motion.strain_rate) ** 2) ** 0.5
        speed = points.mean(np.sum(points.values(motion.velocity) ** 2, axis=-1)) ** 0.5
        is_strained = not rate < STRAIN_RATE_FLOOR + 1e-8 * speed / points.domain.mean_thickness
        self.stress = self._felt_stress(motion) * is_strained
        self.update_enhancement()

    def _felt_stress(self, motion: Motion) -> Array:
        return self._smoothings.stress(motion, self.smoothing_length)

    def update_enhancement(self) -> None:
        def of(cells: slice) -> Array:
            fabric = self.representation.moments(self.by_point(cells))
            a2, a4 = moments.a2_of(fabric), moments.a4_of(fabric)
            return physics.deformability(self.stress[cells], a2, a4)

        self.deformability, self._tensors = self._by_chunks(of), None
        self.points.require_finite(self.deformability, "deformability")
        self.log_enhancement = log_enhancement_of(self.deformability, *self.limits)
        if self.model.evolves:
            self.log_enhancement = limited(self.log_enhancement)

    def for_law(self, reference: Array) -> tuple[Array, Array | None]:
        """E at points of the reference cell; and, if the law reads them, a and the moments."""
        interpolate = self.points.interpolate
        enhancement = np.exp(self._in_range(interpolate(self.applied_log_enhancement, reference)))
        if not self.feeds_moments:
            return enhancement, None
        tensors = interpolate(self._felt_tensors(), reference)
        tensors[..., 1:] = moments.realisable(tensors[..., 1:])
        tensors[..., 0] = np.clip(tensors[..., 0], 0, 2.5)
        return enhancement, tensors

    def feedback(self) -> Array | None:
        if self.is_passive:
            return None
        tensors = [_PER_MOMENT * self._felt_tensors()] if self.feeds_moments else []
        return np.concatenate([self.log_enhancement[..., None], *tensors], axis=-1)

    def set_feedback(self, values: Array) -> None:
        self.log_enhancement = self._in_range(values[..., 0])
        self._tensors = values[..., 1:] / _PER_MOMENT

    def state(self) -> State:
        is_own = self.model.evolves or not self.follows_model
        values = {self.name: self.values[: self.points.owned]} if is_own else {}
        if self.column:
            values |= as_column({self.name: self.column.values[: self.points.owned]})
        return {"log_enhancement": self.log_enhancement, **values}

    def restore(self, state: State) -> None:
        if not self.is_passive:
            self.log_enhancement = state.get("log_enhancement", self.log_enhancement)
        if self.name in state:
            self.values[: self.points.owned] = state[self.name]
            self.faces.halo.fill(self.values)
            self.follows_model, self._tensors = False, None
            if self.column:
                self.column.restore(state | of_column(state))

    def outputs(self) -> State:
        fabric = self.realisable_moments()
        return {
            "a2": moments.pack(moments.a2_of(fabric)),
            "a4_zz": moments.a4_zz_of(fabric),
            "deformability": self.deformability,
            "log_enhancement": self.applied_log_enhancement,
        }

    def watched(self, years: float) -> Array | None:
        if not self.model.evolves:
            return None
        if sphere := self.representation.sphere:
            return self.by_point() @ (moments.pack(moments.a2_of(sphere.moment_table)) / _A2_BEND)
        return moments.pack(moments.a2_of(self.moments())) / _A2_BEND

    def by_point(self, cells: slice = slice(None)) -> Array:
        """The values as (owned cells, points, size)."""
        return self.values[: self.points.owned][cells].swapaxes(1, 2)

    def moments(self) -> Array:
        """As (cells, points, 15). Those of a sharp distribution may be just short of realisable."""
        return self._by_chunks(lambda cells: self.representation.moments(self.by_point(cells)))

    def realisable_moments(self) -> Array:
        found = self.moments()
        if not self.representation.sphere:
            return found
        return self._by_chunks(lambda cells: moments.realisable(found[cells]))

    def negative_mass(self) -> Array:
        """The integral of the distribution's negative part at each point."""
        sphere = self.representation.sphere
        if sphere is None:
            return np.zeros_like(self.deformability)
        return self._by_chunks(lambda cells: sphere.negative_mass(self.by_point(cells)))

    def coefficients(self, gradient: Array, at: MeshVariables) -> Array:
        at["d"] = physics.effective_strain_rate(symmetric(gradient))
        with together(self.points.comm):
            rates = [evaluate(getattr(self.model, name), at) for name in PARAMETERS]
        return coefficients_of(gradient, *rates)

    def _diffuse_old_ice(self, motion: Motion, rate: Array, diffusivity: Array) -> None:
        """Ice that goes round for ever has no steady fabric that a mesh could hold, unless it
        diffuses. So it gets a least diffusivity."""
        old_strain, least = self.old_ice[0], self.old_ice[1] * rate
        if self.points.mean(diffusivity < 0.999 * least) > 0:
            strain = steady_integral(self.faces, motion.advection, rate)
            age = np.mean((strain / old_strain) ** 2, axis=1, keepdims=True) ** 2
            floor = least * age / (1 + age)
            self.diffused_share = self.points.mean(floor - diffusivity > 0.1 * least)
            np.maximum(diffusivity, floor, out=diffusivity)

    def _felt_tensors(self) -> Array:
        if not self.model.feedback:
            return np.tile([1.0, *moments.ISOTROPIC], (*self.deformability.shape, 1))
        if self._tensors is None:
            self._tensors = np.concatenate([self.deformability[..., None], self.moments()], axis=-1)
        return self._tensors

    def _in_range(self, log_enhancement: Array) -> Array:
        return np.clip(log_enhancement, *log_enhancement_of(np.array([0.0, 2.5]), *self.limits))

    def _new_sweeper(self) -> Sweeper | None:
        if not self.model.evolves:
            return None
        offset = hardness_offset(self.model) or 0.0
        with together(self.points.comm):
            kernel = Kernel(self.points.count, self.representation.sphere, offset)
        return Sweeper(kernel, self.faces)

    def _by_chunks(self, function: Callable[[slice], Array]) -> Array:
        starts = range(0, max(self.points.owned, 1), _CHUNK)
        return np.concatenate([function(slice(start, start + _CHUNK)) for start in starts])

    def _given_values(self, a2: GivenFabric, at: MeshVariables, spare_rows: int = 0) -> NDArray:
        cells = len(at["x"])
        values = np.empty((cells + spare_rows, self.representation.size, self.points.count))
        with together(self.points.comm):
            for start in range(0, cells, _CHUNK):
                chunk = slice(start, min(start + _CHUNK, cells))
                values[chunk] = self.representation.of_given(a2, at.select(chunk)).swapaxes(1, 2)
        return values


def _beside_sides(domain: Domain) -> Mask | None:
    """The owned cells whose column touches a side; None if the mesh has no columns."""
    if domain.layer_count is None:
        return None
    columns = domain.cell_ids[: domain.owned_cells] // domain.layer_count
    return np.isin(columns, columns[domain.side_facets.any(axis=1)])
