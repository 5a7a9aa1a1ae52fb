"""The fabric as a script sees it: that of a `Flow`, or one beside a velocity of its own."""

import math
from pathlib import Path
from typing import Any, Self

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from caffe_fem.case import schema
from caffe_fem.case.arguments import checked_fabric, checked_material, checked_value
from caffe_fem.errors import InputError, SolverError
from caffe_fem.flow.diagnosis import sharp_share
from caffe_fem.flow.functions import Shown
from caffe_fem.flow.simulation import described
from caffe_fem.flow.stepping import Clock, History, copied, step_error, watched
from caffe_fem.geometry.adopt import adopt_mesh
from caffe_fem.geometry.communication import free_dropped_solvers
from caffe_fem.geometry.field_values import sample
from caffe_fem.meshing.reference import Mask
from caffe_fem.messages import note
from caffe_fem.parallel import together
from caffe_fem.parameters.fabric import FabricModel, MeasuredFabric
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.ice import Ice
from caffe_fem.results.checkpoint import SAVED_FABRIC, read_checkpoint, write_checkpoint
from caffe_fem.results.folder import OutputFolder
from caffe_fem.sphere import moments, projection
from caffe_fem.sphere.distribution import Distribution
from caffe_fem.sphere.given_fabric import checked_a2, given_distribution
from caffe_fem.transport.advection import Faces
from caffe_fem.transport.carried import ImplicitStep, Motion, State, as_column, of_column
from caffe_fem.transport.fabric.carried_fabric import CarriedFabric
from caffe_fem.transport.fabric.enhancement import SMALLEST_ENHANCEMENT
from caffe_fem.transport.fabric.representations import flow_sphere
from caffe_fem.transport.points import Points

_SHAPES = {
    "a2": (3, 3),
    "a4": (3,) * 4,
    "deformability": (),
    "enhancement": (),
    "log_enhancement": (),
}
_MOST_STRAIN = 1000.0  # in one call
_FIRST_STRAIN = 0.005  # of the first step, which is only of first order
_BEND_SHARE = 0.1  # of a flow's tolerance, since these steps solve for no velocity
_MOST_ROUNDS = 20


