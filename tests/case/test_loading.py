import shutil
import tomllib

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from caffe_fem import FabricModel, Ice, InputError, load_case
from caffe_fem.case import schema
from caffe_fem.parameters import boundaries
from caffe_fem.parameters.fields import evaluate
from caffe_fem.parameters.ice import Heat
from caffe_fem.parameters.problems import ColumnProblem, Solver, Time
from caffe_fem.sphere import moments
from caffe_fem.sphere.given_fabric import given_moments

SLIP = "boundaries.bed.type=slip"


def test_defaults_are_those_of_the_parameter_classes(load):
    flow = load("flow", "time.end=5", "heat.surface_temperature=-30").problem
    assert (flow.ice, flow.fabric, flow.solver) == (Ice(), FabricModel(refinement=3), Solver())
    assert (flow.time, flow.heat) == (Time(end=5), Heat(surface_temperature=-30))
    assert load("column").problem == ColumnProblem(
        thickness=2000, slope=0.001, accumulation=0.1, fabric=FabricModel(refinement=4)
    )


def test_every_boundary_type(load):
    more = """[boundaries]
bed = { type = "slip", friction = 0.5, exponent = 3, inflow = -0.01 }
left = { type = "velocity", value = [1, "2 * 3"] }
right = { type = "ocean", water_density = 1000 }
sides = { type = "outflow", flux = 7 }
"""
    assert load("flow", more=more).problem.boundaries == {
        "bed": boundaries.Slip(friction=0.5, exponent=3, inflow=-0.01),
        "left": boundaries.Velocity((1, 6)),
        "right": boundaries.Ocean(water_density=1000),
        "sides": boundaries.Outflow(flux=7),
    }


