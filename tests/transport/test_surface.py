import numpy as np
import pytest

pytest.importorskip("dolfinx")

from dolfinx import fem
from mpi4py import MPI

from caffe_fem.errors import InputError
from caffe_fem.geometry.build import build_domain
from caffe_fem.parameters.boundaries import Slip
from caffe_fem.parameters.geometry import Extrusion, MeshFile
from caffe_fem.parameters.ice import Ice
from caffe_fem.parameters.problems import Solver
from caffe_fem.stokes.solver import Stokes
from caffe_fem.transport.points import Points
from caffe_fem.transport.surface.moving import MovingSurface

WORLD = MPI.COMM_WORLD
WAVE = 2 * np.pi / 1000


class Glacier:
    """Ice whose velocity is a given function of position."""

    def __init__(self, geometry, flow, accumulation=0.0):
        self.domain = domain = build_domain(geometry, WORLD)
        self.flow = flow
        space = fem.functionspace(domain.mesh, ("Lagrange", 2, (domain.dimension,)))
        self.velocity = fem.Function(space)
        self.surface = MovingSurface(Points(domain), self.velocity, accumulation)
        self.update()

    def update(self):
        self.velocity.interpolate(lambda x: np.stack([v + 0 * x[0] for v in self.flow(*x)]))
        self.velocity.x.scatter_forward()

    def run(self, end, steps):
        for time in np.arange(steps) * end / steps:
            self.surface.move(end / steps, time + end / steps / 2)
            self.update()
        return self

    def volume(self):
        return volume_of(self.domain)

    def rate(self, time):
        """ds/dt at the nodes of the surface, over a short step that is then undone."""
        state, before = self.surface.state(), self.domain.at_nodes(self.domain.surface)
        self.surface.move(1e-3, time)
        rise = self.domain.at_nodes(self.domain.surface) - before
        self.surface.restore(state)
        return self.domain.facet_values(rise, self.domain.top) / 1e-3

    def error(self, exact):
        at = self.domain.variables(self.domain.cell.nodes)
        return largest(np.abs(at["z"] + at["depth"] - exact(at)))


def volume_of(domain):
    volumes = domain.cell.integrals(domain.nodes[: domain.owned_cells])
    if domain.width is not None:
        volumes *= domain.at_nodes(domain.width)[: domain.owned_cells]
    return WORLD.allreduce(volumes.sum())


def largest(values):
    return WORLD.allreduce(np.max(values, initial=-np.inf), op=max)


def section(surface, cells=(10, 2), **more):
    return Extrusion(x=(0.0, 1000.0), **{"bed": 0.0, **more}, surface=surface, cells=cells)


def wave(at, shift=0.0):
    return 100 + 10 * np.sin(WAVE * (at["x"] - shift))


def test_a_wave_travels_through_the_seam_at_first_order_in_time():
    errors = [
        Glacier(section(wave, periodic=("x",)), lambda x, z, _: (10, 0))
        .run(25.0, steps)
        .error(lambda at: wave(at, 250))
        for steps in (25, 50)
    ]
    assert errors[1] == pytest.approx(10 * (np.pi / 2) ** 2 / 2 / 50, rel=0.05)
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.05)


def test_steps_far_above_the_courant_limit_reach_the_steady_surface_at_third_order():
    def snow(at):
        return 100 * WAVE * np.cos(WAVE * at["x"])

    errors = [
        Glacier(section(100.0, (cells, 1), periodic=("x",)), lambda x, z, _: (10, 0), snow)
        .run(1e4, 10)
        .error(wave)
        for cells in (8, 16)
    ]
    assert np.log2(errors[0] / errors[1]) > 2.8
    assert errors[1] < 0.01


def test_inflowing_ice_keeps_the_first_surface():
    glacier = Glacier(section(100.0), lambda x, z, _: (10, 0), 0.1).run(1e4, 10)
    assert glacier.error(lambda at: 100 + 0.01 * at["x"]) < 1e-6
    assert largest(np.abs(glacier.rate(0.0))) < 1e-8


def test_inflowing_ice_brings_a_risen_surface_back_down():
    glacier = Glacier(section(100.0), lambda x, z, _: (0, 0), lambda at: 0.1 * (at["t"] < 100))
    glacier.run(100.0, 1).flow = lambda x, z, _: (10, 0)
    assert glacier.error(lambda at: 110) < 1e-6
    glacier.update()
    assert glacier.run(1e4, 10).error(lambda at: 100) < 1e-3


def test_ripples_one_facet_long_halve_before_the_ice_has_crossed_half_of_it():
    ripples = section(lambda at: 100 + np.cos(10 * WAVE * at["x"]), periodic=("x",))
    at = Glacier(ripples, lambda x, z, _: (10, 0)).run(5.0, 20).domain.variables(np.eye(2) / 2)
    assert np.ptp(at["z"] + at["depth"]) < 1.0


