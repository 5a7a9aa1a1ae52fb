import numpy as np
import pytest

from caffe_fem import InputError
from caffe_fem.inputs.measurements import read_measurements


@pytest.mark.parametrize(
    ("text", "columns", "name", "values"),
    [
        ("depth,dlambda\n900,0.2\n100,0.1\n", None, "horizontal_anisotropy", [0.1, 0.2]),
        ("Depth [m];Δλ\n100;0,1\n900;-0,2\n", None, "horizontal_anisotropy", [0.1, 0.2]),
        ("z [km],radar_delay\n0.1,1\n0.5,\n0.9,12\n", None, "radar_delay", [1, 12]),
        ("depth,Delay (µs)\n100,0.001\n900,0.012\n", None, "radar_delay", [1, 12]),
        ("depth,delay_us\n100,0.001\n900,0.012\n", None, "radar_delay", [1, 12]),
        ("depth,Vp [km/s],azimuth\n100,3.85,0\n900,3.9,0\n", None, "sonic_vp", [3850, 3900]),
        ("100 7 3850\n900 7 3900\n", "depth,skip,sonic_vp", "sonic_vp", [3850, 3900]),
        (
            "depth,lam1,lam2,lam3,vp\n100,.5,.3,.2,3850\n900,.6,.3,.1,3900\n",
            "sonic_vp=vp",
            "sonic_vp",
            [3850, 3900],
        ),
    ],
)
def test_a_profile_as_people_save_it(write, text, columns, name, values):
    measured = read_measurements(write(text), columns)
    assert measured.places == pytest.approx([100, 900]) and list(measured.columns) == [name]
    assert measured.columns[name] == pytest.approx(values)


def test_a_file_with_a_fabric_is_taken_for_that(write):
    measured = read_measurements(write("depth,lam1,lam2,lam3,sonic_vp\n100,.2,.3,.5,3850\n"), None)
    assert measured.columns == {"eigenvalue_1": 0.5, "eigenvalue_2": 0.3, "eigenvalue_3": 0.2}


def test_a_parcel_is_measured_along_its_way_or_at_its_end(write):
    series = read_measurements(write("strain,e1,e2,e3\n0.5,.5,.3,.2\n0.1,.4,.3,.3\n"), None, True)
    assert (series.along, *series.places, *series.columns["eigenvalue_1"]) == (
        "strain",
        0.1,
        0.5,
        0.4,
        0.5,
    )
    last = read_measurements(write("cx,cy,cz\n0,0,1\n0,0,1\n1,0,0\n0,1,0\n"), None, True)
    assert last.places == np.inf and last.columns["eigenvalue_1"] == 0.5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("depth,vp\n100,3.85\n900,3.9\n", "line 2: 3.85 m/s is no P-wave speed"),
        ("depth,delay\n100,1000\n900,12000\n", "no ice delays a wave"),
        ("depth,delay [rad]\n100,1\n900,2\n", "must be a time"),
        ("depth,anisotropy\n100,10\n900,20\n", "cannot be 10"),
        ("age,anisotropy\n100,0.1\n900,0.2\n", "add a column depth"),
    ],
)
def test_a_doubtful_profile_is_refused(write, text, message):
    with pytest.raises(InputError, match=message):
        read_measurements(write(text), None)