@pytest.mark.parametrize(
    ("kind", "overrides", "complaint"),
    [
        ("flow", "ice.temprature=-5", "ice.temprature: unknown key; did you mean temperature"),
        ("flow", "ice.iota=1", r"it belongs under \[fabric\]"),
        ("flow", "fabrik.iota=1", "did you mean fabric"),
        ("flow", "fabric.model=spere", 'did you mean "sphere"'),
        ("flow", "geometry.bed.fiel=a", "geometry.bed.fiel: unknown key; did you mean file"),
        ("flow", "ice.temperature=253", "ice.temperature: .*kelvin"),
        ("flow", "ice.temperature=15", "check the sign"),
        ("flow", "ice.temperature=nan", "ice.temperature: nan"),
        ("flow", "ice.temperature=true", "expected a number, a formula"),
        ("flow", "ice.temperature=sqrt(-1)", "gives NaN"),
        ("flow", "ice.temperature=t.csv", "file = "),
        ("flow", "ice.rate_factor=2.4e-24", "ice.rate_factor: .*pascals"),
        ("flow", "ice.exponent=1 ice.rate_factor=2.14e-7", "pascals"),
        ("flow", "ice.exponent=4", "Arrhenius law holds only for 3"),
        ("flow", "ice.density=0.91", "g/cm"),
        ("flow", "ice.enhancement_min=2", "from 0 to 1"),
        ("flow", "fabric.diffusivity=-1", "at least 0"),
        ("flow", "fabric.a2=[0.3,0.3,0.3]", r"fabric.a2: is \[\[0.3, .*\]\]; .*sum to 1"),
        ("flow", "fabric.a2=[-0.1,0.5,0.6]", r"a2\[1\]"),
        ("flow", "fabric.a2=[0.2,0.3,0.5] fabric.file=f.csv", "only one of them"),
        ("flow", "fabric.model=exact fabric.migration_rate=d", "no recrystallisation"),
        ("flow", "fabric.refinement=9", "from 1 to 6"),
        ("flow", "fabric.refinement=2.5", "whole number"),
        ("flow", "geometry.bed=y", "y has no meaning here.*x-z plane"),
        ("flow", "geometry.bed=depth", "may use x and pi"),
        ("flow", "ice.temperature=-t", r"without \[time\]"),
        ("flow", "ice.rate_factor=T", "T has no meaning"),
        ("flow", "geometry.x=[5,0]", "min < max"),
        ("flow", "geometry.cells=[4,4,4]", r"\[nx, nz\] in 2-D"),
        ("flow", "geometry.cells=[0,4]", r"cells\[1\]"),
        ("flow", "geometry.cells=[1000000,1000000]", "over the limit"),
        ("flow", "geometry.cell_size=20", "conflicts with geometry.x"),
        ("flow", "geometry.surface=default", "geometry.surface is missing"),
        ("flow", "geometry.periodic=y", "no y"),
        ("flow", "geometry.y=0,9 geometry.cells=2,2,2 geometry.width=x", "flow tube is 2-D"),
        ("flow", "geometry.mesh=absent.msh", "geometry.mesh: .*does not exist"),
        ("flow", "geometry.periodic=x boundaries.left.type=slip", "that side is periodic"),
        ("flow", "boundaries.top.type=free", "did you mean surface"),
        ("flow", "boundaries.bed.friction=1", "type is missing"),
        ("flow", "boundaries.bed.type=no_slip boundaries.bed.friction=1", 'set type = "slip"'),
        ("flow", f"{SLIP} boundaries.bed.exponent=1/3", "Weertman"),
        ("flow", "boundaries.bed.type=velocity boundaries.bed.value=0,0,0", r"\[vx, vz\]"),
        ("flow", "time.step=1", "time.end is missing"),
        ("flow", "time.end=1e6 time.step=1e-6", "over the limit"),
        ("flow", "time.end=1 time.accumulation=0 boundaries.surface.type=slip", "remove one"),
        ("flow", "heat.surface_temperature=-9 heat.geothermal_flux=50", "mW"),
        ("flow", "output.cores=[3000]", "outside geometry.x"),
        ("flow", "column.slope=1", "a flow does not use this table"),
        ("flow", "fabric.iota", "KEY=VALUE"),
        ("column", "time.end=1", 'set kind = "flow"'),
        ("column", "column.thickness=2.8", "kilometres"),
        ("column", "column.accumulation=70", "millimetres"),
        ("column", "ice.temperature=-x", "x has no meaning"),
        ("parcel", "ice.temperature=-depth", "depth has no meaning"),
        ("parcel", "stage.1.velocity_gradient.1.1=1e-4", "incompressible"),
        ("parcel", "stage.1.velocity_gradient.2=[0,0]", r"gradient\[2\]: expected three numbers"),
        ("parcel", "stage.1.duration=-1", r"stage\[1\].duration"),
        ("parcel", "stage.1.duration=1e9", "strain"),
        ("parcel", "stage.0.duration=1", "from stage.1 to stage.1"),
    ],
)
def test_bad_input_names_the_file_the_key_and_the_cure(load, kind, overrides, complaint):
    with pytest.raises(InputError, match=f"site.toml: .*{complaint}"):
        load(kind, *overrides.split())


@pytest.mark.parametrize(
    ("line", "cure"),
    [
        ("iota = 0,6", "decimals with a point"),
        ("iota = .6", "digit on both sides"),
        ("model = sphere", "double quotes"),
        ("model = \u201csphere\u201d", "straight quotes"),
        ("feedback = True", "lower case"),
        ('file = "C:\\data\\core.csv"', "paths with /"),
        ("[geometry]", "once"),
        ("a2 = [0.2, 0.3", "close every bracket"),
    ],
)
def test_bad_toml_names_the_line(load, line, cure):
    with pytest.raises(InputError, match=f"site.toml, line 8: .*{cure}"):
        load("flow", more=f"[fabric]\n{line}\n")


@pytest.mark.parametrize(
    "line",
    [
        "a = " + "[" * 4000 + "]" * 4000,
        "a" + ".a" * 2000 + " = 1",
        "a = " + "9" * 5000,
        "#" * 20000,
    ],
    ids=len,
)
def test_limits(load, line):
    with pytest.raises(InputError, match=r"site\.toml.*(deeply|too many dots|digits|shorten it)"):
        load("flow", more=line)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_files_as_windows_saves_them(write, texts, encoding):
    text = texts["column"] + "[ice]\ntemperature =\u00a0-31 # \u00b0C\n"
    path = write(text.replace("\n", "\r\n").encode(encoding), "site.toml")
    assert load_case(path).problem.ice.temperature == -31