def test_a_round_dome_thins_exponentially():
    tube = section(100.0, width=lambda at: at["x"])
    glacier = Glacier(tube, lambda x, z, _: (5e-3 * x, -1e-2 * z))
    np.testing.assert_allclose(glacier.rate(0.0), -1 / (1 + 1e-5), rtol=1e-9)
    assert glacier.volume() == pytest.approx(100 * 1000**2 / 2)
    assert glacier.run(100.0, 100).error(lambda at: 100 / np.e) < 0.2


@pytest.mark.ranks(1, 3)
@pytest.mark.verification("Mass under a moving surface", "Snowfall integrated exactly")
def test_the_volume_changes_by_the_snowfall_alone(record_property):
    def surface(at):
        return -0.05 * at["x"] + 10 * np.sin(WAVE * at["x"]) * np.cos(WAVE * at["y"])

    shape = {"y": (0.0, 1000.0), "bed": lambda at: -0.05 * at["x"] - 100, "periodic": ("x", "y")}
    glacier = Glacier(
        section(surface, (4, 3, 2), **shape),
        lambda x, y, z: (20, -7, -1),
        lambda at: 0.01 * at["t"] + 0.1 * np.cos(WAVE * at["y"]),
    )
    before = glacier.volume()
    gained = glacier.run(40.0, 4).volume() - before
    error = abs(gained / (1e6 * 0.005 * 40**2) - 1)
    record_property("error", f"{error:.0e} of the snowfall")
    assert before == pytest.approx(1e8)
    assert error < 1e-10
    assert glacier.error(lambda at: surface(at) + 8) > 3

    fewer_columns_than_ranks = Glacier(section(100.0, (2, 2)), lambda x, z, _: (0, 0), -1.0)
    assert fewer_columns_than_ranks.run(200.0, 3).error(lambda at: 1) < 1e-9


@pytest.mark.ranks(1, 2)
def test_melting_stops_at_the_minimum_thickness_and_can_be_undone():
    shape = section(lambda at: 10 + at["x"] / 10, minimum_thickness=2.0)
    glacier = Glacier(shape, lambda x, z, _: (0, 0), lambda at: np.where(at["t"] < 50, -1.0, 1.0))
    surface, domain = glacier.surface, glacier.domain
    start, nodes, volume = surface.state(), domain.nodes.copy(), glacier.volume()

    surface.move(43.0, 21.5)
    thickness = domain.variables(np.random.default_rng(0).random((50, 2)))["thickness"]
    assert -largest(-thickness) == pytest.approx(2, abs=1e-9)
    # A parabola rounds a kink by an eighth of the cell's length times the change of slope.
    assert glacier.error(lambda at: np.maximum(at["x"] / 10 - 33, 2)) < 100 * 0.1 / 8
    assert glacier.volume() - (volume - 43e3) == pytest.approx(35 * 350 / 2, rel=0.02)
    assert largest(glacier.rate(43.0)) < 0.5 < -largest(-glacier.rate(60.0))

    melted = surface.state()
    surface.restore(start)
    np.testing.assert_array_equal(domain.nodes, nodes)
    surface.restore(melted)
    speed = domain.at_nodes(surface.mesh_velocity)
    np.testing.assert_allclose(domain.nodes[..., 1], nodes[..., 1] + 43 * speed, atol=1e-9)


@pytest.mark.ranks(1, 2)
@pytest.mark.slow
def test_tetrahedra_follow_the_surface(shared_path):
    pytest.importorskip("gmsh")
    if WORLD.rank == 0:
        (shared_path / "box.geo").write_text(
            'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 400, 300, 100}; Mesh.MeshSizeMax = 80;'
        )

    def snow(at):
        return (at["x"] / 400) ** 2 + at["y"] / 300

    glacier = Glacier(MeshFile(path=shared_path / "box.geo"), lambda *x: (0, 0, 0), snow)
    assert glacier.run(10.0, 1).error(lambda at: 100 + 10 * snow(at)) < 1e-6
    assert glacier.volume() == pytest.approx(400 * 300 * (100 + 10 / 3 + 5))


@pytest.mark.slow
def test_a_mesh_that_pinches_out_keeps_its_tips(tmp_path):
    pytest.importorskip("gmsh")
    (tmp_path / "lens.geo").write_text(
        'SetFactory("OpenCASCADE"); Point(1) = {0, 0, 0}; Point(2) = {1000, 0, 0};'
        "Point(3) = {500, 100, 0}; Line(1) = {1, 2}; Spline(2) = {2, 3, 1};"
        "Curve Loop(1) = {1, 2}; Plane Surface(1) = {1}; Mesh.MeshSizeMax = 40;"
    )
    glacier = Glacier(MeshFile(path=tmp_path / "lens.geo"), lambda x, z, _: (0, 0), 1.0)
    before = glacier.volume()
    assert glacier.run(5.0, 2).volume() - before == pytest.approx(5000, rel=0.04)
    x, z = glacier.domain.nodes.reshape(-1, 2).T
    assert np.abs(z[(x < 1e-6) | (x > 1000 - 1e-6)]).max() < 1e-9
    assert z.max() == pytest.approx(105, abs=0.1)