class Fabric:
    """The distribution of c-axes at every quadrature point of a mesh. All calls are collective.

    The mesh is 2-D (x and z) or 3-D, in metres, and its last axis points up. `smoothing` is the
    length of the model's two smoothings. Without it a strong fabric makes Stokes flow ill-posed,
    so give about 0.05 of the thickness when you couple the two.

    These discontinuous degree-1 functions are updated in place, so forms may hold them:
    `a2` (3 x 3), `a4` (3 x 3 x 3 x 3), `deformability`, `enhancement` and `log_enhancement`.
    `enhancement` is flattened where it would leave [Emin, Emax] inside a cell;
    `ufl.exp(log_enhancement)` is the E that a `Flow` uses.
    """

    def __init__(
        self,
        mesh: Any,
        model: FabricModel | None = None,
        *,
        smoothing: float = 0.0,
        enhancement_max: float = 10.0,
        enhancement_min: float = 0.1,
    ) -> None:
        limits = {"enhancement_max": enhancement_max, "enhancement_min": enhancement_min}
        ice, model = checked_material(Ice(stress_smoothing=smoothing, **limits), model)  # type: ignore[arg-type]
        self._attach(CarriedFabric(Faces(Points(adopt_mesh(mesh))), model, ice))

    @classmethod
    def _of(cls, carried: CarriedFabric, time: float) -> Self:
        fabric = cls.__new__(cls)
        fabric._attach(carried, time)
        return fabric

    def _attach(self, carried: CarriedFabric, time: float = 0.0) -> None:
        self._carried, self._points, self._time = carried, carried.points, time
        self._is_doubted = False
        self._changes = 0  # how often a script has changed the state
        self._shown = {name: Shown(self._points, name, shape) for name, shape in _SHAPES.items()}
        self.a2, self.a4, self.deformability, self.enhancement, self.log_enhancement = (
            shown.function for shown in self._shown.values()
        )
        self._show()

    def advance(
        self,
        velocity: fem.Function,
        years: float | None = None,
        *,
        viscosity: Any = 1.0,
        temperature: Any = -20.0,
        walls: ArrayLike = (),
        mirrors: ArrayLike = (),
    ) -> float:
        """Carry the fabric for `years` in a velocity (m/yr), or else to its steady state.

        `viscosity` turns the strain rate into the stress that is smoothed. `temperature` is the
        homologous one that the model's rates see as `T`. Both are fields. Ice that enters has the
        model's `a2`; none enters through the facets listed in `walls`, which matters where slip is
        imposed weakly. `mirrors` lists walls that are planes of symmetry, as at half a divide.
        Returns the root-mean-square change of ln E.
        """
        carried, points = self._carried, self._points
        years = None if years is None else checked_value("years", years, schema.DURATION)
        self._take_changes()
        before = carried.applied_log_enhancement
        motion = self._motion(velocity, viscosity, temperature, walls, mirrors)
        if carried.model.evolves and years != 0:
            _InGivenFlow(carried, motion).advance(years)
            self._note_sharp_peaks()
        self._time = motion.time = self._time + (years or 0.0)
        carried.respond(motion)
        self._changes += 1
        self._show()
        free_dropped_solvers(points.comm)
        return points.mean((carried.applied_log_enhancement - before) ** 2) ** 0.5

    def set(self, a2: Any) -> None:
        """Give the ice this a2: a 3 x 3 array, UFL expression or Function, or three fields."""
        given, domain = checked_fabric(a2), self._points.domain
        domain.follow()
        if given is None or isinstance(given, MeasuredFabric):
            raise InputError("fabric.a2: set() takes a tensor; give others to FabricModel(a2=...)")
        at = domain.variables(self._points.reference, self._time)
        with together(domain.comm):
            tensors = np.broadcast_to(checked_a2(given, at), (*at["x"].shape, 3, 3))
        self._set(tensors, np.ones(at["x"].shape, dtype=bool))

    def distribution(self) -> Distribution:
        """The density of c-axes, which is 1 in isotropic ice, in the order of `enhancement`."""
        self._take_changes()
        carried, points = self._carried, self._points
        sphere, a2 = flow_sphere(carried.model), carried.model.a2
        if carried.representation.sphere:
            values = carried.unmirrored(carried.values[: points.owned]).swapaxes(1, 2)
        elif carried.follows_model and isinstance(a2, MeasuredFabric) and not carried.model.evolves:
            values = given_distribution(a2, points.domain.variables(points.reference), sphere)
        else:
            values = projection.of_tensors(
                moments.a2_of(carried.moments()).reshape(-1, 3, 3), sphere
            )
        ordered = Shown(points, "distribution", (sphere.size,))
        ordered.show(values.reshape(points.owned, points.count, sphere.size))
        return Distribution.on(sphere, ordered.function.x.array.reshape(-1, sphere.size))

    def save(self, path: Path | str) -> None:
        """Store the state in the folder `path`."""
        self._take_changes()
        carried, domain = self._carried, self._points.domain
        arrays = {"fabric": carried.values[: domain.owned_cells], "stress": carried.stress}
        arrays |= as_column(of_column(carried.state()))
        about = {"fabric": carried.layout, "time": self._time, "given": carried.follows_model}
        with OutputFolder(path, domain.comm) as folder:
            write_checkpoint(folder, domain.comm, *domain.identity, arrays, about, SAVED_FABRIC)

    def load(self, path: Path | str) -> None:
        """Put back what `save` stored from the same mesh, on any number of ranks."""
        carried, domain = self._carried, self._points.domain
        domain.follow()
        stored = read_checkpoint(Path(path), domain.comm, *domain.identity, SAVED_FABRIC)
        if stored is None:
            raise InputError(f"{path}: holds no fabric; name a folder that Fabric.save() wrote")
        arrays, about = stored
        if about["fabric"] | {"mirrored": None} != carried.layout | {"mirrored": None}:
            raise InputError(
                f"{path}: its fabric is stored as {described(about['fabric'])}, but this one as "
                f"{described(carried.layout)}. Give both the same model and refinement"
            )
        if not about["fabric"]["mirrored"]:
            carried.unmirror()
        if carried.layout != about["fabric"]:
            arrays |= {n: carried.unmirrored(v) for n, v in arrays.items() if n.endswith("fabric")}
        carried.restore(arrays)
        carried.follows_model = about["given"] and not carried.model.evolves
        carried.stress, self._time = arrays["stress"], about["time"]
        self._changed()

    @property
    def negative_mass(self) -> float:
        """The mean integral of the distribution's negative part; it shows too coarse a sphere."""
        return self._points.mean(self._carried.negative_mass())

    def _take_changes(self) -> None:
        """Catch up with what a script has done to the mesh and the Functions."""
        carried = self._carried
        self._points.domain.follow()
        for name, shown in reversed(self._shown.items()):  # a2 last, as it renews the others
            shown.take_edits(self._adopt if name == "a2" else "change the fabric with set(a2)")
        if carried.follows_model and carried.model.a2 is not None:
            carried.fill(carried.model.a2, self._time)

    def _adopt(self, a2: Array) -> None:
        at = self._points.domain.variables(self._points.reference)
        with together(self._points.comm):
            checked_a2(lambda at: a2, at)
        shown = moments.a2_of(self._carried.realisable_moments())
        self._set(a2, (abs(a2 - shown) > 1e-12).any(axis=(2, 3)))

    def _set(self, a2: Array, chosen: Mask) -> None:
        carried, comm = self._carried, self._points.comm
        if carried.is_passive:
            raise InputError('fabric.model: "isotropic" ice has no a2 to set; use "prescribed"')
        if comm.allreduce((abs(a2[..., 1, ::2]) > 1e-12).any()):
            carried.unmirror()
        wanted = a2[chosen] / np.einsum("pii", a2[chosen])[:, None, None]
        values = carried.values[: len(a2)].copy()
        at = {"x": np.zeros(len(wanted))}
        values.swapaxes(1, 2)[chosen] = carried.representation.of_given(lambda at: wanted, at)
        carried.restore(carried.state() | {"fabric": values})
        miss = abs(moments.a2_of(carried.moments())[chosen] - wanted).max(initial=0)
        if (miss := comm.allreduce(miss, op=max)) > 0.005:
            note(f"The sphere mesh misses this a2 by {miss:.2g}; raise fabric.refinement.", comm)
        self._changed()

    def _note_sharp_peaks(self) -> None:
        if self._is_doubted:
            return
        if share := sharp_share(self._points, self._carried.negative_mass()):
            self._is_doubted = True
            note(
                f"In {share:.0%} of the ice the fabric is sharper than the meshes resolve, and its "
                "eigenvalues may be off by 0.01 or more. Compare with a higher fabric.refinement.",
                self._points.comm,
            )

    def _changed(self) -> None:
        self._changes += 1
        self._carried.update_enhancement()
        self._show()

    def _show(self) -> None:
        carried = self._carried
        fabric, log_enhancement = carried.realisable_moments(), carried.applied_log_enhancement
        most, least = carried.limits[0], max(carried.limits[1], SMALLEST_ENHANCEMENT)
        enhancement = self._points.bounded(np.exp(log_enhancement), least, most)
        tensors = moments.a2_of(fabric), moments.a4_of(fabric)
        values = *tensors, carried.deformability, enhancement, log_enhancement
        for shown, each in zip(self._shown.values(), values, strict=True):
            shown.show(each)

    def _motion(
        self, velocity: Any, viscosity: Any, temperature: Any, walls: ArrayLike, mirrors: ArrayLike
    ) -> Motion:
        points, faces = self._points, self._carried.faces
        if (
            not isinstance(velocity, fem.Function)
            or velocity.function_space.mesh is not points.domain.mesh
        ):
            raise InputError("the velocity must be a Function on the fabric's mesh")
        if velocity.ufl_shape != (points.dimension,):
            raise InputError(f"the velocity must have {points.dimension} components")
        velocity.x.scatter_forward()
        at = points.domain.variables(points.reference, self._time)
        eta, warmth = (
            sample(points.comm, checked_value(name, value, key), at, name)
            for name, value, key in (
                ("viscosity", viscosity, schema.VISCOSITY),
                ("temperature", temperature, (schema.ICE.keys or {})["temperature"]),
            )
        )
        is_wall, is_mirror = (
            np.isin(faces.facets, listed) & (faces.neighbours < 0) for listed in (walls, mirrors)
        )
        motion = Motion(
            faces=faces,
            velocity=velocity,
            law=lambda rate: (2 * eta[..., None, None] * rate, eta),
            temperature=lambda: np.minimum(warmth, 0),
            sealed=lambda: is_wall | is_mirror,
            mirrors=lambda: is_mirror,
            time=self._time,
        )
        if not math.isfinite(points.mean(motion.gradient.sum(axis=(2, 3)))):
            raise InputError("the velocity is not finite")
        return motion


