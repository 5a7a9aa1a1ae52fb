import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from caffe_fem import InputError, read_fabric

SAMPLES = [(10.0, [0.5, 0.3, 0.2]), (20.0, [0.7, 0.2, 0.1])]


def table(header, *columns):
    return (
        header + "\n" + "".join(",".join(map(str, row)) + "\n" for row in np.column_stack(columns))
    )


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("depth,lam1,lam2,lam3\n10,0.5,0.3,0.2\n20,0.7,0.2,0.1\n", None),
        ("z,zrel,e3,e2,e1\n-20,0.1,0.1,0.2,0.7\n-10,0.9,0.3,0.2,0.5\n", None),
        (
            "10 0.5 0.3 0.2\n15 nan nan nan\n20 0.7 0.2 0.1\n21 0.7 - 0.1\n20 -9999 0 0\n",
            "depth,eigenvalue,eigenvalue,eigenvalue",
        ),
        ("10 0.5 0.3 0.2\n20 0.7 0.2 0.1\n", None),
        ("0.5 0.3 0.2 10\n0.7 0.2 0.1 20\n", None),
        (
            "Tiefe [km];\u03bb\u2081;\u03bb2;\u03bb3\n0,01;0,5;0,3;0,2\n0,02;0,7;0,2;0,1\n",
            None,
        ),
        (
            "Depth (m),Eigenvalue 1 [%],Eigenvalue 2 [%],lam3 [%]\n10,50,30,20\n20,70,20,10\n",
            None,
        ),
        ("Depth top,Depth bot,e1,e2,e3\n9,11,0.5,0.3,0.2\n19,21,0.7,0.2,0.1\n", None),
        ("top,bottom,e1,e2,e3\n9,11,0.5,0.3,0.2\n19,21,0.7,0.2,0.1\n", None),
        (
            "z,a_xx,a_yy,a_zz,a_xy,a_xz,a_yz\n10,.35,.3,.35,0,.15,0\n20,.15,.15,.7,.05,0,0\n",
            None,
        ),
        ("z,a11,a12,a13,a22,a23,a33\n10,.2,0,0,.4,.1,.4\n20,.4,0,.3,.2,0,.4\n", None),
        ("z,e1,e2,e3,e1 (sd),e2 (sd),e3 (sd)\n10,.5,.3,.2,0,0,0\n20,.7,.2,.1,0,0,0\n", None),
        ("z,e1,e2,e3,e1 w,e2 w,e3 w\n10,.5,.3,.2,,,\n20,.7,.2,.1,,,\n", None),
        ("z,e1,e2,e3,w_e1,we2,e3_volume_weighted\n10,1,0,0,.5,.3,.2\n20,1,0,0,.7,.2,.1\n", None),
        ("bag,h,lam1,lam2,lam3\n1,10,0.5,0.3,0.2\n2,20,0.7,0.2,0.1\n", "depth=h"),
        (
            "bag,h,A,B,C\n1,10,0.5,0.3,0.2\n2,20,0.7,0.2,0.1\n",
            "depth=2,eigenvalue=A,eigenvalue=B,eigenvalue=C",
        ),
        ("7 10 0.5 0.3 0.2\n8 20 0.7 0.2 0.1\n", "skip,depth,eigenvalue,eigenvalue,eigenvalue"),
        (
            "depth,e1,e2,e3,e1_w,e2_w,e3 weighted\n10,1,0,0,0.5,0.3,0.2\n20,1,0,0,0.7,0.2,0.1\n",
            None,
        ),
    ],
)
def test_eigenvalues(write, text, columns):
    samples = read_fabric(write(text), columns)
    assert [sample.depth for sample in samples] == pytest.approx([10, 20])
    np.testing.assert_allclose([s.eigenvalues for s in samples], [values for _, values in SAMPLES])


