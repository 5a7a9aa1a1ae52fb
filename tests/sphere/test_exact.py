import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.spatial.transform import Rotation
from scipy.special import elliprd

from caffe_fem.sphere import exact, moments
from caffe_fem.sphere.deformation import propagator, unit
from caffe_fem.sphere.mesh import sphere_mesh

TURN = Rotation.from_rotvec([0.3, -0.8, 0.5]).as_matrix()
seeded = settings(derandomize=True, max_examples=40, deadline=None)


@pytest.mark.verification("The exact fabric's a2", "Carlson's elliptic integral")
def test_a2_is_an_elliptic_integral(record_property):
    logs = np.random.default_rng(1).uniform(-60, 0, (500, 3)) * np.linspace(0, 1, 500)[:, None] ** 3
    inverse = np.exp(-logs)
    expected = elliprd(np.roll(inverse, 1, 1), np.roll(inverse, 2, 1), inverse)
    expected /= 3 * np.exp(logs.sum(axis=1, keepdims=True) / 2)
    found = exact.moments_of_log_covariance((TURN * logs[:, None, :]) @ TURN.T)
    error = abs(moments.a2_of(found) - (TURN * expected[:, None, :]) @ TURN.T).max()
    record_property("error", f"a2 off by {error:.0e}")
    assert error < 2e-7


def test_moments_are_those_of_the_density():
    sphere, log_b = sphere_mesh(5), TURN @ np.diag([1.0, -0.3, -1.5]) @ TURN.T
    summed = exact.density(log_b, sphere.directions) @ sphere.moment_table
    assert summed == pytest.approx(exact.moments_of_log_covariance(log_b), abs=2e-5)


def test_limits():
    of = exact.moments_of_log_covariance
    assert of(np.zeros((3, 3))) == pytest.approx(moments.ISOTROPIC, abs=1e-12)
    assert of(np.diag([0.0, 0, 5000])) == pytest.approx(moments.of_axes(np.eye(3)[2]), abs=1e-8)
    girdle = moments.a4_of(of(np.diag([-5000.0, 0, 0])))
    assert (girdle[1, 1, 1, 1], girdle[1, 1, 2, 2]) == pytest.approx((3 / 8, 1 / 8))


@seeded
@given(st.lists(st.floats(0, 1), min_size=3, max_size=3).filter(lambda values: sum(values) > 0.01))
def test_any_a2_is_recovered(values):
    a2 = (TURN * values) @ TURN.T / sum(values)
    found = moments.a2_of(exact.moments_of_log_covariance(exact.log_covariance_of(a2)))
    assert found == pytest.approx(a2, abs=3 * exact.SMALLEST_EIGENVALUE)


def test_the_propagator_is_the_exponential_and_never_overflows():
    exponents = (
        np.random.default_rng(2).normal(size=(30, 3, 3)) * np.logspace(-3, 1, 30)[:, None, None]
    )
    assert unit(propagator(exponents)) == pytest.approx(unit(expm(exponents)), abs=1e-8)
    assert unit(propagator(np.diag([-1e6, 0, 1e6])[None]))[0] == pytest.approx(np.diag([0, 0, 1]))
