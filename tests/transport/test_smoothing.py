import numpy as np
import pytest

pytest.importorskip("dolfinx")

from dolfinx import mesh as meshes
from scipy.special import j0, jn_zeros

from caffe_fem.errors import SolverError
from caffe_fem.geometry.adopt import adopt_mesh
from caffe_fem.geometry.build import build_domain
from caffe_fem.transport.fabric import smoothing
from caffe_fem.transport.fabric.smoothing import Smoother
from caffe_fem.transport.points import Points
from tests.stokes.setups import WORLD, slab

LENGTH, ALONG, UP = 300.0, np.pi / 3000, np.pi / 1000


def prepared(cells, horizontal_only=False, **more):
    domain = build_domain(slab(cells, periodic=(), **more), WORLD)
    points = Points(domain)
    return domain, Smoother(points, horizontal_only), domain.variables(points.reference)


def applied(smoother, values, length):
    return smoother.apply(values[..., None], length)[..., 0]


@pytest.mark.ranks(1, 3)
def test_each_wave_is_damped_by_its_own_factor(monkeypatch):
    for horizontal_only, most_factored in ((False, 10**6), (True, 10**6), (False, 0), (True, 0)):
        monkeypatch.setitem(smoothing._MOST_FACTORED, 2, most_factored)
        _, smoother, at = prepared((24, 24), horizontal_only)
        waves = np.stack([1 + 0 * at["x"], np.cos(ALONG * at["x"]), np.cos(UP * at["z"])], axis=-1)
        factors = 1 / (1 + (LENGTH * np.array([0, ALONG, 0 if horizontal_only else UP])) ** 2)
        assert np.abs(applied(smoother, waves, LENGTH) - factors * waves).max(initial=0) < 1e-3


def test_an_axisymmetric_wave_is_a_bessel_function():
    _, smoother, at = prepared((60, 1), width=lambda at: at["x"])
    number = jn_zeros(1, 1)[0] / 3000
    wave = j0(number * at["x"])[..., None]
    assert (
        np.abs(applied(smoother, wave, LENGTH) - wave / (1 + (LENGTH * number) ** 2)).max() < 1e-3
    )


def test_it_follows_a_moved_mesh():
    domain, smoother, at = prepared((1, 1, 24))
    wave = np.cos(UP * at["z"])[..., None]
    applied(smoother, wave, LENGTH)
    domain.lift(2 * domain.nodes[..., -1])
    assert (
        np.abs(applied(smoother, wave, LENGTH) - wave / (1 + (LENGTH * UP / 2) ** 2)).max() < 1e-3
    )


def test_a_bare_mesh_keeps_the_mean():
    square = meshes.create_unit_square(WORLD, 5, 5)
    values = np.random.default_rng(0).normal(size=(50, 3, 2, 1))
    smooth = Smoother(Points(adopt_mesh(square)), horizontal_only=False).apply(values, 0.3)
    np.testing.assert_allclose(smooth.mean(axis=(0, 1)), values.mean(axis=(0, 1)))
    assert smooth.std() < 0.2 * values.std()


def test_a_nan_is_reported():
    _, smoother, at = prepared((2, 2))
    with pytest.raises(SolverError, match="not finite"):
        applied(smoother, np.nan * at["x"][..., None], LENGTH)