@pytest.mark.parametrize(
    ("kind", "overrides", "idle"),
    [
        ("flow", "fabric.diffusivity=0.05*d fabric.model=isotropic", "fabric.diffusivity"),
        ("flow", "fabric.girdle=x", "fabric.girdle"),
        ("flow", "fabric.crystal_hardness=inverse", "fabric.crystal_hardness"),
        ("flow", "ice.rate_factor=5 ice.temperature=-3", "ice.temperature"),
        ("column", "ice.stress_smoothing=0", "ice.stress_smoothing"),
        ("parcel", "ice.rate_factor=5", "ice.rate_factor"),
    ],
)
def test_a_key_without_effect_gets_a_note(load, kind, overrides, idle):
    (note,) = load(kind, *overrides.split()).notes
    assert note.startswith(f"{idle} has no effect")


def test_rounded_input_is_made_exact(load):
    rows = "[[0.333,0,0],[0,0.333,0],[0,0,-0.667]]"
    parcel = load("parcel", "fabric.a2=0.33,0.33,0.33", f"stage.1.velocity_gradient={rows}").problem
    a2 = moments.a2_of(given_moments(parcel.fabric.a2, {}))
    assert a2 == pytest.approx(np.eye(3) / 3, abs=1e-15)
    assert np.trace(parcel.stages[0].velocity_gradient) == pytest.approx(0, abs=1e-15)


@pytest.mark.parametrize(
    ("override", "complaint"),
    [
        (
            "ice.temperature=-sqrt(500-depth)",
            "ice.temperature: .* gives NaN at depth = 1000; .*max",
        ),
        ("ice.temperature=230+depth/50", "gives 230 at depth = 0; .*kelvin"),
        ("ice.enhancement_base=1/depth", "gives inf at depth = 0"),
        ("fabric.migration_rate=(T+5)*d", "gives -15 at T = -20, d = 1; .*at least 0"),
    ],
)
def test_fields_check_their_values(load, override, complaint):
    problem = load("column", override).problem
    table, key = override.partition("=")[0].split(".")
    field = getattr(getattr(problem, table), key)
    at = {"depth": np.array([0.0, 1000.0]), "T": np.array(-20.0), "d": np.array(1.0)}
    with pytest.raises(InputError, match=f"site.toml: .*{complaint}"):
        evaluate(field, at)


def test_the_sum_of_a2_is_checked_where_it_is_used(load):
    a2 = load("column", "fabric.a2=0.2,0.3,0.5+depth/1e4").problem.fabric.a2
    complaint = r"fabric.a2: is \[\[0.2, .*0.6\]\] at depth = 1000; give a symmetric .*sum to 1"
    with pytest.raises(InputError, match=complaint):
        given_moments(a2, {"depth": np.array([0.0, 1000.0])})


def test_rounding_below_a_limit_is_forgiven(load):
    bed = load("flow", SLIP, "boundaries.bed.friction=0.3 - 0.1 * x").problem.boundaries["bed"]
    assert bed.friction({"x": np.array([0.0, 3.0])}).tolist() == [0.3, 0.0]


def test_an_override_replaces_what_it_stands_in_for(load, write):
    case = load("flow", SLIP, "boundaries.bed.friction=1", "fabric.a2=0.2,0.3,0.5", "time.end=3")
    file = write("depth,e1,e2,e3\n10,0.6,0.3,0.1\n")
    changed = case.with_overrides(
        {"boundaries.bed.type": "no_slip", "fabric.file": file, "time": None}
    )
    assert changed.problem.boundaries == {"bed": boundaries.NoSlip()}
    assert changed.problem.fabric.a2.samples[0].depth == 10
    assert changed.problem.time is None
    assert case.with_overrides({"fabric.iota": np.float64(0.25)}).problem.fabric.iota == 0.25


