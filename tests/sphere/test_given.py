import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from caffe_fem.errors import InputError
from caffe_fem.parameters.fabric import FabricSample, MeasuredFabric
from caffe_fem.sphere import exact, moments
from caffe_fem.sphere.given_fabric import (
    given_distribution,
    given_log_covariance,
    given_moments,
    is_mirror_symmetric,
)
from caffe_fem.sphere.mesh import sphere_mesh


def measured(rows, **placing):
    samples = (FabricSample(depth=depth, eigenvalues=np.array(values)) for depth, values in rows)
    return MeasuredFabric(samples=tuple(samples), **placing)


def grains(axes, girdle):
    axes = axes / np.linalg.norm(axes, axis=1, keepdims=True)
    eigenvalues = np.linalg.eigvalsh(axes.T @ axes / len(axes))[::-1]
    sample = FabricSample(depth=None, eigenvalues=eigenvalues, axes=axes)
    return MeasuredFabric(samples=(sample,), girdle=girdle)


def diagonal(found):
    return np.einsum("...ii->...i", moments.a2_of(found))


ROWS = [(10, [0.6, 0.3, 0.1]), (10, [0.4, 0.3, 0.3]), (20, [0.8, 0.15, 0.05])]
AT = {"depth": np.array([0.0, 15, 20, 25, 30]), "thickness": np.full(5, 30.0)}


def test_eigenvalues_are_averaged_interpolated_and_held():
    expected = [[0.2, 0.3, 0.5], [0.125, 0.225, 0.65], *[[0.05, 0.15, 0.8]] * 3]
    assert diagonal(given_moments(measured(ROWS), AT)) == pytest.approx(np.array(expected))
    along_x = diagonal(given_moments(measured(ROWS, girdle="x"), AT))
    assert along_x == pytest.approx(np.array(expected)[:, [1, 0, 2]])


def test_the_fabric_can_fade_to_isotropic_at_the_bed():
    fabric, sphere = measured(ROWS, below="isotropic"), sphere_mesh(4)
    found = given_moments(fabric, AT)
    assert diagonal(found)[2:, 2] == pytest.approx([0.8, (0.8 + 1 / 3) / 2, 1 / 3])
    assert found[3] == pytest.approx((found[2] + moments.ISOTROPIC) / 2)
    assert given_distribution(fabric, AT, sphere) @ sphere.moment_table == pytest.approx(
        found, abs=1e-4
    )
    same_a2 = exact.moments_of_log_covariance(given_log_covariance(fabric, AT))
    assert diagonal(same_a2) == pytest.approx(diagonal(found))


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("a2", [(0.25, 0.35, 0.4), (0.001, 0.01, 0.989), (0, 0.5, 0.5), (0, 0, 1)])
def test_a_coarse_mesh_keeps_the_given_a2(a2, mirrored):
    sphere = sphere_mesh(2, mirrored)
    distribution = given_distribution(a2, {}, sphere)
    assert distribution.min() > 0
    assert distribution @ sphere.weights == pytest.approx(1, abs=1e-12)
    assert diagonal(distribution @ sphere.moment_table) == pytest.approx(a2, abs=3e-6)


def test_the_three_forms_agree_where_the_fabric_varies():
    a2 = (lambda at: 0.3 - at["depth"] / 200, 0.3, lambda at: 0.4 + at["depth"] / 200)
    found, sphere = given_moments(a2, AT), sphere_mesh(4)
    assert exact.moments_of_log_covariance(given_log_covariance(a2, AT)) == pytest.approx(found)
    assert given_distribution(a2, AT, sphere) @ sphere.moment_table == pytest.approx(
        found, abs=1e-4
    )


@pytest.mark.parametrize("girdle", ["x", "y"])
def test_grains_are_turned_about_z_and_keep_their_shape(girdle):
    cloud = np.random.default_rng(0).normal(size=(300, 3)) * [0.2, 1, 1.5]
    fabric = grains(Rotation.from_euler("z", 35, degrees=True).apply(cloud), girdle)
    found, sphere = given_moments(fabric, {}), sphere_mesh(4)
    a2, axes = moments.a2_of(found), fabric.samples[0].axes
    assert a2[0, 1] == pytest.approx(0, abs=1e-12)
    assert np.argmax(a2.diagonal()[:2]) == "xy".index(girdle)
    assert moments.a4_of(found)[2, 2, 2, 2] == pytest.approx(np.mean(axes[:, 2] ** 4))
    on_mesh = given_distribution(fabric, {}, sphere) @ sphere.moment_table
    assert moments.a2_of(on_mesh) == pytest.approx(a2, abs=1e-8)
    assert on_mesh == pytest.approx(found, abs=2e-3)
    assert not is_mirror_symmetric(fabric)


def test_a_rank_without_points_gets_empty_arrays():
    at = {"depth": np.empty((0, 4)), "thickness": np.empty((0, 4))}
    assert given_moments(measured(ROWS), at).shape == (0, 4, 15)
    assert given_distribution(measured(ROWS), at, sphere_mesh(2)).shape == (0, 4, 81)


def test_an_impossible_a2_is_refused_with_its_place():
    with pytest.raises(InputError, match=r"fabric\.a2: .* at depth = 15"):
        given_moments((0.3, 0.3, lambda at: 0.4 + at["depth"] / 100), AT)