class _InGivenFlow:
    """A fabric in a velocity that does not answer to it, as `History` steps it."""

    def __init__(self, fabric: CarriedFabric, motion: Motion) -> None:
        self._fabric, self._motion = fabric, motion

    def advance(self, years: float | None) -> None:
        if years is None:
            return self._solve()
        rate = self._fabric.points.mean(np.sum(self._motion.gradient**2, axis=(2, 3))) ** 0.5
        if years * rate > _MOST_STRAIN:
            raise InputError(
                f"{years:g} years would strain the ice by {years * rate:.3g}. Advance by less at a "
                "time, or leave out the years to get the steady state"
            )
        first = min(years / 4, _FIRST_STRAIN / max(rate, 1e-300))
        history = History(Clock(self._motion.time, next_step=first), copied(self.state()))
        end = history.clock.time + years
        while history.clock.time < end:
            if not history.advance(self, end, years, is_fixed=False):
                raise SolverError(f"no time step beyond {history.clock.time:g} years was accurate")

    def state(self) -> State:
        return self._fabric.state()

    def expect(self, guess: State, time: float) -> None:
        self._fabric.restore(guess)
        self._expected = watched([self._fabric], time)

    def admits(self, start: State) -> bool:
        return True

    def attempt(self, step: ImplicitStep) -> float:
        self._motion.step, self._motion.time = step, step.time
        self._solve()
        return step_error(self._expected, step.time) / _BEND_SHARE

    def _solve(self) -> None:
        for _ in range(_MOST_ROUNDS):
            self._fabric.advance(self._motion)
            if self._fabric.is_settled:
                return
        raise SolverError(
            "the fabric did not converge. Ice that stands still or goes round and round needs "
            "some diffusivity, or a number of years"
        )
