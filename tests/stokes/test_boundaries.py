from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip("dolfinx")


from caffe_fem.parameters.boundaries import (
    Constraint,
    Cryostatic,
    Free,
    NoSlip,
    Ocean,
    Outflow,
    Slip,
    Traction,
    Velocity,
)
from tests.stokes.setups import WEIGHT, Flow, bumpy, divide, simplices, slab

BASAL_DRAG = WEIGHT * 1000 * np.sin(np.radians(0.5))


def box(cells=(4, 4), **more):
    return slab(cells, periodic=(), tilt=0.0, **more)


def test_defaults_and_sides():
    def conditions(*setup):
        return {f.name: (f.constraint, f.traction) for f in Flow(*setup).stokes.terms.faces}

    found = conditions(box((2, 2, 2)), {"sides": Slip(), "back": Cryostatic()})
    wall, weight = (Constraint(), Traction()), (None, Traction(cryostatic=True, shear=True))
    assert found == {
        "bed": (Constraint(sticks=True), Traction()),
        "surface": (None, Traction()),
        **{"left": wall, "right": wall, "front": wall, "back": weight},
    }
    assert conditions(box())["left"] == weight


@pytest.mark.parametrize("exponent", [0.5, 1.0, 3.0, 5.0])
def test_a_slab_slides_at_the_speed_that_balances_its_weight(exponent):
    flow = Flow(slab(), {"bed": Slip(friction=0.03, exponent=exponent)}).solve()
    sliding = flow.velocity[flow.at["z"] == 0, 0]
    np.testing.assert_allclose(sliding, (BASAL_DRAG / 0.03) ** exponent, rtol=1e-6)


def test_basal_melt_draws_the_slab_down():
    flow = Flow(slab(), {"bed": Slip(friction=0.01, inflow=-0.2)}).solve()
    np.testing.assert_allclose(flow.velocity[..., 1], -0.2, rtol=1e-6)


@pytest.mark.parametrize("cells", [(8, 3), (4, 4, 2)])
def test_a_curved_bed_does_not_leak(cells):
    flow = Flow(bumpy(cells), {"bed": Slip(friction=1e-4)}).solve()
    area = 10_000.0 ** (len(cells) - 1)
    assert abs(flow.flux("bed")) < 1e-13 * area * flow.largest(flow.velocity)


@pytest.mark.verification("Free slip over a wavy bed", "Nye (1969) and Kamb (1970), to first order")
def test_a_wavy_bed_without_friction_does_not_lock(record_property):
    wave, amplitude = 2 * np.pi / 1000, 2.0
    wavy = slab((16, 24), x=(0.0, 1000.0), bed=lambda at: amplitude * np.sin(wave * at["x"]))
    flow = Flow(wavy, {"bed": Slip()}, softness=0.1, n=1.0).solve()
    exact = BASAL_DRAG / (5.0 * amplitude**2 * wave**3)  # the viscosity is 5 MPa yr
    error = flow.velocity[flow.at["depth"] > flow.at["thickness"] - 1e-6, 0].mean() / exact - 1
    record_property("error", f"sliding speed off by {100 * abs(error):.2f} %")
    assert abs(error) < 0.005


@pytest.mark.verification("An ice shelf's spreading rate", "Weertman (1957)")
def test_the_ocean_holds_back_a_shelf(record_property):
    draught = 400 * 910 / 1028
    shelf = box((40, 6), x=(0.0, 10_000.0), bed=20 - draught, surface=420 - draught)
    boundaries = {"left": Slip(), "bed": Slip(), "right": Ocean(sea_level=20.0)}
    flow = Flow(shelf, boundaries, softness=5.0).solve()
    rate = 5.0 * (WEIGHT * 400 * (1 - 910 / 1028) / 4) ** 3
    inland = (flow.at["x"] > 0) & (flow.at["x"] < 5000)
    error = flow.largest(flow.velocity[inland, 0] / flow.at["x"][inland] / rate - 1)
    record_property("error", f"strain rate off by {100 * error:.2f} %")
    assert error < 0.005


