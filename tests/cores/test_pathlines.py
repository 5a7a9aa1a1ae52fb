import numpy as np
import pytest

from benchmarks.pathlines import workload
from benchmarks.pathlines.harmonics import Harmonics
from caffe_fem import FabricModel, InputError, advance_parcels
from caffe_fem.cores.parcels import pathlines
from caffe_fem.cores.parcels.batches import in_harmonics
from caffe_fem.cores.parcels.segments import Segments
from caffe_fem.sphere import batch, harmonics

SHEAR = np.array([[0.0, 0, 1], [0, 0, 0], [0, 0, 0]])
RECRYSTALLISING = {
    "iota": 1.0,
    "diffusivity": lambda at: 0.1 * at["d"],
    "migration_rate": lambda at: 4 * at["d"] * np.exp(0.05 * (at["T"] + 10)),
}


@pytest.fixture(scope="module")
def paths():
    return {name: values[:19] for name, values in workload.histories().items()}


def advanced(paths, count=19, **fabric):
    arrays = (paths[name][:count] for name in ("times", "gradient", "temperature"))
    return advance_parcels(*arrays, fabric=FabricModel(**fabric), every=workload.EVERY)


@pytest.fixture
def on_the_mesh(monkeypatch):
    return lambda: monkeypatch.setattr(harmonics, "degrees_for", lambda sphere: [])


@pytest.mark.slow
def test_recrystallising_parcels_match_a_separate_solution(paths, on_the_mesh, caplog):
    reference = workload.smooth_reference(paths, degree=16)
    assert advanced(paths, **RECRYSTALLISING).a2[:, 1:] == pytest.approx(reference, abs=1e-4)
    on_the_mesh()
    history = advanced(paths, 8, **RECRYSTALLISING)
    assert history.a2[:, 1:] == pytest.approx(reference[:8], abs=1.5e-3)
    assert history.strain[:, -1] == pytest.approx(10)
    assert not caplog.text


@pytest.mark.slow
def test_harmonics_serve_only_the_parcels_for_which_they_beat_the_mesh(on_the_mesh):
    random, count = np.random.default_rng(1), 16
    gradient = random.normal(size=(count, 2, 3, 3))
    gradient -= np.einsum("...ii", gradient)[..., None, None] * np.eye(3) / 3
    iota, migration = random.uniform(0.4, 1.6, (count, 1)), random.uniform(0, 5, (count, 1))
    diffusivity = np.geomspace(0.003, 0.5, count)[:, None]
    rates = {"iota": iota, "diffusivity": diffusivity, "migration_rate": migration}
    fields = {name: lambda at, values=values: values for name, values in rates.items()}
    fabric = FabricModel(refinement=3, **fields)
    segments = Segments.of(fabric, np.ones((count, 2)), gradient, {})
    is_smooth = ~np.isin(np.arange(count), in_harmonics(fabric, segments, np.array([0, 2]))[1])
    assert is_smooth[-6:].all() and not is_smooth.all()
    either = advance_parcels([0, 1, 2], gradient, fabric=fabric).a4[:, -1]
    on_the_mesh()
    mesh = advance_parcels([0, 1, 2], gradient, fabric=fabric).a4[:, -1]
    assert either[~is_smooth] == pytest.approx(mesh[~is_smooth], abs=5e-4)

    separate = Harmonics(22)
    state = separate.isotropic(is_smooth.sum())
    for interval in gradient[is_smooth].swapaxes(0, 1):
        state = separate.advance(state, 1.0, interval, *(r[is_smooth] for r in rates.values()))
    errors = [
        abs(a4[is_smooth] - separate.a4(state)).max(axis=(1, 2, 3, 4)) for a4 in (either, mesh)
    ]
    assert (errors[0] < errors[1]).all()


