"""A given fabric keeps its direction, or the run says how it was turned."""

import gc
import json

import numpy as np
import pytest
from matplotlib.collections import PathCollection
from scipy.spatial.transform import Rotation

import caffe_fem
from caffe_fem import FabricModel, InputError, advance_parcels, load_result, read_fabric
from caffe_fem.cli import main
from caffe_fem.results.figures.grains import grains_figure
from caffe_fem.results.tables import A2_COLUMNS, csv_text
from caffe_fem.sphere import moments

TURN = Rotation.from_euler("ZYZ", [40, 60, 20], degrees=True).as_matrix()
EIGENVALUES = np.array([0.1, 0.3, 0.6])
TILTED = TURN * EIGENVALUES @ TURN.T
SIX = moments.pack(TILTED).tolist()
GRAINS = csv_text({**dict(zip(("cx", "cy", "cz"), TURN, strict=True)), "weight": EIGENVALUES})
TENSOR = csv_text({name: [value] for name, value in zip(A2_COLUMNS, SIX, strict=True)})
GIRDLE = "e1,e2,e3\n0.6,0.35,0.05\n"


@pytest.fixture
def start(load, write, tmp_path):
    """The result of a run, its table, and the a2 in each row."""

    def start(kind="parcel", file=None, **fabric):
        fabric = {"model": "exact"} | fabric | ({"file": str(write(file))} if file else {})
        case = load(kind).with_overrides({f"fabric.{key}": value for key, value in fabric.items()})
        result = caffe_fem.run(case, tmp_path / "run", figures=False)
        table = result.table("history.csv" if kind == "parcel" else "profile.csv")
        return result, table, moments.unpack(np.column_stack([table[n] for n in A2_COLUMNS]))

    return start


def a2_of(distribution):
    directions, weights, values = distribution
    return np.einsum("...n,n,ni,nj->...ij", values, weights, directions, directions)


@pytest.mark.parametrize(
    "given",
    [
        {"a2": SIX, "model": "sphere", "refinement": 3},
        {"a2": SIX, "kind": "column", "model": "prescribed"},
        {"file": GRAINS, "girdle": "as-measured"},
        {"file": TENSOR, "girdle": "as-measured", "kind": "column"},
    ],
)
def test_a_fabric_with_a_direction_keeps_it(start, given):
    result, table, a2 = start(**given)
    assert a2[0] == pytest.approx(TILTED, abs=1e-6)
    assert [table["axis_azimuth"][0], table["axis_colatitude"][0]] == pytest.approx([40, 60])
    assert "turned" not in " ".join(result.summary["notes"])
    assert a2_of(result.distribution()) == pytest.approx(a2[result.distribution_rows], abs=3e-3)


def test_grains_are_turned_about_z_with_a_note(start):
    result, _, a2 = start(file=GRAINS)
    lesser, greater = np.linalg.eigvalsh(TILTED[:2, :2])
    assert np.diag(a2[0]) == pytest.approx([lesser, greater, TILTED[2, 2]], abs=1e-6)
    angle = np.degrees(np.arccos(abs(np.linalg.eigh(TILTED[:2, :2])[1][1, 1])))
    assert f"grains are turned by {angle:.3g} degrees about z" in " ".join(result.summary["notes"])


@pytest.mark.parametrize("file", [GRAINS, TENSOR])
@pytest.mark.parametrize(
    ("vertical", "girdle", "diagonal"),
    [("middle", "y", [0.1, 0.6, 0.3]), ("least", "x", [0.6, 0.3, 0.1])],
)
def test_the_chosen_eigenvalue_lies_on_z(start, file, vertical, girdle, diagonal):
    result, _, a2 = start(file=file, vertical=vertical, girdle=girdle)
    assert a2[0] == pytest.approx(np.diag(diagonal), abs=1e-6)
    assert f"to put the {vertical} eigenvalue on z" in " ".join(result.summary["notes"])


