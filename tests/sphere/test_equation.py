import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from caffe_fem import physics
from caffe_fem.errors import SolverError
from caffe_fem.sphere import moments, stepping
from caffe_fem.sphere.deformation import turning_tensor
from caffe_fem.sphere.equation import Equation, deformability_form
from caffe_fem.sphere.mesh import sphere_mesh

seeded = settings(derandomize=True, max_examples=25, deadline=None)


def random_equation(seed, sphere, offset=None):
    random = np.random.default_rng(seed)
    gradient = random.normal(size=(3, 3))
    gradient -= np.trace(gradient) / 3 * np.eye(3)
    form = deformability_form(gradient + gradient.T)
    equation = Equation(sphere, turning_tensor(gradient, 0.8), form, 0.1, 3.0, offset)
    return equation, gradient + gradient.T, random


@seeded
@given(st.integers(0, 1000), st.sampled_from([None, 0.1]), st.floats(0, 3), st.booleans())
def test_mass_is_conserved_whatever_the_sign_of_f(seed, offset, roughness, mirrored):
    sphere = sphere_mesh(2, mirrored)
    equation, _, random = random_equation(seed, sphere, offset)
    rate = equation.at(0, 1 + roughness * random.normal(size=sphere.size)).rate
    assert abs(rate @ sphere.weights) < 1e-13 * abs(rate).max()


@seeded
@given(st.integers(0, 1000))
def test_the_deformability_is_the_flow_laws(seed):
    sphere = sphere_mesh(2)
    _, strain_rate, _ = random_equation(seed, sphere)
    found = moments.of_axes(sphere.directions) @ deformability_form(strain_rate)
    assert found == pytest.approx(physics.crystal_deformability(strain_rate, sphere.directions))


@pytest.mark.parametrize(("roughness", "blends"), [(0.2, False), (0.9, False), (1.4, True)])
def test_the_implicit_solver_inverts_the_true_jacobian(roughness, blends):
    sphere, step = sphere_mesh(2), 0.05
    equation, _, random = random_equation(3, sphere, 0.1)
    f, change = 1 + roughness * random.normal(size=sphere.size), random.normal(size=sphere.size)
    tendency = equation.at(0, f)
    assert (0 < tendency.blend < 1) == blends
    slope = (equation.at(0, f + 1e-7 * change).rate - tendency.rate) / 1e-7
    assert tendency.factorised(step)(change - step * slope) == pytest.approx(change, abs=1e-5)


def test_implicit_steps_agree_with_explicit_ones(monkeypatch):
    sphere = sphere_mesh(3)
    equation = random_equation(5, sphere, 0.05)[0]

    def marched(allowance):
        monkeypatch.setattr(stepping, "_EXPLICIT_ALLOWANCE", allowance)
        stepper = stepping.Stepper(sphere.weights, 1e-4)
        *_, (_, f, _) = stepper.march(equation.at, np.ones(sphere.size), np.array([0, 0.5]))
        assert f @ sphere.weights == pytest.approx(1, abs=1e-12)
        return f @ sphere.moment_table, stepper

    (implicit, few), (explicit, many) = marched(0), marched(10**9)
    assert few.factorisations > many.factorisations == 0
    assert few.steps < many.steps / 2
    assert implicit == pytest.approx(explicit, abs=1e-4)


def test_a_march_that_cannot_end_says_so(monkeypatch):
    monkeypatch.setattr(stepping, "MOST_STEPS", 5)
    sphere = sphere_mesh(2)
    march = stepping.Stepper(sphere.weights, 1e-4).march
    with pytest.raises(SolverError, match="after 5 steps"):
        list(march(random_equation(0, sphere)[0].at, np.ones(sphere.size), np.array([0, 9.0])))