def test_harmonics_start_from_the_given_fabric_at_any_scale_of_time(on_the_mesh):
    def sheared(years):
        fabric = FabricModel(a2=(0.2, 0.3, 0.5), diffusivity=0.3 / years, migration_rate=2 / years)
        return advance_parcels([0, 0, years], SHEAR[None, None] / years, fabric=fabric)

    found, slow = sheared(1.0), sheared(1e30)
    assert found.a2[0, 1] == pytest.approx(np.diag([0.2, 0.3, 0.5]), abs=1e-6)
    assert slow.a4 == pytest.approx(found.a4, abs=1e-6)
    on_the_mesh()
    assert 1e-6 < abs(sheared(1.0).a4 - found.a4).max() < 1.5e-3  # that mesh's error


def test_the_exact_model_matches_the_elliptic_integral(paths):
    history = advanced(paths, model="exact", iota=1.0)
    assert history.a2[:, 1:] == pytest.approx(workload.sharp_reference(paths), abs=1e-6)


@pytest.mark.parametrize(
    "fabric",
    [
        {"iota": 1.0},
        {**RECRYSTALLISING, "crystal_hardness": "inverse", "a2": (0.2, 0.3, 0.5)},
        {**RECRYSTALLISING, "diffusivity": 0.0},
    ],
)
@pytest.mark.slow
def test_the_compiled_kernel_agrees_with_adaptive_steps(paths, fabric, monkeypatch):
    together = advanced(paths, refinement=2, **fabric)
    monkeypatch.setattr(batch, "kernel", lambda: None)
    apart = advanced(paths, 2, refinement=2, **fabric)
    assert together.a4[:2] == pytest.approx(apart.a4, abs=3e-3)
    assert together.negative_mass[:2] == pytest.approx(apart.negative_mass, abs=0.01)


def test_stiff_parcels_and_blocks_keep_their_places(monkeypatch):
    monkeypatch.setattr(pathlines, "_SEGMENTS_AT_ONCE", 1)
    temperature = np.full((70, 1), -20.0)
    temperature[[3, 66]] = -1
    fabric = FabricModel(refinement=2, diffusivity=lambda at: np.where(at["T"] > -5, 1e7, 0.01))
    gradient = np.linspace(1, 2, 70)[:, None, None, None] * SHEAR
    largest = advance_parcels([0, 1], gradient, temperature, fabric=fabric).eigenvalues[:, -1, 0]
    assert largest[[3, 66]] == pytest.approx(1 / 3, abs=1e-5)
    assert (np.diff(np.delete(largest, [3, 66])) > 0).all()


def test_samples_intervals_padding_and_plane_gradients_mean_the_same():
    exact = FabricModel(model="exact")
    whole = advance_parcels([0, 2], SHEAR[None, None], fabric=exact)
    sampled = np.array([0.0, 1, 2, 7])[None, :, None, None] * SHEAR[::2, ::2]
    sampled[0, 3] = [[1, 0], [0, -1]]
    padded = advance_parcels([0, 1, 2, 2], sampled, fabric=exact, every=2)
    assert padded.time.tolist() == [[0, 2, 2]]
    assert padded.a2[0, -1] == pytest.approx(whole.a2[0, -1])
    assert padded.enhancement[0, -1] == pytest.approx(whole.enhancement[0, -1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"temperature": 253.0}, "degrees Celsius"),
        ({"temperature": [-20.0, -10.0]}, r"temperature: has shape \(2,\)"),
        ({"times": [2, 1, 0]}, "reverse any ages"),
        ({"times": [0, 1, 2, 3, 4, 5]}, "there are 6 times"),
        ({"velocity_gradient": SHEAR}, "give .parcels, times, 3, 3"),
        ({"velocity_gradient": np.ma.masked_all((2, 3, 3, 3))}, "not a finite number"),
        ({"velocity_gradient": [[SHEAR], [SHEAR, SHEAR]]}, "pad paths"),
        ({"every": 0}, "every"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    arguments = {"times": [0, 1, 2], "velocity_gradient": np.tile(SHEAR, (2, 3, 1, 1))}
    with pytest.raises(InputError, match=message):
        advance_parcels(**arguments | change)
