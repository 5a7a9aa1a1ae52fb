"""Grains as instruments and spreadsheets give them. SciPy's rotations are the reference."""

import re
import zipfile

import numpy as np
import pytest
from openpyxl import Workbook
from scipy.spatial.transform import Rotation

from caffe_fem import InputError, read_fabric

BUNGE = (np.random.default_rng(3).random((9, 3)) * [360, 70, 360]).round(2)
TURNS = Rotation.from_euler("ZXZ", BUNGE, degrees=True)
AXES = TURNS.apply([0, 0, 1])
ROE = TURNS.as_euler("ZYZ", degrees=True)
AZIMUTH, LATITUDE = np.degrees([np.arctan2(AXES[:, 1], AXES[:, 0]), np.arcsin(AXES[:, 2])])
ICE = "4.511;4.511;7.351\t90;90;120\tIce 1h\t9\t194"
QUARTZ = "4.913;4.913;5.504\t90;90;120\tQuartz\t7\t152"


def rows(form, values):
    return "".join(form.format(*row) + "\n" for row in values)


def ctf(phases=(ICE,), ice=1, others="0\t0\t0\t0\t3\t0\t0\t0\t0\n" * 4):
    return (
        "Channel Text File\nJobMode\tGrid\nXCells\t13\nAcqE1\t0\n"
        "Euler angles refer to Sample Coordinate system (CS0)!\tMag\t100\tTiltAngle\t70\n"
        f"Phases\t{len(phases)}\n" + "\n".join(phases) + "\n"
        "Phase\tX\tY\tBands\tError\tEuler1\tEuler2\tEuler3\tMAD\n"
        + others
        + rows(f"{ice}\t50\t0\t8\t0\t{{}}\t{{}}\t{{}}\t0.5", BUNGE)
    )


def ang(unindexed="12.56637 12.56637 12.56637 0.0 0.0 10.0 -1.000", angles=None):
    return (
        "# TEM_PIXperUM 1.0\n# Phase 1\n# MaterialName  \tIce\n"
        "# LatticeConstants 4.511 4.511 7.351 90.000 90.000 120.000\n# NCOLS_ODD: 13\n#\n"
        + f" {unindexed}  0  1\n" * 4
        + rows(
            "  {:.6f} {:.6f} {:.6f} 5.0 0.0 120.0 0.800  0  1",
            np.radians(BUNGE) if angles is None else angles,
        )
    )


def assert_grains(samples):
    (sample,) = samples
    assert sample.a2 == pytest.approx(AXES.T @ AXES / len(AXES), abs=1e-5)
    assert abs((sample.axes * AXES).sum(axis=1)) == pytest.approx(1)


MAPS = {
    "a.ctf": ctf(),
    "decimal-commas.ctf": re.sub(r"(\d)\.(\d)", r"\1,\2", ctf()).replace("\n", "\r\n"),
    "from-a-spreadsheet.csv": ctf().replace("\t", ","),
    "without-its-preamble.txt": ctf()[ctf().index("Phase\t") :],
    "a.ang": ang(),
    "zeros.ang": ang("0.0 0.0 0.0 0.0 0.0 0.0 0.000"),
    "degrees.ang": ang("720.0 720.0 720.0 0.0 0.0 10.0 0.000", BUNGE),
    "without-comments.ANG": re.sub("#.*\n", "", ang()),
    "mtex.txt": "phi1 Phi phi2 phase\n" + "0 0 0 0\n" * 4 + rows("{} {} {} 1", BUNGE),
    "named-phases.csv": "Phase,Euler1,Euler2,Euler3\n"
    + "Zero Solutions,0,0,0\nnotIndexed,0,0,0\n" * 2
    + rows("Ice 1h,{},{},{}", BUNGE),
    "only-angles.csv": "Euler1,Euler2,Euler3\n" + "0,0,0\n" * 4 + rows("{},{},{}", BUNGE),
}


@pytest.mark.parametrize("name", MAPS)
def test_unindexed_points_are_left_out_with_a_note(write, caplog, name):
    assert_grains(read_fabric(write(MAPS[name], name)))
    assert "of its 13 points, left out 4 unindexed" in caplog.text


def test_unindexed_points_are_left_out_of_columns_that_the_user_names(write, caplog):
    bare = write("0 0 0\n" * 2 + rows("{} {} {}", BUNGE))
    assert_grains(read_fabric(bare, "phi1,Phi,phi2"))
    (turned,) = read_fabric(write(ctf()), "azimuth=Euler1,colatitude=Euler2")
    assert turned.eigenvalues == pytest.approx(np.linalg.eigvalsh(AXES.T @ AXES / 9)[::-1])
    assert "Bunge's first angle is 90 degrees more" in caplog.text


def test_a_typed_grain_with_angles_of_zero_counts_with_a_note(write, caplog):
    (sample,) = read_fabric(write("phi1,Phi,phi2\n0,0,0\n0,0,0\n90,90,0\n0,90,0\n"))
    assert sample.a2 == pytest.approx(np.diag([0.25, 0.25, 0.5]))
    assert "2 of its rows, from line 2, may be unindexed" in caplog.text


def test_only_the_ice_of_a_map_counts(write, caplog):
    quartz = "1\t0\t0\t8\t0\t10.5\t80.5\t30.5\t0.5\n"
    assert_grains(read_fabric(write(ctf((QUARTZ, ICE), ice=2, others=quartz))))
    assert "left out 1 of other phases than ice" in caplog.text
    with pytest.raises(InputError, match="'Quartz', and none is known to be ice"):
        read_fabric(write(ctf((QUARTZ, ICE), ice=1)))
    with pytest.raises(InputError, match="none of its 13 points is indexed"):
        read_fabric(write(ctf(ice=0)))


