import numpy as np
import pytest

pytest.importorskip("dolfinx")

from dolfinx import fem
from mpi4py import MPI
from scipy.special import erf

from caffe_fem.errors import InputError
from caffe_fem.geometry.build import build_domain
from caffe_fem.parameters.geometry import Extrusion
from caffe_fem.parameters.ice import Heat, Ice
from caffe_fem.parameters.problems import Solver
from caffe_fem.transport.carried import ImplicitStep
from caffe_fem.transport.heat import HeatBalance
from caffe_fem.transport.points import Points
from caffe_fem.transport.surface.moving import MovingSurface

WORLD = MPI.COMM_WORLD
YEAR = 31_556_926
CONDUCTIVITY = 2.1
DIFFUSIVITY = CONDUCTIVITY * YEAR / (910 * 2009)
MELTING_SLOPE = 0.098 * 910 * 9.81e-6


def slab(cells, thickness=1000.0, length=6000.0, **more):
    y = (0.0, length) if len(cells) == 3 else None
    shape = Extrusion(x=(0.0, length), y=y, bed=0.0, surface=thickness, cells=cells, **more)
    return build_domain(shape, WORLD)


def flow(domain, *components):
    velocity = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 2, (domain.dimension,))))
    if components:
        velocity.interpolate(lambda x: np.stack([part(x) + 0 * x[0] for part in components]))
    velocity.x.scatter_forward()
    return velocity


def solved(domain, heat, velocity, heating=lambda at: 0 * at["z"], **more):
    balance = HeatBalance(Points(domain), heat, Ice(), velocity, **more)
    balance.solve(heating(domain.variables(balance.heating_points)))
    return balance


def error(domain, balance, exact):
    points = np.vstack([domain.cell.nodes, domain.cell.quadrature(2)[0]])
    difference = balance.at(points) - exact(domain.variables(points))
    return WORLD.allreduce(np.abs(difference).max(initial=0), op=max)


def robin(at, rate=5e-5):
    length = np.sqrt(2 * DIFFUSIVITY / rate)
    rise = erf(at["thickness"] / length) - erf(at["z"] / length)
    return -40 + 0.05 / CONDUCTIVITY * length * np.sqrt(np.pi) / 2 * rise


@pytest.mark.verification("Temperature under a divide", "Robin's solution")
def test_robins_solution_is_reached_at_third_order(record_property):
    errors = []
    for layers in (8, 16, 32):
        domain = slab((3, layers), 3000.0)
        velocity = flow(domain, lambda x: 5e-5 * x[0], lambda x: -5e-5 * x[1])
        errors.append(error(domain, solved(domain, Heat(surface_temperature=-40), velocity), robin))
    order = np.log2(errors[0] / errors[2]) / 2
    record_property("error", f"{errors[2]:.1g} K on 32 layers, order {order:.1f}")
    assert order > 2.7
    assert errors[2] < 1e-3


@pytest.mark.ranks(1, 3)
def test_robins_solution_in_3d_by_both_solvers():
    domain = slab((2, 1, 12), 3000.0)
    velocity = flow(domain, lambda x: 2e-5 * x[0], lambda x: 3e-5 * x[1], lambda x: -5e-5 * x[2])
    heat = Heat(surface_temperature=-40)
    iterative = solved(domain, heat, velocity)
    direct = solved(domain, heat, velocity, solver=Solver(linear="direct"))
    assert 0 < iterative.solver.krylov_iterations < 60
    assert direct.solver.krylov_iterations == 0
    assert error(domain, iterative, robin) < 0.01
    np.testing.assert_allclose(iterative.state()["heat"], direct.state()["heat"], atol=1e-6)


@pytest.mark.verification("Strain heating in a slab", "Exact solution")
def test_strain_heating_in_a_slab(record_property):
    domain = slab((3, 16), periodic=("x",))
    velocity = flow(domain, lambda x: 30 * (1 - (1 - x[1] / 1000) ** 4), lambda x: 0)
    at_bed = 5e-3  # MPa/yr

    def heating(at):
        return at_bed * (at["depth"] / 1000) ** 4

    def exact(at):
        fraction = at["depth"] / 1000
        scale = at_bed * 1e6 / YEAR * 1000**2 / CONDUCTIVITY
        return -30 + scale * (fraction / 5 - fraction**6 / 30)

    heat = Heat(surface_temperature=-30, geothermal_flux=0)
    largest = error(domain, solved(domain, heat, velocity, heating), exact)
    record_property("error", f"{largest:.1g} K of a 12.6 K rise")
    assert largest < 2e-3
    without = Heat(surface_temperature=-30, geothermal_flux=0, strain_heating=False)
    assert error(domain, solved(domain, without, velocity, heating), lambda at: -30) < 1e-8


