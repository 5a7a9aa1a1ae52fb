"""Fits to samples that the real solver made with known parameters."""

import json
from pathlib import Path

import numpy as np
import pytest

import caffe_fem
from caffe_fem.cli import main
from caffe_fem.cores.column import profile
from caffe_fem.results.tables import EIGENVALUE_COLUMNS, csv_text, read_csv
from caffe_fem.runs.fit import fit
from caffe_fem.sphere import batch

pytestmark = pytest.mark.slow

DOME = """
kind = "column"
column = { thickness = 3000, slope = 0, accumulation = 0.1, spreading = 0.7 }
fabric = { refinement = 2 }
"""
FLANK = DOME.replace("slope = 0", "slope = 0.001").replace("0.7", "1.3")
PARCEL = """
kind = "parcel"
fabric = { refinement = 2 }
stage = [{ velocity_gradient = [[0, 0, 1], [0, 0, 0], [0, 0, 0]], duration = 4 }]
"""
TRUTH = {"iota": 1.1, "diffusivity": 0.15, "migration_rate": 1.5}
AS_KEYS = ["fabric.iota=1.1", "fabric.diffusivity=0.15*d", "fabric.migration_rate=1.5*d"]


@pytest.fixture(scope="module", autouse=True)
def few_rows():
    """A column takes a step for each row, and a fit solves many columns."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(profile, "ROWS", 201)
        yield


def sampled(folder, name, text, truth, columns=EIGENVALUE_COLUMNS, noise=0.005):
    """A case whose `output.measured` holds noisy samples of its own run with `truth`."""
    (path := folder / f"{name}.toml").write_text(text)
    result = caffe_fem.run(path, folder / "truth", overrides=truth, figures=False)
    table = result.table("history.csv" if "parcel" in text else "profile.csv")
    along = "strain" if "parcel" in text else "depth"
    places = np.linspace(0.03, 0.93, 40) * table[along][-1]
    errors = np.random.default_rng(0).normal(0, noise, (len(columns), 40))
    errors -= errors.mean(axis=0) * (len(columns) == 3)
    samples = {
        n: np.interp(places, table[along], table[n]) + e
        for n, e in zip(columns, errors, strict=True)
    }
    path.with_suffix(".csv").write_text(csv_text({along: places, **samples}))
    path.write_text(f'{text}output = {{ measured = "{name}.csv" }}')
    return path


@pytest.fixture(scope="module")
def dome(tmp_path_factory):
    return sampled(tmp_path_factory.mktemp("dome"), "dome", DOME, [*AS_KEYS, "fabric.refinement=4"])


def test_a_fit_recovers_known_parameters_and_writes_a_case_that_runs(dome, tmp_path, capsys):
    assert main(["fit", str(dome), "-o", str(tmp_path), "--set", "fabric.refinement=3"]) == 0
    report, said = json.loads((tmp_path / "fit.json").read_text()), capsys.readouterr().out
    assert report["misfit_after"] < 0.005 < 0.05 < report["misfit_before"]
    for name, value in TRUTH.items():
        found = report["parameters"][name]
        assert abs(found["value"] - value) < 3 * found["standard_error"] < 0.25 * value
        assert found["determined"] and name in said
    again = caffe_fem.run(tmp_path / "case.toml", tmp_path / "again", figures=False)
    assert again.summary["misfit"] == pytest.approx(report["misfit_after"], abs=1e-9)
    for name in ("fit.png", "column.png"):
        (tmp_path / name).unlink()
    caffe_fem.plot(tmp_path)
    assert {path.name for path in tmp_path.glob("*.png")} == {"fit.png", "column.png"}


def test_far_starts_give_one_answer(dome, tmp_path):
    reports = [
        fit([caffe_fem.load_case(dome)], tmp_path, vary, figures=False)["parameters"]
        for vary in (
            ["iota=0.1", "diffusivity=0", "migration_rate=0"],
            ["iota=4", "diffusivity=3", "migration_rate=60"],
        )
    ]
    for name, found in reports[0].items():
        assert abs(found["value"] - reports[1][name]["value"]) < 0.3 * found["standard_error"]


def test_several_cases_share_parameters_and_predict_each_other(tmp_path):
    surface = [*AS_KEYS, "fabric.a2=0.275,0.275,0.45"]
    paths = [
        sampled(tmp_path, "dome", DOME, surface),
        sampled(tmp_path, "flank", FLANK, surface),
        sampled(tmp_path, "parcel", PARCEL, AS_KEYS),
    ]
    (new := tmp_path / "new.toml").write_text(DOME.replace("3000", "1000"))
    truth = caffe_fem.run(new, tmp_path / "truth", overrides=surface, figures=False).table(
        "profile.csv"
    )
    cases = [caffe_fem.load_case(path, AS_KEYS[1:]) for path in (*paths, new)]
    report = fit(cases, tmp_path / "fit", ["iota", "surface_a_zz"], figures=False)
    values = [found["value"] for found in report["parameters"].values()]
    assert values == pytest.approx([1.1, 0.45], rel=0.015)
    assert list(report["cases"]) == ["dome", "flank", "parcel"]
    for entry in report["cases"].values():
        assert entry["left_out"]["misfit"] < 0.006
        assert entry["left_out"]["settings"]["fabric.iota"] != report["settings"]["fabric.iota"]
    band = read_csv(tmp_path / "fit" / "new" / "band.csv")
    low, high = band["eigenvalue_1_low"], band["eigenvalue_1_high"]
    true = np.interp(band["depth"], truth["depth"], truth["eigenvalue_1"])
    assert (high - low > 2e-4).all() and (high - low < 0.01).all()
    assert (abs(true - band["eigenvalue_1"]) < high - low).all()


def test_a_case_that_is_left_out_has_no_say(tmp_path):
    exact = DOME.replace("refinement = 2", 'model = "exact"')
    paths = [
        sampled(tmp_path, f"at-{iota}", exact, [f"fabric.iota={iota}"], noise=0) for iota in (1, 2)
    ]
    report = fit(list(map(caffe_fem.load_case, paths)), tmp_path / "fit")
    found = [entry["left_out"]["settings"]["fabric.iota"] for entry in report["cases"].values()]
    assert found == pytest.approx([2, 1], rel=0.005)
    assert report["misfit_left_out"] > 1.5 * report["misfit_after"]
    assert (tmp_path / "fit" / "fit.png").exists()


def test_a_note_names_the_case_that_it_is_about(tmp_path, capsys):
    exact = DOME.replace("refinement = 2", 'model = "exact"')
    texts = {"cold": exact, "warm": exact + 'ice = { temperature = "depth / 100 - 20" }\n'}
    paths = [sampled(tmp_path, name, text, []) for name, text in texts.items()]
    assert main(["fit", *map(str, paths), "-o", str(tmp_path / "fit"), "--no-figures"]) == 0
    notes = [line.split(": ")[1:3] for line in capsys.readouterr().err.splitlines()]
    assert [(Path(case).stem, text[:15]) for case, text in notes] == [
        ("cold", "cold.csv"),
        ("warm", "warm.csv"),
        ("warm", "ice.temperature"),
    ]


@pytest.mark.parametrize(
    ("column", "noise"), [("horizontal_anisotropy", 0.002), ("radar_delay", 0.02), ("sonic_vp", 1)]
)
def test_a_profile_from_radar_or_sound_is_fitted(tmp_path, column, noise):
    exact = DOME.replace("refinement = 2", 'model = "exact"').replace("0.7", "1, firn_air = 30")
    path = sampled(tmp_path, "ridge", exact, ["fabric.iota=1.3"], [column], noise)
    if column == "sonic_vp":  # real logs are slower by a constant
        table = read_csv(samples := path.with_suffix(".csv"))
        samples.write_text(csv_text(table | {column: table[column] - 150}))
    report = fit([caffe_fem.load_case(path)], tmp_path / "fit", figures=column == "sonic_vp")
    assert report["parameters"]["iota"]["value"] == pytest.approx(1.3, rel=0.01)
    assert report["cases"]["ridge"]["after"]["misfits"][column] == pytest.approx(noise, rel=0.3)


def test_a_fit_flags_bounds_and_what_it_cannot_determine(dome, tmp_path):
    case = caffe_fem.load_case(dome, ["fabric.diffusivity=0.1*d"])  # at -20 C, warming does nothing
    case = case.with_overrides(["ice.temperature_is_homologous=true"])
    report = fit([case], tmp_path, ["iota=0.5:0.2:0.7", "diffusivity_warming"], figures=False)
    iota, warming = report["parameters"].values()
    assert (iota["value"], iota["at_bound"], iota["determined"]) == (0.7, True, False)
    assert (warming["standard_error"], warming["determined"]) == (np.inf, False)
    assert report["settings"]["fabric.diffusivity"].startswith("0.1 * d * exp(")


def test_a_sketch_needs_no_compiler(dome, monkeypatch):
    from caffe_fem.runs.fit.site import FittedCase
    from caffe_fem.runs.fit.unknowns import unknowns_of

    case = caffe_fem.load_case(dome)
    site, values = (
        FittedCase(case, unknowns_of([case], []), (0, np.inf)),
        np.array([[1.1, 0.15, 1.5]]),
    )
    compiled = site.sketched(values)
    assert np.vstack(compiled) == pytest.approx(np.array(site.solved(values[0])), abs=2e-3)
    monkeypatch.setattr(batch, "kernel", lambda: None)
    assert np.vstack(site.sketched(values)) == pytest.approx(np.vstack(compiled), abs=1e-3)


@pytest.mark.parametrize(
    ("overrides", "options", "message"),
    [
        ([], {"vary": ["iotta"]}, "did you mean iota"),
        ([], {"vary": ["iota=9"]}, "between the bounds"),
        ([], {"vary": ["diffusivity_warming"]}, "vary that too"),
        ([], {"depths": (0, 200)}, "too few"),
        (["fabric.model=exact"], {"vary": ["diffusivity"]}, "only iota"),
        (["fabric.model=isotropic"], {}, "no parameters to fit"),
    ],
)
def test_a_fit_refuses_what_it_cannot_do(dome, tmp_path, overrides, options, message):
    with pytest.raises(caffe_fem.InputError, match=message):
        fit([caffe_fem.load_case(dome, overrides)], tmp_path, **options)


def test_cases_cannot_share_rates_of_different_forms(dome, write, tmp_path):
    other = caffe_fem.load_case(write(DOME, "other.toml"), ["fabric.diffusivity=1e-6"])
    with pytest.raises(caffe_fem.InputError, match="cannot share"):
        fit([caffe_fem.load_case(dome), other], tmp_path)
