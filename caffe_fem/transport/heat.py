"""The temperature of the ice: advection, conduction and heating, up to the melting point."""

import weakref
from typing import Any

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem

from caffe_fem.dolfinx_internals import compile_form
from caffe_fem.errors import InputError
from caffe_fem.geometry.domain import Domain
from caffe_fem.parallel import together
from caffe_fem.parameters.fields import Array, Variables
from caffe_fem.parameters.ice import Heat, Ice
from caffe_fem.parameters.problems import Solver
from caffe_fem.physics.algebra import inner
from caffe_fem.physics.flow_law import MELTING_POINT, YEAR, homologous_temperature
from caffe_fem.physics.ice_state import given_temperature, in_situ_temperature, overburden
from caffe_fem.stokes.quadrature import CELL_DEGREE
from caffe_fem.transport.active_set import BoundedSolver
from caffe_fem.transport.carried import Carried, ImplicitStep, Motion, State
from caffe_fem.transport.points import Points

_WATT = 1e-6 * YEAR  # in MPa m^3 / yr
_PER_KELVIN = 0.2  # about d ln A / dT, which puts the temperature on the scale of ln E
_BEND = 0.1  # K; most of it is the surface's own history, which is no error
_BED, _SIDE = 1, 2
_WARMEST_AIR = 60.0
_SCALE = 2.0  # MPa/K, a usual heat capacity, by which the equation is divided
# Ritz (1987), as in Greve and Blatter (2009): k = a exp(-b T) and c = a + b T, with T in kelvin.
ICE_CONDUCTIVITY, _ICE_CAPACITY = (9.828, 0.0057), (146.3, 7.253)


