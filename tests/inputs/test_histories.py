import numpy as np
import pytest

from caffe_fem import InputError, load_case
from caffe_fem.parameters.fields import depends_on, evaluate, times_of

RUN = ("time.start=-2000", "time.end=0")


@pytest.fixture
def snow(load, write):
    def snow(text, *overrides):
        return load("flow", f"time.accumulation.file={write(text)}", *(overrides or RUN))

    return snow


@pytest.mark.parametrize(
    ("heading", "earliest"),
    [
        ("time", -2000),
        ("t", -2000),
        ("Year", -2000),
        ("Year (CE)", -2000),
        ("TIME [kyr]", -2),
        ("t (s)", -2000 * 31_556_926),
        ("age", 2000),
        ("Age [ka BP]", 2),
        ("age (kyrBP)", 2),
        ("age_ka", 2),
        ("AgeKyr", 2),
        ("EDC3 ice age (yr b2k)", 2000),
        ("Age [a b2k]", 2000),
        ("age (Ma)", 0.002),
        ("age_ky", 2),
        ("time (yr BP)", 2000),
        ("time [ka B.P.]", 2),
        ("years before present", 2000),
        ("year_BP", 2000),
        ("yrBP", 2000),
        ("ka BP", 2),
        ("Age (cal yr BP)", 2000),
    ],
)
def test_tables_along_time(snow, heading, earliest):
    case = snow(f"{heading},acc [cm/yr]\n0,10\n{earliest},30\n")
    field = case.problem.time.accumulation
    assert field({"t": np.array([-3000, -500, 1])}) == pytest.approx([0.3, 0.15, 0.1])
    assert times_of(field) == pytest.approx((-2000, 0))
    assert not any("beyond the table" in note for note in case.notes)


@pytest.mark.parametrize("header", ["T,acc", "age,x,acc", "time,distance,acc"])
def test_tables_that_have_another_meaning_keep_it(snow, header):
    rows = "0,0,1\n2000,2000,2\n" if header.count(",") == 2 else "0,1\n2000,2\n"
    assert snow(f"{header}\n{rows}").problem.time.accumulation.names == {"x"}


@pytest.mark.parametrize(
    "text",
    [
        "acc,year\n1,-2000\n3,0\n",
        "T [K],acc,age\n250,3,0\n240,1,2000\n",
        "Sample,Age,acc\n1,0,3\n2,2000,1\n",
        "year,lat,lon,acc\n-2000,-75,123,1\n0,-75,123,3\n",
    ],
)
def test_other_columns_may_stand_beside_the_times(snow, text):
    assert snow(text).problem.time.accumulation({"t": np.array(-500)}) == 2.5


@pytest.mark.parametrize(
    ("heading", "expected"),
    [
        ("acc_we", 1 / 0.91),
        ("acc_we [m/yr]", 1 / 0.91),
        ("SMB w.e. (m/yr)", 1 / 0.91),
        ("Acc rate (water equivalent) [cm/a]", 0.01 / 0.91),
        ("acc (m/yr, water equivalent)", 1 / 0.91),
        ("acc [mm SWE/yr]", 0.001 / 0.91),
        ("acc (inches per year)", 0.0254),
        ("acc_cmyr", 0.01),
        ("acc (m ice eq./yr)", 1),
    ],
)
def test_ways_to_head_a_snowfall(snow, heading, expected):
    field = snow(f"age;{heading}\n0;1\n2000;1\n").problem.time.accumulation
    assert field({"t": np.array(-500)}) == pytest.approx(expected)


def test_two_rows_at_one_time_are_a_jump(snow):
    field = snow("age,acc\n0,2\n1000,2\n1000,1\n2000,1\n").problem.time.accumulation
    assert field({"t": np.array([-1500, -1000, -999.999])}).tolist() == [1, 1, 2]


def test_a_run_that_outlasts_its_table_gets_a_note(snow):
    *_, note = snow("age,acc\n0,1\n1500,2\n").notes
    assert "spans t = -1500 to 0 yr, but the run goes from -2000 to 0" in note


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("age (1000 yr),acc\n0,1\n2,2\n", "unit of column 1 .* is not clear"),
        ("time [days since 2000-01-01],acc\n0,1\n2,2\n", "is not clear"),
        ("date,T,acc\n2000-01-01,0,1\n2001-01-01,2000,2\n", "holds dates"),
        ("age,acc [mm w.e.]\n0,1\n2000,2\n", "say in what time"),
        ("age,acc\n0,1\n700,150\n701,1\n2000,1\n", "gives 150 at t = -700"),
    ],
)
def test_refusals(snow, text, complaint):
    with pytest.raises(InputError, match=f"time.accumulation: .*{complaint}"):
        snow(text)


