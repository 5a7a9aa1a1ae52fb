"""A script's own flow laws and sliding laws."""

import numpy as np
import pytest

pytest.importorskip("dolfinx")

import ufl
from dolfinx import fem
from scipy.optimize import brentq

from caffe_fem import FabricModel, Flow, Heat, Ice, InputError, Slip, Solver, Velocity, physics
from caffe_fem.physics.flow_law import YEAR
from tests.flow.meshes import (
    BED,
    ISOTROPIC,
    LEFT,
    RIGHT,
    THINNING,
    TOP,
    box,
    divide,
    tags_of,
    thinning,
)
from tests.flow.test_steady import assert_same_cores


def glen(strain_rate, rate_factor, fabric):
    return physics.stress(strain_rate, rate_factor, fabric.enhancement)


def weertman(velocity):
    return 0.05 * (ufl.dot(velocity, velocity) + 1e-14) ** (-1 / 3) * velocity


@pytest.mark.slow
def test_a_script_compiles_its_laws_for_its_first_flow_alone(monkeypatch):
    from caffe_fem import jit

    def libraries():
        names, cached_file = set(), jit.cached_file
        with monkeypatch.context() as patch:
            patch.setattr(jit, "cached_file", lambda n, b: names.add(n) or cached_file(n, b))
            assert thinning(box((2, 2)), fabric=ISOTROPIC, law=glen).solve().converged
        return names

    assert libraries() >= libraries() > set()


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("linear", ["direct", "iterative"])
@pytest.mark.slow
def test_the_built_in_laws_written_out_give_the_same_flow_as_quickly(linear):
    options = {
        "heat": Heat(surface_temperature=-30),
        "solver": Solver(tolerance=1e-6, linear=linear),
    }
    built_in = divide(bed=Slip(friction=0.05, exponent=3), **options)
    own = divide(bed=Slip(drag=weertman), law=glen, **options)
    assert built_in.solve().converged and own.solve().converged
    assert_same_cores(own.core(3100), built_in.core(3100), 1e-5)
    assert own._coupling.counts["newton"] <= built_in._coupling.counts["newton"] + 3


@pytest.mark.verification("A script's laws, with their stress and heating", "Exact simple shear")
def test_one_stress_serves_the_flow_the_heating_and_the_output(record_property):
    def law(strain_rate, rate_factor, fabric):
        return glen(strain_rate, rate_factor, fabric) + 2 * 5.0 * strain_rate

    def drag(velocity):
        return 0.3 * velocity / ufl.sqrt(ufl.dot(velocity, velocity) + 4.0**2)

    def stress_of(sliding):
        shear = (10 - sliding) / 1000
        return (shear / 2 / 10.0) ** (1 / 3) + 5.0 * shear

    sliding = brentq(lambda speed: stress_of(speed) - 0.3 * speed / np.hypot(speed, 4), 0, 10)
    sheared = Velocity((lambda at: sliding + (10 - sliding) * at["z"] / 1000, 0.0))
    ice = box((8, 4), length=8000.0)
    boundaries = {BED: Slip(drag=drag), TOP: sheared, LEFT: sheared, RIGHT: sheared}
    heat = Heat(surface_temperature=-30, geothermal_flux=0)
    flow = Flow(
        ice,
        tags_of(ice),
        boundaries,
        ice=Ice(rate_factor=10.0),
        fabric=ISOTROPIC,
        law=law,
        heat=heat,
    )
    assert flow.solve().converged
    core = flow.core(4100)
    error = abs(core["stress"] / stress_of(sliding) - 1).max()
    record_property("error", f"stress within {error:.0e}")
    assert error < 1e-5 and core["vx"][-1] == pytest.approx(sliding, rel=1e-5)
    heating = stress_of(sliding) * (10 - sliding) / 1000 * 1e6 / YEAR
    friction = stress_of(sliding) * sliding * 1e6 / YEAR
    warming = heating * (1e6 - core["z"] ** 2) / 4.2 + friction * core["depth"] / 2.1
    assert core["temperature"] == pytest.approx(-30 + warming, abs=1e-3)


@pytest.mark.parametrize("exponent", [0.5, 1.0, 5.0])
def test_a_law_far_from_glens_converges_and_its_constants_are_read_again(exponent):
    ice = box((6, 4), length=6000.0)
    power, softness = fem.Constant(ice, exponent), fem.Constant(ice, 1e3)

    def law(strain_rate, rate_factor, fabric):
        return physics.stress(strain_rate, softness, exponent=power)

    flow = divide(ice, law=law, fabric=ISOTROPIC)
    assert flow.solve().converged and flow._coupling.counts["newton"] <= 25
    before = flow.core(3100)
    softness.value = 2e3
    assert flow.solve().converged
    assert flow.core(3100)["stress"] == pytest.approx(
        before["stress"] / 2 ** (1 / exponent), rel=1e-3
    )


def stiff_along_the_c_axes(strain_rate, rate_factor, fabric):
    return 1e3 * (strain_rate + ufl.dev(ufl.sym(fabric.a2 * strain_rate)))


@pytest.mark.slow
def test_a_tensor_law_sees_the_fabric_and_the_loop_converges_on_it():
    """With E held at 1, only the moments can tell the loop that it has not converged."""
    ice = Ice(rate_factor=2.0, enhancement_max=1, enhancement_min=1)
    flow = thinning(box((1, 12)), ice=ice, law=stiff_along_the_c_axes)
    assert flow.solve().iterations > 2
    core = {name: values[40:130] for name, values in flow.core(900).items()}
    xx, zz = core["a_xx"], core["a_zz"]
    deviator = np.array([1 + xx, 0 * xx, -1 - zz]) - (xx - zz) / 3
    assert core["stress"] == pytest.approx(
        1e3 * THINNING * np.sqrt((deviator**2).sum(0) / 2), rel=1e-3
    )


def test_without_feedback_a_tensor_law_sees_isotropic_ice():
    fabric = FabricModel(model="exact", iota=1.0, feedback=False)
    flow = thinning(box((1, 4)), fabric=fabric, law=stiff_along_the_c_axes)
    flow.solve()
    assert flow.core(900)["stress"] == pytest.approx(1e3 * THINNING * 4 / 3)


@pytest.mark.slow
def test_the_papers_local_law_converges_though_its_jacobian_is_not_symmetric():
    def local(strain_rate, rate_factor, fabric):
        softness = physics.enhancement(physics.deformability(strain_rate, fabric.a2, fabric.a4))
        return physics.stress(strain_rate, rate_factor, softness)

    fabric = FabricModel(model="prescribed", a2=(0.22, 0.22, 0.56))
    own = divide(fabric=fabric, law=local, solver=Solver(tolerance=1e-6))
    picard = divide(fabric=fabric, ice=Ice(stress_smoothing=0), solver=Solver(tolerance=1e-6))
    assert own.solve().converged and picard.solve().converged
    assert own._coupling.counts["newton"] <= 15
    assert own.core(3100)["vx"] == pytest.approx(picard.core(3100)["vx"], abs=2e-3)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lambda rate, factor, fabric: factor, r"law: expected a UFL expression of shape \(3, 3\)"),
        (lambda rate, factor, fabric: None, "law: expected a UFL expression"),
        (lambda rate, factor, fabric: -rate, "law: .* resist the strain"),
        (lambda rate, factor, fabric: rate + rate * rate * 100, "law: it must return a deviator"),
    ],
)
def test_a_function_that_is_no_flow_law_is_refused(law, message):
    with pytest.raises(InputError, match=message):
        thinning(box((1, 2)), law=law, fabric=ISOTROPIC).solve()