class HeatBalance(Carried):
    """`temperature` is continuous, of degree 2, in situ and in degrees Celsius.

    `values` is the homologous temperature at `places`: the points, then those of the forms.
    `surplus` is the heat, in MPa m^3/yr, that each node on the melting point cannot pass on.
    """

    name = "heat"
    is_passive = False

    def __init__(
        self,
        points: Points,
        heat: Heat,
        ice: Ice,
        velocity: Any,
        mesh_velocity: Any = None,
        solver: Solver = Solver(),  # noqa: B008  (frozen)
        time: float = 0.0,
    ) -> None:
        super().__init__(points)
        self._domain = domain = points.domain
        self._heat, self._ice = heat, ice
        mesh, cell = domain.mesh, domain.cell
        space = fem.functionspace(mesh, ("Lagrange", 2))
        self.temperature = fem.Function(space, name="temperature")
        self._start, self._flux, self._ceiling, self._on_top = (
            fem.Function(space) for _ in range(4)
        )
        domain.interpolate_on(domain.top, 1.0, self._on_top, 0.0)
        self.heating_points = cell.quadrature(CELL_DEGREE)[0]
        self.places = np.vstack([points.reference, self.heating_points])
        rule = basix.ufl.quadrature_element(cell.name, degree=CELL_DEGREE)
        self._heating = fem.Function(fem.functionspace(mesh, rule))
        self._inverse_step = fem.Constant(mesh, 0.0)

        self._forms = compile_form(self._equation(velocity, mesh_velocity), domain.comm)
        self._matrix = dolfinx.fem.petsc.create_matrix(self._forms[0])
        # It is on the mesh's communicator, where nothing else would free it.
        weakref.finalize(self, self._matrix.destroy).atexit = False
        self._load, self.surplus = fem.Function(space), fem.Function(space)
        self._owned = space.dofmap.index_map.size_local
        iterative = domain.dimension == 3 and solver.linear != "direct"
        # Numbered up each vertical line, an incomplete factor nearly solves vertical conduction.
        places = np.zeros((len(self.temperature.x.array), domain.dimension))
        places[space.dofmap.list] = domain.nodes
        order = np.lexsort(places[: self._owned].round(4).T[::-1])
        self.solver = BoundedSolver(domain.comm, order, "the temperature", iterative)
        self.start(time)

    def start(self, time: float) -> None:
        """Take on `ice.temperature`."""
        domain, ice = self._domain, self._ice

        def in_situ(at: Variables) -> Array:
            pressure = overburden(ice, at["depth"], domain.tilt)
            return in_situ_temperature(given_temperature(ice, at, pressure), pressure)

        domain.interpolate_on(None, in_situ, self.temperature, time, "ice.temperature")
        self._set_melting_point()
        np.minimum(self.temperature.x.array, self._ceiling.x.array, out=self.temperature.x.array)
        self.values = temperature_at(domain, ice, self.places, time)

    def advance(self, motion: Motion) -> None:
        heating = inner(motion.stress, motion.strain_rate)
        heating = self.points.interpolate(heating, self.heating_points)
        sliding = 0.0 if self._heat.frictional_heating is False else motion.sliding_heat()
        self.solve(heating, motion.step, motion.time, sliding)
        self._read_values()
        self.points.require_finite(self.values, "temperature")

    def solve(
        self,
        heating: Array,
        step: ImplicitStep | None = None,
        time: float = 0.0,
        sliding: Array | float = 0.0,
    ) -> None:
        """Find the steady state, or take one implicit step, with the present properties.

        `heating` is S:D in MPa/yr at `heating_points`, and `sliding` is `Motion.sliding_heat`.
        Boundary values are those at `time`.
        """
        domain, heat = self._domain, self._heat
        self._inverse_step.value = 1 / step.length if step else 0.0
        if step:
            domain.fill(self._start, step.start[self.name])
        dofs = self._heating.function_space.dofmap.list[: len(heating)]
        self._heating.x.array[dofs] = heating / _SCALE if heat.strain_heating else 0.0
        flux = heat.geothermal_flux
        domain.interpolate_on(domain.bottom, flux, self._flux, time, "heat.geothermal_flux")
        self._set_melting_point()
        self._set_surface_temperature(time)

        self._matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(self._matrix, self._forms[0])
        self._matrix.assemble()
        self._load.x.array[:] = 0
        fem.assemble_vector(self._load.x.array, self._forms[1])
        cells = self.temperature.function_space.dofmap.list[: self.points.owned]
        np.add.at(self._load.x.array, cells, sliding / _SCALE)
        self._load.x.scatter_reverse(dolfinx.la.InsertMode.add)
        is_top = self._on_top.x.array[: self._owned] > 0
        unmet = self.solver.solve(
            self._matrix,
            self._load.x.petsc_vec,
            self.temperature.x.petsc_vec,
            self._ceiling.x.array[: self._owned],
            is_top,
        )
        self.surplus.x.array[: self._owned] = _SCALE * unmet * ~is_top
        self.surplus.x.scatter_forward()
        self.temperature.x.scatter_forward()

    def at(self, reference_points: Array) -> Array:
        """The temperature as (cells, points), capped between the nodes as well."""
        domain = self._domain
        values = self.state()[self.name] @ domain.cell.shapes(reference_points).T
        return np.minimum(values, self._melting_point(domain.variables(reference_points)["depth"]))

    def state(self) -> State:
        return {self.name: self._domain.at_nodes(self.temperature)[: self.points.owned]}

    def restore(self, state: State) -> None:
        if self.name in state:
            self._domain.fill(self.temperature, state[self.name])
            self._read_values()

    def outputs(self) -> State:
        return {}  # results hold the temperature at the nodes

    def watched(self, years: float) -> Array:
        return self.values[:, : self.points.count, None] / _BEND

    def feedback(self) -> Array:
        return _PER_KELVIN * self.values[..., None]

    def set_feedback(self, values: Array) -> None:
        self.values = np.clip(values[..., 0] / _PER_KELVIN, -100.0, 0.0)

    def _read_values(self) -> None:
        domain = self._domain
        pressure = overburden(self._ice, domain.variables(self.places)["depth"], domain.tilt)
        self.values = homologous_temperature(self.at(self.places), pressure)

    def _melting_point(self, depth: Array) -> Array:
        pressure = overburden(self._ice, depth, self._domain.tilt)
        return in_situ_temperature(np.zeros_like(depth), pressure)

    def _set_melting_point(self) -> None:
        domain = self._domain
        depth = (domain.at_nodes(domain.surface) - domain.nodes[..., -1])[: domain.owned_cells]
        domain.fill(self._ceiling, self._melting_point(depth.clip(min=0)))

    def _set_surface_temperature(self, time: float) -> None:
        domain, key = self._domain, "heat.surface_temperature"
        domain.interpolate_on(domain.top, self._heat.surface_temperature, self._ceiling, time, key)
        ceiling = self._ceiling.x.array
        warmest = domain.comm.allreduce(ceiling.max(initial=0), op=max)
        if warmest > _WARMEST_AIR:
            raise InputError(f"{key}: it reaches {warmest:.5g}; give it in degrees Celsius")
        np.minimum(ceiling, 0, out=ceiling)

    def _equation(self, velocity: Any, mesh_velocity: Any) -> list[Any]:
        """Both sides, with streamline-upwind test functions."""
        domain, mesh = self._domain, self._domain.mesh
        trial = ufl.TrialFunction(self.temperature.function_space)
        test = ufl.TestFunction(self.temperature.function_space)
        heat, kelvin = self._heat, self.temperature + MELTING_POINT
        k = ICE_CONDUCTIVITY if heat.conductivity == "ice" else (heat.conductivity, 0)
        c = _ICE_CAPACITY if heat.heat_capacity == "ice" else (heat.heat_capacity, 0)
        warming, k, c = (fem.Constant(mesh, np.array(v, float)) for v in (_WATT / _SCALE, k, c))
        conductivity = warming * k[0] * ufl.exp(-k[1] * kelvin)
        capacity = fem.Constant(mesh, self._ice.density * 1e-6 / _SCALE) * (c[0] + c[1] * kelvin)
        # Stand-ins for what a case lacks keep this one form for each type of cell.
        if mesh_velocity is None:
            mesh_velocity = fem.Function(domain.surface.function_space)
        width = domain.width
        if width is None and domain.dimension == 2:
            width = fem.Function(domain.surface.function_space)
            width.x.array[:] = 1
        relative = velocity - mesh_velocity * ufl.unit_vector(
            domain.dimension - 1, domain.dimension
        )

        curvature = ufl.div(ufl.grad(trial)) - k[1] * ufl.dot(ufl.grad(kelvin), ufl.grad(trial))
        if width is None:
            width = 1
        else:
            curvature += width.dx(0) * trial.dx(0) / width
        per_cell = ufl.JacobianInverse(mesh)
        metric = per_cell.T * per_cell
        # Shakib's time scale, which knows that cells are much longer than they are thick.
        delay = 1 / ufl.sqrt(
            4 * self._inverse_step**2
            + 16 * ufl.dot(relative, metric * relative)
            + 48**2 * (conductivity / capacity) ** 2 * ufl.inner(metric, metric)
        )
        upwind = delay * ufl.dot(relative, ufl.grad(test))
        change = self._inverse_step * trial + ufl.dot(relative, ufl.grad(trial))
        conduction = ufl.dot(ufl.grad(trial), ufl.grad(test)) - curvature * upwind
        source = self._heating + capacity * self._inverse_step * self._start

        # Where fast ice enters through a side, conduction alone is too weak to impose that no
        # heat is conducted there, so the upwind conductivity joins it.
        normal = ufl.FacetNormal(mesh)
        entering = ufl.max_value(-ufl.dot(velocity, normal), 0)
        node_spacing = 0.5 / ufl.sqrt(ufl.dot(normal, metric * normal))
        insulation = entering * node_spacing / 2 * ufl.dot(ufl.grad(trial), normal)

        kinds = _BED * domain.bottom
        kinds[: domain.owned_cells] += _SIDE * domain.side_facets
        tags = domain.tag_facets(kinds)
        dx = ufl.dx(mesh, degree=CELL_DEGREE)
        ds = ufl.ds(mesh, subdomain_data=tags, degree=CELL_DEGREE)
        return [
            (capacity * change * (test + upwind) + conductivity * conduction) * width * dx
            + capacity * insulation * test * width * ds(_SIDE),
            source * (test + upwind) * width * dx + warming * self._flux * test * width * ds(_BED),
        ]


def temperature_at(domain: Domain, ice: Ice, reference: Array, time: float) -> Array:
    """The homologous temperature that `ice.temperature` stands for. Collective."""
    at = domain.variables(reference, time)
    with together(domain.comm):
        return given_temperature(ice, at, overburden(ice, at["depth"], domain.tilt))