@pytest.mark.slow
def test_an_outline_rises_evenly():
    pytest.importorskip("gmsh")
    turn = np.linspace(0, 2 * np.pi, 100)
    circle = 1e6 + 100 * np.stack([np.cos(turn), np.sin(turn)], axis=-1)
    shape = Extrusion(outline=circle, cell_size=40.0, bed=0.0, surface=50.0, cells=(2,))
    glacier = Glacier(shape, lambda x, y, z: ((x - 1e6) / 200, (y - 1e6) / 200, -z / 100), 1.0)
    assert glacier.run(1e5, 4).error(lambda at: 100) < 1e-4


def test_snowfall_that_is_not_a_number_is_refused():
    glacier = Glacier(section(100.0), lambda x, z, _: (0, 0), lambda at: np.nan * at["x"])
    with pytest.raises(InputError, match=r"time\.accumulation"):
        glacier.run(1.0, 1)


def test_a_steady_surface_over_an_oblique_flow_has_no_ripples():
    def exact(at):
        return 100 + 10 * np.sin(WAVE * at["x"]) * np.cos(WAVE * at["y"])

    def snow(at):
        x, y = WAVE * at["x"], WAVE * at["y"]
        return 10 * WAVE * (10 * np.cos(x) * np.cos(y) - 3 * np.sin(x) * np.sin(y))

    shape = section(100.0, (8, 8, 1), y=(0.0, 1000.0), periodic=("x", "y"))
    assert Glacier(shape, lambda x, y, z: (10, 3, 0), snow).run(1e4, 8).error(exact) < 0.1


def flowing(geometry, ice, boundaries, steps):
    """Move the surface with the Stokes flow; return it and its first volume."""
    domain = build_domain(geometry, WORLD)
    stokes = Stokes(domain, ice, boundaries, Solver(), 0.0)
    ones = np.ones((domain.owned_cells, len(stokes.equations.points)))
    stokes.set_softness(ice.rate_factor * ones, ones)
    surface = MovingSurface(Points(domain), stokes.velocity, 0.0)
    volume = volume_of(domain)
    for step in steps:
        stokes.terms.surface_step = step
        stokes.update(0.0)
        assert stokes.solve().converged
        surface.move(step, 0.0)
    x, z = domain.facet_values(domain.nodes, domain.top).reshape(-1, 2).T
    return x, z, volume_of(domain) / volume - 1


@pytest.mark.verification("Relaxation of a surface wave", "Linear theory of a viscous layer")
def test_a_long_wave_relaxes_at_the_rate_of_linear_theory_without_ripples(record_property):
    ice, thickness = Ice(exponent=1.0, rate_factor=0.2), 25.0
    kh = WAVE * thickness
    rate = ice.weight * 0.2 / WAVE * (np.sinh(2 * kh) / 2 - kh) / (np.cosh(kh) ** 2 + kh**2)
    shape = section(
        lambda at: 0.01 * np.cos(WAVE * at["x"]), (8, 3), bed=-thickness, periodic=("x",)
    )
    x, z, _ = flowing(shape, ice, {}, [0.1 / rate] * 20)
    error = np.abs(z / 0.01 - 1.1**-20 * np.cos(WAVE * x)).max()
    record_property("error", f"{error:.1%} of the first height, on 8 cells")
    assert error < 0.004


@pytest.mark.verification("A spreading ice cap", "Halfar's similarity solution")
@pytest.mark.slow
def test_an_advancing_margin_conserves_mass_and_follows_halfars_solution(record_property):
    ice = Ice(rate_factor=100.0)
    age = (7 / 4) ** 3 * 20e3**4 / 1000**7 / 11 / (2 * 100 * ice.weight**3 / 5)

    def halfar(x, spread=1.0):
        return 1000 / spread * (1 - (x / spread / 20e3) ** (4 / 3)).clip(min=0) ** (3 / 7)

    shape = Extrusion(
        x=(0.0, 30e3), bed=0.0, surface=lambda at: halfar(at["x"]).clip(min=1), cells=(20, 4)
    )
    steps = np.diff(np.linspace(0, 1, 41) ** 2) * 10 * age
    x, z, gain = flowing(shape, ice, {"left": Slip()}, steps)
    error = np.abs(z / halfar(x, 11 ** (1 / 11)).clip(min=1) - 1)[x < 18e3].max()
    record_property("error", f"{error:.1%} in thickness inland, {abs(gain):.0e} in volume")
    assert error < 0.01
    assert abs(gain) < 1e-6
    assert z.min() > 1 - 1e-9
