"""The smoothings, the safeguards and the small terms, each where it alone decides the answer."""

import numpy as np
import pytest

pytest.importorskip("dolfinx")

import ufl
from dolfinx import mesh

import caffe_fem
from caffe_fem import Fabric, FabricModel, Ice, advance_parcels
from caffe_fem.flow.mixing import Mixer
from tests.flow import cases
from tests.flow.meshes import ISOTROPIC, THINNING, WORLD, thinning
from tests.flow.test_fabric import box, velocity_on

TILTED = np.array([[0.3, 0, 0.1], [0, 0.3, 0], [0.1, 0, 0.4]])
WAVE, SMOOTHING = 4 * np.pi, 0.1
DAMPING = 1 / (1 + (WAVE * SMOOTHING) ** 2)


def strip():
    return mesh.create_rectangle(WORLD, [[0, 1], [1, 2]], [64, 1], mesh.CellType.quadrilateral)


def all_walls(domain):
    return mesh.locate_entities_boundary(domain, 1, lambda x: np.isfinite(x[0]))


def a2_of(fabric):
    return fabric.a2.x.array.reshape(-1, 3, 3)


def test_ripples_in_the_flow_are_damped_for_the_fabric_and_for_e():
    domain = strip()
    velocity = velocity_on(domain, lambda x: (x[0], -x[1] + 1e-3 * np.sin(WAVE * x[0])))
    leans, swings = [], []
    for length in (0.0, SMOOTHING):
        fabric = Fabric(domain, FabricModel(model="exact"), smoothing=length)
        fabric.advance(velocity, 1e-3, viscosity=7.0, walls=all_walls(domain))
        leans.append(a2_of(fabric)[:, 0, 2].std())
        fixed = Fabric(domain, FabricModel(model="prescribed", a2=TILTED), smoothing=length)
        fixed.advance(velocity)
        swings.append(fixed.deformability.x.array.std())
    assert leans[1] / leans[0] == pytest.approx(DAMPING, rel=0.01)
    assert swings[1] / swings[0] == pytest.approx(DAMPING, rel=0.01)


def test_stiff_ice_has_the_larger_say_in_the_smoothed_gradient():
    """Stiff bands shear one way and soft ones the other, so the mean follows the stiff."""
    domain = strip()
    velocity = velocity_on(domain, lambda x: (x[0], -x[1] + 1e-3 * np.sin(WAVE * x[0])))
    viscosity = 1 + 0.5 * ufl.cos(WAVE * ufl.SpatialCoordinate(domain)[0])
    fabric = Fabric(domain, FabricModel(model="exact", iota=1.0), smoothing=100.0)
    fabric.advance(velocity, 1e-3, viscosity=viscosity, walls=all_walls(domain))
    shear = 1e-3 * WAVE / 2 * 0.25  # the mean of D_xz, weighted by the viscosity
    assert a2_of(fabric)[:, 0, 2].mean() == pytest.approx(-0.4 * shear * 1e-3, rel=0.02)


def steep_fabric(model, **limits):
    """In one cell, the c-axes go from hard to soft for vertical compression."""
    domain = box("quadrilateral", 1)

    def a2(at):
        lean = np.where(at["x"] < 0.5, 0.0, np.pi / 4)
        axis = np.stack([np.sin(lean), 0 * lean, np.cos(lean)], axis=-1)
        return 1e-5 * np.eye(3) + (1 - 3e-5) * axis[..., :, None] * axis[..., None, :]

    fabric = Fabric(domain, FabricModel(model=model, a2=a2), **limits)
    fabric.advance(velocity_on(domain, lambda x: (x[0], -x[1])), 0.0)
    return fabric


def test_the_spread_of_an_evolving_ln_e_is_capped_and_its_mean_kept():
    given, evolving = (steep_fabric(m).log_enhancement.x.array for m in ("prescribed", "exact"))
    assert given.std() == pytest.approx(np.log(10), rel=0.01)
    assert evolving.std() == pytest.approx(0.5, abs=1e-3)
    assert evolving.mean() == pytest.approx(given.mean(), abs=0.01)


def test_no_ice_is_rigid():
    fabric = steep_fabric("prescribed", enhancement_min=0.0)
    assert np.exp(fabric.log_enhancement.x.array.min()) == pytest.approx(1e-4)


def test_e_stays_in_its_range_between_the_points():
    at_corners, _ = steep_fabric("prescribed")._carried.for_law(np.array([[0.0, 0], [1, 1]]))
    assert sorted(at_corners[0]) == pytest.approx([0.1, 10])


def test_the_inverse_hardness_acts_as_in_a_parcel():
    domain = box("quadrilateral", 1)
    model = FabricModel(iota=1.0, diffusivity=0.1, crystal_hardness="inverse", refinement=2)
    fabric = Fabric(domain, model)
    fabric.advance(velocity_on(domain, lambda x: (x[0], -x[1])), 1.0, walls=all_walls(domain))
    parcel = advance_parcels([0, 1.0], np.diag([1.0, 0, -1])[None, None], fabric=model)
    assert a2_of(fabric)[0] == pytest.approx(parcel.a2[0, -1], abs=1e-3)


@pytest.mark.slow
def test_a_peak_far_sharper_than_the_sphere_stays_bounded(caplog):
    domain = box("quadrilateral", 1)
    fabric = Fabric(domain, FabricModel(iota=1.0, refinement=2))
    velocity = velocity_on(domain, lambda x: (x[0] + 0.7 * x[1], 0.3 * x[0] - x[1]))
    # This flow crosses its "walls", so round-off grows as exp(t), and decides by t = 30.
    for _ in range(2):
        fabric.advance(velocity, 5.0, walls=all_walls(domain))
    assert fabric.negative_mass < 0.6
    assert caplog.text.count("sharper than the meshes resolve") == 1