@pytest.mark.parametrize(
    ("header", "values", "columns"),
    [
        ("phi1,PHI,phi2", BUNGE, None),
        ("phi1,theta,phi2", BUNGE, None),
        ("\u03c6\u2081 (\u00b0),\u03a6 (\u00b0),\u03c6\u2082 (\u00b0)", BUNGE, None),
        ("Euler 1 [rad],Euler 2 [rad],Euler 3 [rad]", np.radians(BUNGE), None),
        ("psi,theta,phi", ROE, None),
        ("phi,theta,psi", ROE[:, ::-1], "azimuth=psi"),
        ("# azimuth,latitude", np.c_[AZIMUTH, LATITUDE], None),
        ("lat,lon", np.c_[LATITUDE, AZIMUTH], None),
        ("", np.c_[AZIMUTH, LATITUDE], "azimuth,latitude"),
        ("", np.c_[AZIMUTH + 180, -LATITUDE], "longitude,latitude"),
        ("lat,lon,cx,cy,cz", np.c_[np.tile([75.6, -36], (9, 1)), AXES], None),
    ],
)
def test_angles_give_the_c_axes_with_their_directions(write, header, values, columns):
    text = header + "\n" + rows(",".join(["{}"] * values.shape[1]), values)
    assert_grains(read_fabric(write(text), columns))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("phi,theta,psi\n10,20,30\n40,50,60\n", "conventions differ"),
        ("phi1,Phi,phi2\n1.5,0.5,2.5\n4.5,1.5,0.5\n", "may be radians"),
        ("Euler0,Euler1,Euler2\n10,20,30\n40,50,60\n", "say what each column is"),
        ("azimuth,latitude\n10,20\n40,150\n", "line 3: a latitude cannot be 150"),
        ("lon,lat,depth\n-36,75.6,100\n-36,75.6,100\n", "if it holds one, name its columns"),
        ("phi1,Phi,phi2,phase\n0,0,0,0\n0,0,0,0\n1,20,3,1\n1,2O,3,1\n", "line 5: '2O'"),
    ],
)
def test_doubtful_angles_are_refused_with_the_cause(write, text, cause):
    with pytest.raises(InputError, match=cause):
        read_fabric(write(text))


def test_a_thin_section_from_eastgrip(measurements):
    (sample,) = read_fabric(measurements / "c-axes" / "egrip-266.txt")
    assert sample.eigenvalues == pytest.approx([0.530, 0.305, 0.164], abs=6e-4)


GRAINS = [["azimuth", "latitude"], *np.c_[AZIMUTH, LATITUDE].tolist()]


@pytest.fixture
def workbook(tmp_path):
    def workbook(*merged, **sheets):
        book = Workbook()
        for name, lines in sheets.items():
            sheet = book.create_sheet(name)
            for line in lines:
                sheet.append(line)
            for cells in merged:
                sheet.merge_cells(cells)
        book.save(path := tmp_path / "sections.xlsx")
        return path

    return workbook


@pytest.mark.parametrize(
    "sheet",
    [
        [["Thin section 12"], [], *([None, *row] for row in GRAINS)],
        [[str(cell).replace(".", ",") for cell in row] for row in GRAINS],
        [*([n or "grain", *row] for n, row in enumerate(GRAINS)), ["Mean", 9, 50], ["SD", 3, 4]],
        [line.split("\t") for line in ctf().splitlines()],
    ],
)
def test_a_workbook_gives_what_its_text_would(workbook, sheet):
    assert_grains(read_fabric(workbook(about=[["Core B"], ["depth", 120]], grains=sheet)))


def test_a_merged_depth_holds_for_the_grains_beside_it(workbook):
    sheet = [["depth", *GRAINS[0]], *([depth, *row] for depth in (10, 20) for row in GRAINS[1:])]
    samples = read_fabric(workbook("A2:A10", "A11:A19", grains=sheet))
    assert [sample.depth for sample in samples] == [10, 20]
    assert_grains(samples[1:])


def test_one_of_several_sheets_must_be_picked(workbook, write):
    path = workbook(upper=GRAINS[:4], lower=GRAINS)
    assert_grains(read_fabric(path, "sheet=Lower"))
    assert_grains(read_fabric(path, "azimuth,latitude,sheet=lower"))
    for columns, cause in ((None, "sheets 'upper' and 'lower'; pick"), ("sheet=x", "no sheet 'x'")):
        with pytest.raises(InputError, match=cause):
            read_fabric(path, columns)
    with pytest.raises(InputError, match="is not a workbook"):
        read_fabric(write(ctf()), "sheet=lower")


def test_a_faulty_workbook_is_refused_with_the_cause(workbook, write):
    with pytest.raises(InputError, match=r"sections.xlsx, line 4: 'a formula that was never calc"):
        read_fabric(path := workbook(grains=[*GRAINS[:3], [10, "=90-20"], *GRAINS[3:]]))
    with pytest.raises(InputError, match="cut short or damaged"):
        read_fabric(write(path.read_bytes()[:-100], "cut.xlsx"))
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook")
    with pytest.raises(InputError, match="is a damaged workbook"):
        read_fabric(path)


def test_a_field_comes_from_a_workbook_too(workbook, load):
    rows = [["Depth [m]", "T (K)"], [0, 233.15], [2000, 263.15]]
    ice = load("column", f"ice.temperature.file={workbook(borehole=rows)}").problem.ice
    assert ice.temperature({"depth": np.array([1000.0])}) == pytest.approx(-25)
    with pytest.raises(InputError, match="save the right one by itself"):
        load("column", f"ice.temperature.file={workbook(north=rows, south=rows)}")
