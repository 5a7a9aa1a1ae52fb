import numpy as np
import pytest

from benchmarks.pathlines import workload
from caffe_fem import FabricModel, InputError, advance_parcels
from caffe_fem.cores.parcels import pathlines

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


@pytest.mark.slow
def test_recrystallising_parcels_match_spherical_harmonics(paths, caplog):
    history = advanced(paths, **RECRYSTALLISING)
    assert history.a2[:, 1:] == pytest.approx(workload.smooth_reference(paths), abs=1.5e-3)
    assert history.strain[:, -1] == pytest.approx(10)
    assert not caplog.text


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
    monkeypatch.setattr(pathlines.batch, "kernel", lambda: None)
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
