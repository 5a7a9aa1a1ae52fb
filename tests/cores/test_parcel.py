import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.pathlines.harmonics import Harmonics
from caffe_fem import advance_parcels
from caffe_fem.cores.parcels import solve_parcel
from caffe_fem.errors import InputError
from caffe_fem.parameters.fabric import FabricModel, FabricSample, MeasuredFabric
from caffe_fem.parameters.ice import Ice
from caffe_fem.parameters.problems import ParcelProblem, Stage
from caffe_fem.sphere import moments
from caffe_fem.sphere.resolution import spacing

COMPRESSION = np.diag([0.5, 0.5, -1.0])
SHEAR = np.array([[0.0, 0, 1], [0, 0, 0], [0, 0, 0]])
TURN = Rotation.from_rotvec([0.3, -0.8, 0.5]).as_matrix()


def solved(*stages, ice=None, **fabric):
    stages = tuple(Stage(velocity_gradient=gradient, duration=time) for gradient, time in stages)
    return solve_parcel(
        ParcelProblem(stages=stages, ice=ice or Ice(), fabric=FabricModel(**fabric))
    )


def last_a2(*stages, **options):
    return solved(*stages, **options).history.a2[-1]


def test_compression_follows_its_closed_form():
    history = solved((COMPRESSION, 3.0), model="exact", iota=0.8).history
    excess = np.exp(3 * 0.8 * history.time[1:]) - 1
    expected = (1 + excess) / excess * (1 - np.arctan(excess**0.5) / excess**0.5)
    assert history.a2[1:, 2, 2] == pytest.approx(expected, abs=1e-6)
    assert history.strain == pytest.approx(0.75**0.5 * history.time)


def test_shear_turns_the_fabric_over_with_the_known_period():
    period = 2 * np.pi / (1 - 0.6**2) ** 0.5
    assert last_a2((SHEAR, 1000 * period), model="exact") == pytest.approx(np.eye(3) / 3, abs=1e-6)


@pytest.mark.verification("The sphere mesh, under grain rotation", "Exact solution")
@pytest.mark.slow
def test_the_sphere_converges_to_the_exact_fabric(record_property):
    stages = (TURN @ COMPRESSION @ TURN.T, 0.8), (SHEAR, 2.0)
    errors = [solved(*stages, iota=1.0, refinement=level).a2_error for level in (3, 4, 5)]
    order = -np.polyfit([3, 4, 5], np.log2(errors), 1)[0]
    record_property("error", f"a2 converges at order {order:.2f}, to {errors[-1]:.1e}")
    assert order > 1.9
    assert errors[-1] < 1e-3


@pytest.mark.verification("The sphere mesh, under all processes", "Spherical harmonics")
def test_recrystallisation_converges_to_spherical_harmonics(record_property):
    gradient, harmonics = TURN @ (SHEAR + 0.5 * COMPRESSION) @ TURN.T, Harmonics(24)
    state = harmonics.advance(harmonics.isotropic(), 1.5, gradient[None], 1.0, 0.03, 2.0, 0.5)
    fabric = {"iota": 1.0, "diffusivity": 0.03, "migration_rate": 2.0}
    fabric |= {"crystal_hardness": "inverse", "crystal_hardness_offset": 0.5}
    errors = [
        abs(
            solved((gradient, 1.5), refinement=level, **fabric).history.a4[-1] - harmonics.a4(state)
        ).max()
        for level in (2, 3, 4)
    ]
    order = -np.polyfit([2, 3, 4], np.log2(errors), 1)[0]
    record_property("error", f"a4 converges at order {order:.2f}, to {errors[-1]:.1e}")
    assert order > 1.8
    assert errors[-1] < 1e-3


def test_the_evolution_is_frame_indifferent():
    fabric = {"iota": 0.8, "diffusivity": 0.05, "migration_rate": 1.0}
    gradient = SHEAR + COMPRESSION
    plain = last_a2((gradient, 1.0), **fabric)
    turned = last_a2((TURN @ gradient @ TURN.T, 1.0), **fabric)
    assert turned == pytest.approx(TURN @ plain @ TURN.T, abs=5e-4)
    # An observer who spins about the axis of compression sees the fabric spin with them.
    spin, start = np.array([[0, -1.0, 0], [1, 0, 0], [0, 0, 0]]), {"a2": (0.2, 0.5, 0.3), **fabric}
    turn = Rotation.from_euler("z", 1.0).as_matrix()
    expected = turn @ last_a2((COMPRESSION, 1.0), **start) @ turn.T
    assert last_a2((COMPRESSION + spin, 1.0), **start) == pytest.approx(expected, abs=5e-4)


