"""A fabric to put beside your own DOLFINx mesh and velocity."""

import math
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI
from numpy.typing import ArrayLike

from caffe_fem.errors import InputError, SolverError
from caffe_fem.jit import compile_expression
from caffe_fem.parameters.fabric import FabricModel
from caffe_fem.parameters.fields import Array
from caffe_fem.sphere import moments
from caffe_fem.transport.advection import Advection, Faces
from caffe_fem.transport.fabric.distributions import CarriedFabric
from caffe_fem.transport.fabric.gradients import (
    SMALLEST_ENHANCEMENT,
    Driving,
    log_enhancement_of,
)
from caffe_fem.transport.points import Points

_TOLERANCE = 1e-6
_STAGE = 1 - 0.5**0.5  # of the two-stage, L-stable Runge-Kutta method of Alexander (1977)
_SUBSTEP_STRAIN = 0.1  # and turning, in radians
_MOST_SUBSTEPS = 10_000
_MOST_ROUNDS = 20


class Fabric:
    """The distribution of c-axes at every quadrature point of a mesh. All calls are collective.

    The mesh is 2-D (x and z) or 3-D, in metres, and its last axis points up. `smoothing` is the
    length of the model's two smoothings. Without it a strong fabric makes Stokes flow ill-posed,
    so give about 0.05 of the thickness when you couple the two.

    These discontinuous degree-1 functions are updated in place, so forms may hold them:
    `a2` (3 x 3), `a4` (3 x 3 x 3 x 3), `deformability`, `enhancement` and `log_enhancement`.
    `enhancement` is flattened where it would leave [Emin, Emax] inside a cell;
    `ufl.exp(log_enhancement)` is the E that `caffe-fem run` uses.
    """

    def __init__(
        self,
        mesh: Mesh,
        model: FabricModel | None = None,
        *,
        smoothing: float = 0.0,
        enhancement_max: float = 10.0,
        enhancement_min: float = 0.1,
    ) -> None:
        if not (0 <= enhancement_min <= 1 <= enhancement_max and smoothing >= 0):
            raise InputError("0 <= enhancement_min <= 1 <= enhancement_max and smoothing >= 0")
        self._points = points = Points(mesh)
        self._faces = Faces(points)
        self._driving = Driving(points, smoothing)
        self._range = (enhancement_max, enhancement_min)
        self._time = 0.0
        at = self._variables()
        self._carried = CarriedFabric(points, model or FabricModel(), at, -at["z"].mean(axis=1))
        self.a2 = self._function("a2", (3, 3))
        self.a4 = self._function("a4", (3, 3, 3, 3))
        self.deformability = self._function("deformability", ())
        self.enhancement = self._function("enhancement", ())
        self.log_enhancement = self._function("log_enhancement", ())
        self._publish(np.zeros((points.cells, points.count, 3, 3)))

    def advance(
        self,
        velocity: fem.Function,
        years: float | None = None,
        *,
        viscosity: Any = 1.0,
        temperature: Any = -20.0,
        walls: ArrayLike = (),
    ) -> float:
        """Carry the fabric for `years` in a velocity (m/yr), or else to its steady state.

        `viscosity` turns the strain rate into the stress that is smoothed. `temperature` is the
        homologous one that the model's rates see as `T`. Each is a number or a UFL expression.
        Ice that enters has the model's `a2`; none enters through the facets listed in `walls`,
        which matters where slip is imposed weakly. Returns the root-mean-square change of ln E.
        """
        points = self._points
        if velocity.function_space.mesh is not points.mesh:
            raise InputError("the velocity must be a function on the fabric's mesh")
        if velocity.ufl_shape != (points.dimension,):
            raise InputError(f"the velocity must have {points.dimension} components")
        if years is not None and not 0 <= years < math.inf:
            raise InputError(f"years must be 0 or more, or None for the steady state; not {years}")
        velocity.x.scatter_forward()
        gradient = self._driving.gradient(velocity)
        weight, at = self._at_points(viscosity), {"T": self._at_points(temperature)}
        if not math.isfinite(points.mean(gradient.sum(axis=(2, 3)) + weight + at["T"])):
            raise InputError("the velocity, the viscosity or the temperature is not finite")
        if self._carried.model.evolves:
            closed = np.isin(self._faces.facets, walls) & (self._faces.neighbours < 0)
            advection = self._faces.advection(velocity, closed)
            seen = self._driving.seen_by_fabric(gradient, weight)
            if years is None:
                self._solve(advection, seen, at)
            elif years > 0:
                self._evolve(advection, seen, at, years)
        before = self.log_enhancement.x.array[self.log_enhancement.function_space.dofmap.list]
        after = self._publish(self._driving.stress(gradient, weight))
        return points.mean((after - before) ** 2) ** 0.5

    @property
    def negative_mass(self) -> float:
        """The mean integral of the distribution's negative part; it shows too coarse a sphere."""
        return self._points.mean(self._carried.negative_mass())

    def _evolve(self, advection: Advection, gradient: Array, at: dict, years: float) -> None:
        points, values = self._points, self._carried.values
        rate = points.mean(np.sum(gradient**2, axis=(2, 3))) ** 0.5
        # A front should not cross more than a few cells in one substep either.
        crossing = np.max(advection.outflow.sum(axis=1) / advection.volumes.sum(axis=1), initial=0)
        pace = max(rate / _SUBSTEP_STRAIN, points.mesh.comm.allreduce(crossing, MPI.MAX) / 3)
        substeps = max(1, math.ceil(years * pace))
        if substeps > _MOST_SUBSTEPS:
            raise InputError(
                f"{years:g} years would take {substeps:,} substeps. Advance by less at a time, or "
                "leave out the years to get the steady state"
            )
        length = years / substeps
        for _ in range(substeps):
            start = values.copy()
            self._time += _STAGE * length
            self._solve(advection, gradient, at, (_STAGE * length, start))
            start += (1 - _STAGE) / _STAGE * (values - start)
            self._time += (1 - _STAGE) * length
            self._solve(advection, gradient, at, (_STAGE * length, start))

    def _solve(
        self, advection: Advection, gradient: Array, at: dict, step: tuple | None = None
    ) -> None:
        at = self._variables() | at
        for _ in range(_MOST_ROUNDS):
            error = self._carried.advance(advection, gradient, at, _TOLERANCE, step)
            if error <= 10 * _TOLERANCE:
                return
        raise SolverError(
            f"the fabric did not converge; an error of {error:.1e} is left. Ice that stands still "
            "or goes round and round needs some diffusivity, or a number of years"
        )

    def _publish(self, stress: Array) -> Array:
        fabric = moments.realisable(self._carried.moments())
        deformability = self._carried.deformability(stress)
        log_enhancement = log_enhancement_of(deformability, *self._range)
        if not self._carried.model.feedback:
            log_enhancement[:] = 0
        least = max(self._range[1], SMALLEST_ENHANCEMENT)
        enhancement = self._points.bounded(np.exp(log_enhancement), least, self._range[0])
        for function, values in (
            (self.a2, moments.a2_of(fabric)),
            (self.a4, moments.a4_of(fabric)),
            (self.deformability, deformability),
            (self.enhancement, enhancement),
            (self.log_enhancement, log_enhancement),
        ):
            blocks = function.x.array.reshape(-1, *function.ufl_shape)
            blocks[function.function_space.dofmap.list] = values
        return log_enhancement

    def _variables(self) -> dict[str, Array]:
        places = self._points.coordinates(self._points.reference)
        x, z = places[..., 0], places[..., -1]
        y = places[..., 1] if self._points.dimension == 3 else np.zeros_like(x)
        return {"x": x, "y": y, "z": z, "t": np.full_like(x, self._time)}

    def _at_points(self, quantity: Any) -> Array:
        points = self._points
        if np.isscalar(quantity):
            return np.full((points.cells, points.count), quantity, dtype=float)
        expression = compile_expression(quantity, points.reference, points.mesh.comm)
        values = expression.eval(points.mesh, np.arange(points.owned, dtype=np.int32))
        return points.halo.extended(values.reshape(points.owned, points.count))

    def _function(self, name: str, shape: tuple[int, ...]) -> fem.Function:
        element = _element_on(self._points)
        if shape:
            element = basix.ufl.blocked_element(element, shape)
        return fem.Function(fem.functionspace(self._points.mesh, element), name=name)


def _element_on(points: Points) -> Any:
    """The discontinuous degree-1 element whose nodes are the points."""
    entities = basix.topology(points.cell_type)
    nodes = [[np.zeros((0, points.dimension)) for _ in each] for each in entities]
    matrices = [[np.zeros((0, 1, 0, 1)) for _ in each] for each in entities]
    nodes[-1][0] = np.array(points.reference)
    matrices[-1][0] = np.eye(points.count).reshape(points.count, 1, points.count, 1)
    return basix.ufl.custom_element(
        points.cell_type,
        [],
        np.eye(points.count),
        nodes,
        matrices,
        0,
        basix.MapType.identity,
        basix.SobolevSpace.L2,
        True,
        1,
        1,
    )