ROTATIONS = Rotation.from_quat(np.random.default_rng(0).normal([0.3, 0, 0, 1], 0.4, (12, 4)))
AXES, XYZW = ROTATIONS.apply([0, 0, 1]), ROTATIONS.as_quat()
AZIMUTH, COLATITUDE = np.arctan2(AXES[:, 1], AXES[:, 0]), np.arccos(AXES[:, 2])
AREAS = np.arange(1.0, 13.0)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (table("cx,cy,cz,Area [mm2]", AXES, AREAS), None),
        (table("x,y,z,weight", -AXES, AREAS), None),
        (table("", AXES, AREAS), "cx,cy,cz,weight"),
        (table("azimuth,colatitude,area", np.degrees([AZIMUTH, COLATITUDE]).T, AREAS), None),
        (table("trend,plunge,area", np.degrees([AZIMUTH, COLATITUDE - np.pi / 2]).T, AREAS), None),
        (table("theta (rad),phi (rad),area", COLATITUDE, AZIMUTH, AREAS), None),
        (table("", AZIMUTH, COLATITUDE, AREAS), "azimuth[rad],colatitude[rad],weight"),
        (table("qx,qy,qz,qw,weight", XYZW, AREAS), None),
        (table("q1,q2,q3,q0,area_um2", XYZW, AREAS), None),
        (table("cx,cy,cz,area,weight", AXES, 1 / AREAS, AREAS), "skip=area"),
        (table("", np.roll(XYZW, 1, axis=1), AREAS), "qw,qx,qy,qz,weight"),
    ],
    ids=lambda value: value and value[:20],
)
def test_grains_in_every_form(write, text, columns):
    (sample,) = read_fabric(write(text), columns)
    a2 = np.einsum("g,gi,gj->ij", AREAS / AREAS.sum(), AXES, AXES)
    assert sample.depth is None
    np.testing.assert_allclose(abs(np.sum(sample.axes * AXES, axis=1)), 1)
    np.testing.assert_allclose(sample.eigenvalues, np.linalg.eigvalsh(a2)[::-1])


@pytest.mark.parametrize("header", ["depth,cx,cy,cz", ""])
def test_grains_make_a_sample_for_each_depth(write, header):
    shallow, deep = read_fabric(write(table(header, np.repeat([-50, -5], 6), AXES)))
    assert (shallow.depth, deep.depth) == (5, 50)
    np.testing.assert_allclose(shallow.axes, AXES[6:])


@pytest.mark.parametrize(
    ("text", "columns", "complaint"),
    [
        ("depth,e1,e2,e3\n10,0.5,0.3,0.2\n20,0.7,0.2,0.2\n", None, "line 3: .*sum to 1.1"),
        ("depth,e1,e2,e3\n10,1.2,-0.1,-0.1\n", None, "line 2: .*cannot be -0.1"),
        ("depth,e1,e2,e3\n10,50,30,20\n", None, "divide them by 100"),
        ("age,e1,e2,e3\n10,0.5,0.3,0.2\n20,0.7,0.2,0.1\n", None, "depth=1"),
        ("age,A,B,C\n10,0.5,0.3,0.2\n20,0.7,0.2,0.1\n", None, "--columns"),
        ("7 10 0.5 0.3 0.2\n8 20 0.7 0.2 0.1\n", None, "--columns"),
        ("depth,a_xx,a_yy,a_zz,a_xz\n10,.2,.3,.5,.2\n", None, "axx,ayy,azz,axy,axz,ayz"),
        ("z (m a.s.l.),e1,e2,e3\n2800,.5,.3,.2\n", None, "looks like a height"),
        ("z (m above bed),e1,e2,e3\n2800,.5,.3,.2\n", None, "looks like a height"),
        ("depth/H,e1,e2,e3\n0.1,.5,.3,.2\n", None, "relative depth"),
        ("0.9,.5,.3,.2\n0.1,.7,.2,.1\n", None, "may be a relative height"),
        ("depth,cx,cy,cz\n5,0,0,1\n,1,0,0\n,0,1,0\n", None, "line 3: .*repeat each sample's"),
        ("z,zrel,T\n10,0.9,-50\n20,0.8,-49\n", None, "but a fabric takes"),
        ("depth,e1,e2\n10,0.5,0.3\n", None, "three eigenvalues"),
        ("10 0.5 0.3 0.2\n", "depth,eigenvalue", "has 4 columns, but `columns` names 2"),
        ("10 0.5 0.3 0.2\n", "dept,cx,cy,cz", "did you mean depth"),
        (table("", XYZW, AREAS), None, "w first or last.*--columns qw,qx,qy,qz,weight"),
        (table("", AXES, AREAS), None, "cx,cy,cz,weight"),
        (table("", AXES, AREAS), "depth,cx,cy,cz", "line"),
        (table("cx,cy,cz", 2 * AXES), None, "line 2: the c-axis has length 2"),
        (table("cx,cy,cz,weight", AXES, -AREAS), None, "line 2: a weight cannot be -1"),
        (table("cx,cy,cz,weight", AXES, 0 * AREAS), None, "all zero"),
        (table("azimuth,colatitude", AZIMUTH, COLATITUDE), None, "may be radians"),
        ("azimuth,colatitude\n10,20\n30,200\n", None, "line 3: a colatitude cannot be 200"),
        ("azimuth,inclination\n10,20\n30,40\n", None, "say what each column is"),
    ],
    ids=lambda value: value and value[:20],
)
def test_what_is_ambiguous_or_impossible_is_refused(write, text, columns, complaint):
    with pytest.raises(InputError, match=complaint):
        read_fabric(write(text), columns)