def test_diffusion_alone_relaxes_a2_at_six_times_its_rate():
    history = solved((0 * SHEAR, 2.0), diffusivity=0.1, a2=(0.2, 0.2, 0.6)).history
    expected = 1 / 3 + (0.6 - 1 / 3) * np.exp(-0.6 * history.time)
    assert history.a2[:, 2, 2] == pytest.approx(expected, abs=5e-4)
    assert history.deformability == pytest.approx(1)


@pytest.mark.parametrize("gradient", [COMPRESSION, -COMPRESSION, np.diag([1.0, 0, -1]), SHEAR])
@pytest.mark.slow
def test_a_sharp_fabric_stays_bounded_and_realisable_to_any_strain(gradient, caplog):
    parcel = solved((TURN @ gradient @ TURN.T, 5000.0), iota=1.0, refinement=3)
    history = parcel.history
    assert history.negative_mass.max() < 0.35
    assert parcel.a2_error < spacing(parcel.sphere)
    assert moments.realisable(history.moments) == pytest.approx(history.moments, abs=1e-10)
    assert "sharper than the sphere mesh" in caplog.text


@pytest.mark.parametrize(("diffusivity", "migration"), [(1e6, 0.0), (1e3, 1e4)])
@pytest.mark.slow
def test_stiff_recrystallisation_reaches_its_balance(diffusivity, migration, monkeypatch):
    monkeypatch.setattr("caffe_fem.cores.parcels.stages._row_count", lambda _: 100)  # long steps
    harmonics = Harmonics(16)
    rates = np.array([diffusivity, migration]) / diffusivity
    state = harmonics.advance(harmonics.isotropic(), 6.0, SHEAR[None] / diffusivity, 0.6, *rates)
    found = solved((SHEAR, 10.0), diffusivity=diffusivity, migration_rate=migration)
    assert found.history.a4[-1] == pytest.approx(harmonics.a4(state)[0], abs=2e-3)


def test_a_mesh_error_without_negative_mass_is_noted(caplog):
    parcel = solved((COMPRESSION, 3.0), iota=1.2, diffusivity=0.014, migration_rate=12.0)
    assert parcel.history.negative_mass.max() < 0.01
    assert "from that on the next coarser mesh" in caplog.text


def test_parameters_follow_the_temperature_in_time():
    ice = Ice(temperature=lambda at: -30 + 10 * at["t"])
    warming = last_a2(
        (COMPRESSION, 2.0), ice=ice, model="exact", iota=lambda at: (at["T"] / 30) ** 2
    )
    assert warming == pytest.approx(
        last_a2((COMPRESSION, 2.0), model="exact", iota=13 / 27), abs=1e-6
    )


def test_each_stage_has_both_its_ends_and_its_own_deformability():
    history = solved((COMPRESSION, 3.0), (SHEAR, 1.0), model="exact", iota=1.0).history
    before, after = np.flatnonzero(history.time == 3.0)
    assert before >= 100
    assert len(history.time) - after > 100
    assert history.deformability[before] < 0.2 < 2.2 < history.deformability[after]


def test_models_that_do_not_evolve_or_feed_back():
    a2 = (0.1, 0.2, 0.7)
    assert last_a2((SHEAR, 2.0), model="prescribed", a2=a2) == pytest.approx(np.diag(a2))
    isotropic = FabricModel(model="isotropic", a2=a2)
    history = advance_parcels([0, 2], SHEAR[None, None], fabric=isotropic)
    assert history.enhancement == pytest.approx(1)
    assert solved((SHEAR, 2.0), model="isotropic").history.enhancement == pytest.approx(1)
    history = solved((SHEAR, 4.0), model="exact", iota=1.0, feedback=False).history
    assert history.deformability[-1] > 1.5
    assert (history.enhancement == 1).all()


def test_measured_grains_rotate_one_by_one():
    axes = np.array([[0.0, 0.8, 0.6], [0.0, -0.6, 0.8]])
    sample = FabricSample(depth=None, eigenvalues=np.array([0.5, 0.5, 0]), axes=axes)
    found = last_a2((SHEAR.T, 1.0), model="exact", iota=1.0, a2=MeasuredFabric(samples=(sample,)))
    turned = axes - axes @ SHEAR.T
    turned /= np.linalg.norm(turned, axis=1, keepdims=True)
    assert found == pytest.approx(turned.T @ turned / 2)


@pytest.mark.parametrize(
    ("fabric", "message"),
    [
        ({"model": "exact", "diffusivity": 1.0}, "no recrystallisation"),
        ({"migration_rate": lambda at: at["T"]}, "fabric.migration_rate: .* at least 0"),
        ({"model": "spherical"}, "fabric.model"),
    ],
)
def test_bad_parameters_are_refused(fabric, message):
    with pytest.raises(InputError, match=message):
        advance_parcels([0, 1], SHEAR[None, None], fabric=FabricModel(**fabric))