def test_paths_start_at_the_case_or_for_an_override_at_the_working_folder(
    write, texts, monkeypatch
):
    text = texts["column"] + '[ice]\ntemperature = { file = "t.txt" }\n'
    write("0 -10\n2000 -10\n", "site/t.txt")
    monkeypatch.chdir(write("0 -30\n2000 -30\n", "t.txt").parent)
    path, at = write(text, "site/site.toml"), {"depth": np.array(5.0)}
    assert load_case(path).problem.ice.temperature(at) == -10
    assert load_case(path, ["ice.temperature.file=t.txt"]).problem.ice.temperature(at) == -30


@pytest.mark.parametrize("kind", ["flow", "column", "parcel"])
def test_the_stored_case_is_complete_and_runs_from_its_folder(load, write, tmp_path, kind):
    file = write("cx,cy,cz\n0,0,1\n0,1,0\n", "site/data/grains.csv")
    case = load(kind, f"fabric.file={file}", "ice.temperature=-1 -\n2")
    write(case.to_toml(tmp_path / "site" / "out"), "site/out/case.toml")
    digest = case.digest()
    moved = shutil.move(tmp_path / "site", tmp_path / "moved") / "out" / "case.toml"
    again = load_case(moved)
    assert (again.digest(), again.notes) == (digest, case.notes)
    assert tomllib.loads(moved.read_text())["ice"].keys() == schema.ICE.keys.keys()


def test_the_digest_follows_the_physics_alone(load, write):
    bed = write("0 0\n2000 10\n")
    case = load("flow", "time.end=10", f"geometry.bed.file={bed}")
    digest = case.digest()
    same = ["time.end=20", "solver.max_iterations=3", "output.cores=5", "fabric.iota=0.6"]
    assert case.with_overrides(same).digest() == digest
    assert case.with_overrides(["fabric.iota=1"]).digest() != digest
    write("0 0\n2000 11\n")
    assert case.digest() != digest


_KEYS = [f"{name}.{key}" for name, table in schema.TABLES.items() for key in table.keys or ()]
_KEYS += [*schema.TABLES, "kind", "boundaries", "boundaries.bed", "boundaries.bed.type"]
_KEYS += ["boundaries.bed.value", "stage.1.duration", "stage.1.velocity_gradient.1.2"]
_VALUES = st.recursive(
    st.sampled_from([0, 1, -1, 0.5, 3, True, "x", "auto", "slip", "velocity", "", ".", "1/0"])
    | st.floats()
    | st.integers()
    | st.text(max_size=5)
    | st.dates(),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(["file", "column", "type", "value", "label"]), inner, max_size=2
        )
    ),
    max_leaves=4,
)


@settings(
    derandomize=True, deadline=None, max_examples=200, suppress_health_check=list(HealthCheck)
)
@given(
    st.sampled_from(["flow", "column", "parcel"]),
    st.dictionaries(st.sampled_from(_KEYS), _VALUES, max_size=2),
)
@pytest.mark.slow
def test_any_case_is_refused_by_name_or_survives_storing(load, write, kind, changes):
    try:
        case = load(kind).with_overrides(changes)
    except InputError as error:
        assert "site.toml: " in str(error)
    else:
        stored = write(case.to_toml(case.path.parent), "stored.toml")
        assert load_case(stored).settings == case.settings


def test_a_formula_that_fails_later_in_the_run_is_refused_at_its_start(load):
    def snow(formula):
        time = load("flow", "time.end=10", f"time.accumulation={formula}").problem.time
        return time.accumulation({"x": np.array([0.0, 8.0]), "z": np.ones(2), "t": np.zeros(2)})

    with pytest.raises(InputError, match=r"time\.accumulation: .*NaN at x = 8, t = 8\.3"):
        snow("sqrt(16 - x - t)")
    np.testing.assert_allclose(snow("sqrt(18 - x - t)"), np.sqrt([18, 10]))
    np.testing.assert_allclose(snow("sqrt(z - t)"), 1)  # the surface may yet rise