def test_a_free_cliff_spreads_under_half_its_weight():
    cliff = box((40, 4), x=(0.0, 4000.0), surface=100.0)
    flow = Flow(cliff, {"left": Slip(), "bed": Slip(), "right": Free()}, softness=1.0).solve()
    inland = flow.at["x"] < 2000
    exact = (WEIGHT * 100 / 4) ** 3 * flow.at["x"][inland]
    np.testing.assert_allclose(flow.velocity[inland, 0], exact, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("left", [{}, {"left": Slip()}, {"sides": NoSlip()}])
def test_an_axisymmetric_dome_spreads_evenly(left):
    rim = Velocity((lambda at: 5e-5 * at["x"], lambda at: -1e-4 * at["z"]))
    flow = Flow(box(width=lambda at: at["x"]), {"bed": Slip(), "right": rim, **left})
    flow.solve(1e-10)
    exact = np.stack([5e-5 * flow.at["x"], -1e-4 * flow.at["z"]], axis=-1)
    assert flow.largest(flow.velocity - exact) < 1e-9


@pytest.mark.parametrize(
    ("setup", "snowfall"),
    [
        (divide((8, 4)), 0.1 * 20_000),
        (divide((8, 4), width=lambda at: at["x"]), 0.1 * 20_000**2 / 2),
        (divide((3, 3, 3)), 0.1 * 20_000**2),
    ],
    ids=["plane", "round", "3-D"],
)
def test_outflow_carries_the_snowfall(setup, snowfall):
    flow = Flow(*setup).solve()
    assert flow.flux("surface") == pytest.approx(-snowfall, rel=1e-10)
    assert flow.flux("right") == pytest.approx(snowfall, rel=1e-10)


@pytest.mark.parametrize("friction", [None, 0.002])
def test_a_slab_passes_an_outflow_as_it_would_go_on(friction):
    sliding = 0 if friction is None else WEIGHT * 1000 * np.sin(np.radians(0.5)) / friction
    bed = {} if friction is None else {"bed": Slip(friction=friction)}
    outflow = Outflow(flux=1000 * (sliding + 0.8 * 23.6387))
    flow = Flow(slab(periodic=()), {**bed, "right": outflow}).solve()
    exact = sliding + 23.6387 * (1 - (flow.at["depth"] / 1000) ** 4)
    assert flow.largest(flow.velocity[..., 0] - exact) < 0.03
    assert flow.largest(flow.velocity[..., 1]) < 0.03


def test_outflows_without_a_flux_share_what_is_left():
    boundaries = {"surface": Slip(inflow=0.1), "bed": Slip(inflow=-0.02, friction=0.01)}
    flow = Flow(box((3, 3, 2)), {**boundaries, "sides": Outflow(), "left": Outflow(flux=30.0)})
    flow.solve()
    assert flow.flux("left") == pytest.approx(30 * 3000)
    for name in ("right", "front", "back"):
        assert flow.flux(name) == pytest.approx((0.08 * 3000**2 - 30 * 3000) / 3)


def test_a_wall_takes_nothing_from_its_neighbours_flux():
    flow = Flow(box(), {"surface": Slip(inflow=0.1), "left": NoSlip(), "right": Outflow()}).solve()
    assert flow.flux("right") == pytest.approx(300, rel=1e-10)


def test_a_slight_imbalance_is_absorbed_with_a_note(caplog):
    boundaries = {"surface": Slip(inflow=0.1), "left": Slip(), "right": Outflow(flux=301.0)}
    flow = Flow(box(), boundaries).solve()
    assert flow.flux("right") == pytest.approx(300, rel=1e-10)
    assert "outflow was scaled" in caplog.text


def test_an_outflow_that_carries_nothing_is_noted(caplog):
    Flow(box(), {"right": Outflow()})
    assert "acts as a wall" in caplog.text


def test_ice_enters_at_the_prescribed_speed_which_follows_the_time():
    snow = Slip(inflow=lambda at: 0.1 + at["t"] * at["x"] / 3000)
    flow = Flow(box(), {"surface": snow, "left": Slip(), "right": Outflow()})
    flow.stokes.update(2.0)
    flow.solve()
    assert flow.flux("surface") == pytest.approx(-3300)
    assert flow.flux("right") == pytest.approx(3300)


def test_the_surface_load_damps_a_wave_as_an_implicit_step_would():
    wave = 2 * np.pi / 3000
    rippled = slab((48, 8), tilt=0.0, surface=lambda at: 1000 + 0.01 * np.cos(wave * at["x"]))
    flow = Flow(rippled, softness=0.1, n=1.0, snow=0.0)
    crest = (flow.at["x"] == 0) & (flow.at["depth"] == 0)
    decay = -flow.solve().velocity[crest, 1][0] / 0.01
    flow.stokes.terms.surface_step = 50.0
    damped = -flow.solve().velocity[crest, 1][0] / 0.01
    assert damped == pytest.approx(decay / (1 + 50 * decay), rel=0.005)


def test_the_surface_load_vanishes_in_a_steady_state():
    sinking = {"bed": Velocity((0.0, -0.3))}
    plain = Flow(slab(), sinking).solve()
    loaded = Flow(slab(), sinking, snow=0.3)
    loaded.stokes.terms.surface_step = 1000.0
    assert loaded.largest(loaded.solve().pressure - plain.pressure) < 1e-7


def test_a_sliding_slab_of_tetrahedra_is_exact(tmp_path):
    def profile(at):
        return BASAL_DRAG / 0.01 + 0.1 * BASAL_DRAG / 1000 * (1000**2 - at["depth"] ** 2)

    mesh = simplices(tmp_path, "Box(1) = {0, 0, 0, 1500, 1000, 1000}", 500, tilt=0.5)
    ends = Velocity((profile, 0.0, 0.0))
    boundaries = {"bed": Slip(friction=0.01), "sides": Slip(), "left": ends, "right": ends}
    flow = Flow(mesh, boundaries, softness=0.1, n=1.0).solve()
    assert flow.largest(flow.velocity - profile(flow.at)[..., None] * [1, 0, 0]) < 1e-6


@pytest.mark.slow
def test_a_mesh_file_gives_the_flow_of_the_same_extruded_shape(tmp_path):
    """Its surface is known only as an interpolant, here across a kink."""
    corners = [(0, 0), (3000, 0), (3000, 700), (1000, 1000), (0, 1000)]
    outline = "".join(f"Point({i + 1}) = {{{x}, {z}, 0}};\n" for i, (x, z) in enumerate(corners))
    outline += "".join(f"Line({i + 1}) = {{{i + 1}, {(i + 1) % 5 + 1}}};\n" for i in range(5))
    mesh = simplices(tmp_path, outline + "Curve Loop(1) = {1:5};\nPlane Surface(1) = {1}", 90)
    roof = box((30, 10), surface=lambda at: np.minimum(1000, 1150 - 0.15 * at["x"]))
    boundaries = {"left": Slip(), "bed": Slip(friction=0.01), "right": Ocean(sea_level=650.0)}
    fluxes = [Flow(g, boundaries, 1.0).solve().flux("right") for g in (mesh, roof)]
    assert fluxes[0] == pytest.approx(fluxes[1], rel=0.003)


@pytest.mark.slow
def test_a_corner_within_one_slip_boundary_holds_the_ice():
    square = np.array([[0, 0], [3000, 0], [3000, 3000], [0, 3000]], dtype=float)
    tank = replace(box((2,), x=None), outline=square, cell_size=800.0)
    tank = replace(tank, surface=lambda at: 1000 - 0.02 * at["x"])
    flow = Flow(tank, {"sides": Slip()}).solve()
    on_wall = (flow.at["x"] < 1e-6) | (flow.at["x"] > 3000 - 1e-6)
    assert flow.largest(flow.velocity[on_wall, 0]) < 1e-10 * flow.largest(flow.velocity)