@pytest.mark.slow
def test_level_ice_is_exactly_at_rest(tmp_path):
    """On a fine mesh, the fabric would never settle in the eddies of round-off."""
    case = tmp_path / "level.toml"
    case.write_text(
        'kind = "flow"\ngeometry = { x = [0, 2e4], bed = 0, surface = 1e3, cells = [8, 4] }'
    )
    core = caffe_fem.core(caffe_fem.run(case, tmp_path / "out", figures=False).folder, 5000)
    assert not core["vx"].any() and not core["vz"].any()
    assert core["eigenvalue_1"] == pytest.approx(1 / 3)


def test_ice_that_seems_to_be_compressed_gives_way_vertically():
    domain, found = box("quadrilateral", 1), []
    for sinking in (1.0, 0.8):
        fabric = Fabric(domain, FabricModel(model="exact"))
        velocity = velocity_on(domain, lambda x, w=sinking: (x[0], -w * x[1]))
        fabric.advance(velocity, 0.5, walls=all_walls(domain))
        found.append(a2_of(fabric))
    assert found[1] == pytest.approx(found[0], abs=1e-5)


def test_sources_and_sinks_in_a_cell_of_still_ice_feed_no_slopes():
    domain = box("quadrilateral", 1)

    def bubble(x):
        size = x[0] * (1 - x[0]) * (x[1] - 1) * (2 - x[1])
        return size, 0.5 * size

    operator = Fabric(domain)._carried.faces.advection(velocity_on(domain, bubble))
    assert np.linalg.eigvals(operator.own[0]).real.min() > -1e-12


def test_ice_that_grazes_a_boundary_does_not_enter():
    domain = box("quadrilateral", 2)
    faces = Fabric(domain)._carried.faces
    entering = [
        faces.advection(velocity_on(domain, lambda x, w=rise: (x[0], w * x[0]))).entry.sum()
        for rise in (1e-9, 1e-3)
    ]
    assert entering[0] < 1e-14 and entering[1] == pytest.approx(5e-4, rel=0.01)


def test_no_new_ice_leaks_through_a_wavy_wall(tmp_path):
    changes = {"geometry.bed": "150 * sin(2 * pi * x / 2000)", "fabric.model": "isotropic"}
    changes |= {"boundaries.bed": {"type": "slip", "friction": 0.01}}
    changes |= {"time": {"end": 2000, "step": 1000}, "geometry.cells": [5, 4]}
    core = caffe_fem.core(cases.run(cases.SLAB, tmp_path / "run", changes).folder, 900)
    assert core["age"][-20:] == pytest.approx(2000, rel=0.01)


@pytest.mark.slow
def test_no_ice_is_older_than_the_run(tmp_path):
    changes = {"time": {"end": 2000}, "geometry.cells": [1, 4], "fabric.model": "isotropic"}
    core = caffe_fem.core(cases.run(cases.SPREADING, tmp_path / "run", changes).folder, 900)
    assert core["age"].max() == pytest.approx(2000, abs=1e-6)


@pytest.mark.slow
def test_ice_that_goes_round_for_ever_gets_the_fabric_of_the_least_diffusivity(tmp_path):
    cores = []
    for diffusivity in (0, "0.04 * d"):
        changes = {"fabric.diffusivity": diffusivity, "fabric.refinement": 2}
        result = cases.run(cases.SLAB, tmp_path / "run", changes | {"geometry.cells": [3, 4]})
        cores.append(caffe_fem.core(result.folder, 500))
    assert cores[0]["a_zz"][50:] == pytest.approx(cores[1]["a_zz"][50:], abs=2e-3)


@pytest.mark.slow
def test_glens_enhancement_factor_multiplies_the_fluidity():
    ice = Ice(rate_factor=2.0, enhancement_base=8.0)
    flow = thinning(
        mesh.create_rectangle(WORLD, [[0, 0], [2000, 1000]], [1, 1]), ice=ice, fabric=ISOTROPIC
    )
    flow.solve()
    assert flow.core(900)["stress"] == pytest.approx((THINNING / 16) ** (1 / 3), rel=1e-4)


def test_on_a_steep_slope_the_ice_presses_with_the_normal_part_of_its_weight(tmp_path):
    changes = {"geometry.tilt": 60, "geometry.surface": 20, "fabric": {"model": "isotropic"}}
    cases.run(cases.SLAB, tmp_path / "run", changes)
    flow = caffe_fem.Flow.from_case(tmp_path / "run.toml", changes)
    flow.solve()
    assert flow.pressure.x.array.max() == pytest.approx(20 * Ice().weight / 2, rel=1e-3)


def steps_to_settle(step, start):
    mixer, state = Mixer(WORLD, np.ones((1, 1))), np.array([[start]])
    for count in range(200):
        image = step(state)
        if (change := abs(image - state).item()) < 1e-6:
            return count
        state = mixer.next(state, image, change)
    return np.inf


def test_the_loop_settles_where_plain_steps_make_growing_swings():
    assert steps_to_settle(lambda x: 1 - 3 * x, 0.0) <= 3


def test_the_loop_moves_on_from_where_it_hovers_near_an_almost_solution():
    assert steps_to_settle(lambda x: x + np.minimum(0.05 + x**2, 1 - x / 2), -0.7) <= 20