@pytest.mark.verification("A temperate layer", "Exact solution")
def test_a_temperate_layer_meets_the_cold_ice_smoothly(record_property):
    domain = slab((3, 25))
    heating = 1e-2
    curvature = heating * 1e6 / YEAR / CONDUCTIVITY
    cold = np.sqrt(2 * 20 / curvature)

    def exact(at):
        return -MELTING_SLOPE * at["depth"] - curvature / 2 * (cold - at["depth"]).clip(0) ** 2

    heat = Heat(surface_temperature=-20)
    balance = solved(domain, heat, flow(domain), lambda at: heating + 0 * at["z"])
    largest = error(domain, balance, exact)
    record_property("error", f"{largest:.1g} K")
    assert largest < 0.01


def test_a_melting_bed_freezes_again_when_the_flux_falls():
    domain = slab((2, 4))
    heat = Heat(surface_temperature=-20, geothermal_flux=lambda at: 0.1 - 0.079 * at["t"])
    balance = solved(domain, heat, flow(domain))
    assert error(domain, balance, lambda at: -20 + (0.02 - MELTING_SLOPE) * at["depth"]) < 1e-8
    balance.solve(np.zeros((8, len(balance.heating_points))), time=1.0)
    assert error(domain, balance, lambda at: -20 + 0.01 * at["depth"]) < 1e-8


@pytest.mark.slow
def test_a_flow_tube_conducts_as_a_cylinder():
    from scipy.special import j0, jn_zeros

    domain = slab((12, 12), length=1000.0, width=lambda at: at["x"])
    wave = jn_zeros(1, 1)[0] / 1000

    def exact(at):
        return -20 + 5 * j0(wave * at["x"]) * np.cosh(wave * at["z"]) / np.cosh(wave * 1000)

    balance = solved(domain, Heat(surface_temperature=exact, geothermal_flux=0), flow(domain))
    assert error(domain, balance, exact) < 5e-3


def test_fast_inflow_through_a_side_conducts_no_heat():
    """The inflow's own profile is found, though a cell's Peclet number is over 10 000."""
    domain = slab((10, 8), length=50e3)
    speed, wave = 100.0, np.pi / 2000
    decay = DIFFUSIVITY * wave**2 / speed

    def heating(at):
        warming = speed * (np.pi / 50e3 * np.sin(np.pi * at["x"] / 50e3) + decay * shape(at))
        return 910 * 2009e-6 * warming * np.cos(wave * at["z"])

    def shape(at):
        return 5 - np.cos(np.pi * at["x"] / 50e3)

    def gently(at):
        return 0.05 * heating(at)

    heat = Heat(surface_temperature=-30, geothermal_flux=0)
    balance = solved(domain, heat, flow(domain, lambda x: speed, lambda x: 0), gently)
    assert error(domain, balance, lambda at: -30 + 0.05 * shape(at) * np.cos(wave * at["z"])) < 0.01


def test_a_warm_mode_decays_at_first_order_in_time():
    domain = slab((1, 10))
    wave = np.pi / 2000
    end = 1 / (DIFFUSIVITY * wave**2)
    heat = Heat(surface_temperature=-20, geothermal_flux=0)
    ice = Ice(temperature=lambda at: -20 + 10 * np.cos(wave * at["z"]))
    balance = HeatBalance(Points(domain), heat, ice, flow(domain))
    nothing = np.zeros((10, len(balance.heating_points)))
    errors = []
    for steps in (10, 20):
        balance.start(0.0)
        for _ in range(steps):
            state = balance.state()
            balance.solve(nothing + 1, ImplicitStep(0.0, end, state))  # an attempt that is dropped
            balance.solve(nothing, ImplicitStep(0.0, end / steps, state))
        errors.append(error(domain, balance, lambda at: -20 + 10 / np.e * np.cos(wave * at["z"])))
    assert errors[1] == pytest.approx(10 * (1.05**-20 - 1 / np.e), rel=0.02)
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.05)


def test_a_moving_mesh_leaves_the_temperature_of_resting_ice_alone():
    domain = slab((2, 5))

    def linear(at):
        return -5 - 0.02 * at["z"]

    velocity = flow(domain)
    surface = MovingSurface(Points(domain), velocity, 2.0)
    heat = Heat(surface_temperature=linear, geothermal_flux=0.02 * CONDUCTIVITY)
    balance = HeatBalance(
        Points(domain), heat, Ice(temperature=linear), velocity, surface.mesh_velocity
    )
    step = ImplicitStep(100.0, 100.0, balance.state())
    surface.move(100.0, 50.0)
    balance.solve(np.zeros((10, len(balance.heating_points))), step, time=100.0)
    assert domain.nodes[..., 1].max() == pytest.approx(1200)
    assert error(domain, balance, linear) < 1e-8


def test_warm_air_gives_a_melting_surface_and_kelvin_is_refused():
    domain = slab((1, 2))
    balance = solved(domain, Heat(surface_temperature=4.0), flow(domain))
    assert error(domain, balance, lambda at: -MELTING_SLOPE * at["depth"]) < 1e-8
    with pytest.raises(InputError, match=r"heat\.surface_temperature.*Celsius"):
        solved(domain, Heat(surface_temperature=250.0), flow(domain))