def test_a_depth_or_a_weight_of_999_is_a_value_unless_its_sign_is_odd(write):
    rows = "".join(f"{depth},.5,.3,.2\n" for depth in (100, 300, 999, -999, 9999))
    assert [s.depth for s in read_fabric(write("z,e1,e2,e3\n" + rows))] == [100, 300, 999]
    (sample,) = read_fabric(write("cx,cy,cz,area\n1,0,0,.5\n0,1,0,.5\n0,0,1,999\n"))
    assert sample.eigenvalues[0] == pytest.approx(0.999)


def test_diameters_are_no_weights_and_merged_samples_are_announced(write, caplog):
    (sample,) = read_fabric(write("sample,cx,cy,cz,size (mm)\nA,1,0,0,1\nB,0,0,1,9\n"))
    assert sample.eigenvalues == pytest.approx([0.5, 0.5, 0])
    assert "left out column 1 'sample' and column 5" in caplog.text
    assert "all the grains make one sample" in caplog.text


def test_it_says_what_it_took_and_what_it_skipped(write, caplog):
    read_fabric(write("z,e1,e2,e3\n10,0.5,0.3,0.2\n20,,0.2,0.1\n"))
    assert "took column 1 'z' as depth and column 2 'e1', column 3 'e2'" in caplog.text
    assert "skipped 1 of 2 rows, which lack a value; the first is line 3" in caplog.text


@pytest.mark.parametrize("core", ["edml", "grip", "edc"])
def test_real_ice_cores(measurements, core):
    path = measurements / "ice-cores" / f"{core}-orientations.csv"
    rows = np.loadtxt(path, delimiter=",", skiprows=1)
    rows = rows[np.lexsort((rows[:, 2:].max(axis=1), abs(rows[:, 0])))]
    samples = read_fabric(path)
    assert [sample.depth for sample in samples] == abs(rows[:, 0]).tolist()
    np.testing.assert_allclose([s.eigenvalues for s in samples], -np.sort(-rows[:, 2:]), atol=0.01)


def test_a_pangaea_export(measurements):
    samples = read_fabric(measurements / "ice-cores" / "egrip-pangaea.tab")
    assert (len(samples), samples[0].depth, samples[-1].depth) == (744, 111.15, 1714.3)
    assert samples[0].eigenvalues == pytest.approx([0.539927, 0.282642, 0.177432], abs=1e-5)


def test_real_grains(measurements):
    path = measurements / "c-axes" / "priestley-007.csv"
    rows = np.loadtxt(path, delimiter=",")
    axes = Rotation.from_quat(rows[:, [1, 2, 3, 0]]).apply([0, 0, 1])
    (sample,) = read_fabric(path, "qw,qx,qy,qz,weight")
    np.testing.assert_allclose(sample.axes, axes, atol=1e-12)
    np.testing.assert_allclose(sample.weights, rows[:, 4] / rows[:, 4].sum())