def test_a_steady_run_has_no_history(load, write):
    file = write("time,T\n0,-30\n9,-20\n")
    with pytest.raises(InputError, match=r"runs along time.*only a parcel or a run with \[time\]"):
        load("flow", f"heat.surface_temperature.file={file}")
    ice = load("parcel", f"ice.temperature.file={file}").problem.ice
    assert ice.temperature({"t": np.array(4.5)}) == -25


def test_formulas_use_named_tables(load, write):
    tables = {
        "pattern": write("0 1\n2000 3\n", "pattern.txt"),
        "rate": write("age [ka],SMB [mm w.e./yr]\n0,91\n2,182\n", "rate.csv"),
        "cooling": write("age,dT [K]\n0,0\n500,-8\n2000,-8\n", "cooling.csv"),
        "spare": write("time,T [K]\n-2000,250\n0,250\n", "spare.csv"),
    }
    case = load(
        "flow",
        *RUN,
        *(f"tables.{name}.file={path}" for name, path in tables.items()),
        "time.accumulation=pattern * rate",
        "heat.surface_temperature=-30 + cooling - rate",
    )
    snow, cold = case.problem.time.accumulation, case.problem.heat.surface_temperature
    at = {"x": np.array(1000.0), "t": np.array(-1000.0)}
    assert (snow(at), cold(at)) == pytest.approx((0.3, -38.15))
    assert depends_on(snow, "t") and not depends_on(cold, "x")
    assert times_of(cold) == (-2000, -500, 0)
    assert "tables.spare has no effect: no formula uses it" in case.notes
    assert set(case.files()) == set(tables.values())
    warm = case.with_overrides(["heat.surface_temperature=spare"]).problem.heat
    assert warm.surface_temperature(at) == pytest.approx(-23.15)


@pytest.mark.parametrize(
    ("overrides", "complaint"),
    [
        (["tables.h.file={}", "geometry.bed=h"], "geometry.bed: tables.h runs along t"),
        (["tables.depth.file={}"], "tables.depth: depth has a meaning"),
        (["tables.my-snow.file={}"], "cannot hold this name"),
        (["tables.h.flie={}"], "tables.h.flie: unknown key; did you mean file"),
        (["tables.h={}"], "tables.h: expected a table"),
        (["tables.snow.file={}", "time.accumulation=snwo"], "did you mean snow"),
    ],
)
def test_misused_named_tables(load, write, overrides, complaint):
    file = write("time,h\n-2000,1\n0,2\n")
    with pytest.raises(InputError, match=complaint):
        load("flow", *RUN, *(text.format(file) for text in overrides))


def test_the_dome_c_transect_is_read_as_it_is(load, measurements):
    folder = measurements / "dome-c"
    keys = {"geometry.bed": "bed", "geometry.surface": "surf", "geometry.width": "ftw"}
    files = [
        f"{key}.file={folder / name}.txt" for key, name in (keys | {"tables.a": "acc"}).items()
    ]
    case = load("flow", *RUN, *files, "geometry.x=-30000,30000", "time.accumulation=0.024 * a")
    x, pattern = np.loadtxt(folder / "acc.txt")[100]
    assert case.problem.time.accumulation({"x": x}) == pytest.approx(0.024 * pattern)


def test_a_parcel_finds_its_times_in_any_column(tmp_path):
    (tmp_path / "path.csv").write_text("L_xz,temperature,time\n1e-4,-40,0\n1e-4,-20,100\n")
    (tmp_path / "path.toml").write_text(
        'kind = "parcel"\nice = { temperature = { file = "path.csv" } }\n'
        'stage = [{ duration = 100, velocity_gradient = { file = "path.csv" } }]'
    )
    temperature = load_case(tmp_path / "path.toml").problem.ice.temperature
    assert evaluate(temperature, {"t": np.array([25.0])}) == pytest.approx(-35)
