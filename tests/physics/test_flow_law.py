import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from caffe_fem import physics
from caffe_fem.sphere import moments

SHEAR = np.array([[0, 0, 1.0], [0, 0, 0], [1, 0, 0]])
COMPRESSION = np.diag([0.5, 0.5, -1])
seeded = settings(derandomize=True, max_examples=50, deadline=None)


def deformability(stress, fabric):
    return physics.deformability(stress, moments.a2_of(fabric), moments.a4_of(fabric))


def random_deviator(rng):
    tensor = rng.normal(size=(3, 3))
    tensor += tensor.T
    return tensor - np.trace(tensor) / 3 * np.eye(3)


def random_axes(rng, count=7):
    axes = rng.normal(size=(count, 3))
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


@seeded
@given(st.floats(1.5, 20), st.floats(0, 0.9))
def test_the_enhancement_has_its_fixed_points_and_a_smooth_rise(largest, smallest):
    def enhancement(a):
        return physics.enhancement(np.array(a), largest, smallest)

    assert enhancement([0, 1, 2.5]) == pytest.approx([smallest, 1, largest])
    below, above = np.diff(enhancement([1 - 1e-7, 1, 1 + 1e-7]))
    assert below == pytest.approx(above, rel=1e-4)
    assert np.all(np.diff(enhancement(np.linspace(0, 2.5, 50))) >= 0)


def test_the_papers_limiting_fabrics():
    single_maximum = moments.of_axes(np.array([0, 0, 1.0]))
    assert deformability(SHEAR, single_maximum) == pytest.approx(2.5)
    assert deformability(COMPRESSION, single_maximum) == pytest.approx(0)
    assert deformability(0 * SHEAR, single_maximum) == 1
    assert np.isnan(deformability(np.nan * SHEAR, single_maximum))


@seeded
@given(st.integers(0, 2**32))
def test_the_deformability_is_frame_indifferent_and_the_mean_of_the_crystals(seed):
    rng = np.random.default_rng(seed)
    stress, axes, turn = random_deviator(rng), random_axes(rng), Rotation.random(None, rng)
    found = deformability(stress, moments.of_axes(axes).mean(axis=0))
    assert found == pytest.approx(physics.crystal_deformability(stress, axes).mean())
    turned = turn.as_matrix() @ stress @ turn.as_matrix().T
    assert deformability(1e-9 * turned, moments.of_axes(turn.apply(axes)).mean(0)) == pytest.approx(
        found
    )
    assert deformability(stress, moments.ISOTROPIC) == pytest.approx(1)


@seeded
@given(st.integers(0, 2**32), st.floats(1, 4))
def test_the_inverse_law_inverts_the_flow_law(seed, exponent):
    stress = 0.1 * random_deviator(np.random.default_rng(seed))
    strain_rate = 3.0 * 7.0 * physics.effective_strain_rate(stress) ** (exponent - 1) * stress
    assert physics.stress(strain_rate, 7.0, 3.0, exponent) == pytest.approx(stress)


def test_the_rate_factor_follows_the_papers_table():
    per_second_and_pascal = physics.rate_factor(np.array([-20, -10, 0, 5.0])) / 1e18 / 31_556_926
    assert per_second_and_pascal * 1e25 == pytest.approx([1.658, 4.90, 50.1, 50.1], rel=5e-3)
    assert physics.homologous_temperature(-10.0, 20.0) == pytest.approx(-8.04)


@seeded
@given(st.integers(0, 2**32))
def test_moments_are_made_realisable_and_realisable_ones_are_kept(seed):
    rng = np.random.default_rng(seed)
    crystals = moments.of_axes(random_axes(rng))
    assert moments.realisable(crystals.mean(axis=0)) == pytest.approx(crystals.mean(axis=0))
    mended = moments.realisable(1.1 * crystals[0] - 0.1 * crystals[1])
    assert np.linalg.eigvalsh(moments.a4_of(mended).reshape(9, 9)).min() > -1e-12
    assert np.trace(moments.a2_of(mended)) == pytest.approx(1)
    assert np.abs(mended - crystals[0]).max() < 0.1


def test_ufl_and_numpy_agree():
    ufl = pytest.importorskip("ufl")
    rng = np.random.default_rng(1)
    fabric = moments.of_axes(random_axes(rng)).mean(axis=0)
    plane = np.array([[1e-3, 2e-3], [2e-3, -1e-3]])

    def law(strain_rate, temperature):
        a = physics.deformability(strain_rate, moments.a2_of(fabric), moments.a4_of(fabric))
        softness = physics.rate_factor(temperature)
        return physics.stress(strain_rate, softness, physics.enhancement(a))[0, 1]

    for temperature in (-25.0, -3.0):
        symbolic = law(ufl.variable(ufl.as_matrix(plane)), ufl.variable(ufl.as_ufl(temperature)))
        assert symbolic((0, 0)) == pytest.approx(law(plane, temperature))