@pytest.mark.parametrize(
    ("file", "vertical", "upright", "is_noted"),
    [
        (GIRDLE, "largest", 0.6, True),
        (GIRDLE, "middle", 0.35, False),
        ("e1,e2,e3\n0.8,0.12,0.08\n", "largest", 0.8, False),
    ],
)
def test_the_eigenvalues_of_a_girdle_get_a_note(start, file, vertical, upright, is_noted):
    result, _, a2 = start(file=file, vertical=vertical)
    assert a2[0, 2, 2] == pytest.approx(upright)
    assert ("set fabric.vertical" in " ".join(result.summary["notes"])) == is_noted


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"file": GIRDLE, "girdle": "as-measured"}, "these samples have only eigenvalues"),
        ({"a2": [0.4, 0.3, 0.3, 0.5, 0, 0]}, "eigenvalues are not negative"),
        ({"a2": [0.4, 0.3, 0.3, 0.1]}, "or six"),
    ],
)
def test_what_has_no_direction_or_cannot_be_is_refused(start, given, cause):
    with pytest.raises(InputError, match=cause):
        start(**given)


def test_a_table_of_an_earlier_release_gets_the_axis(start):
    result, table, _ = start(a2=SIX)
    (result.folder / "history.csv").write_text(csv_text(dict(list(table.items())[:-2])))
    found = load_result(result.folder).table("history.csv")
    assert found["axis_azimuth"] == pytest.approx(table["axis_azimuth"])


@pytest.mark.parametrize("model", ["exact", "sphere"])
def test_many_parcels_give_their_distributions(model):
    gradients = np.multiply.outer([[0.1], [0.4]], np.diag([1, 0, -1]))
    fabric = FabricModel(model=model, iota=1.0, refinement=3)
    history = advance_parcels(
        [0, 0.3, 0.6, 1], gradients, fabric=fabric, every=2, distribution=True
    )
    directions, _, values = history.distribution()
    stretch = np.exp(history.time[..., None] * np.einsum("...ii->...i", gradients))
    exact = np.linalg.norm(directions * stretch[:, :, None], axis=-1) ** -3
    assert values == pytest.approx(exact, rel=0.02)
    with pytest.raises(InputError, match="distribution=True"):
        advance_parcels([0, 1], gradients, fabric=FabricModel(model="exact")).distribution()


def test_a_pole_figure_shows_the_grains_upper_ends_in_equal_area(write):
    figure = grains_figure(read_fabric(write("azimuth,colatitude\n0,60\n90,120\n")), "a")
    (dots,) = figure.axes[0].findobj(PathCollection)
    radius = 2**0.5 * np.sin(np.radians(30))
    assert np.array(dots.get_offsets()) == pytest.approx(np.diag([radius, -radius]))


@pytest.fixture
def command(capsys):
    def command(*arguments):
        status = main(list(map(str, arguments)))
        gc.unfreeze()
        return status, *capsys.readouterr()

    return command


def test_the_command_fabric_gives_the_axis_and_a_figure(command, write, tmp_path):
    status, out, _ = command("fabric", write(GRAINS), "--json", "--figure", tmp_path / "a.svg")
    (sample,) = json.loads(out)["samples"]
    assert [sample["axis_azimuth"], sample["axis_colatitude"]] == pytest.approx([40, 60])
    assert status == 0 and "<svg" in (tmp_path / "a.svg").read_text()
    status, _, error = command("fabric", write(GIRDLE), "--figure", tmp_path / "b.svg")
    assert status == 2 and "has only eigenvalues" in error


def test_a_run_draws_in_the_format_that_is_asked_for(command, write, texts, tmp_path):
    case = write(texts["parcel"] + '[fabric]\nmodel = "exact"\nrefinement = 2\n', "a.toml")
    assert command("run", case, "-o", tmp_path / "run", "--format", "pdf")[0] == 0
    (figure,) = (tmp_path / "run").glob("parcel.*")
    assert figure.suffix == ".pdf" and figure.read_bytes().startswith(b"%PDF")
