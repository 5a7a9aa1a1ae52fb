"""Radar and sound against `tests/reference`, whose values agree with specfab's."""

import json

import numpy as np
import pytest

from caffe_fem import InputError, observables
from caffe_fem.observables.radar import radar_delay
from caffe_fem.results.tables import A2_COLUMNS, derived_columns
from caffe_fem.sphere import moments
from tests.conftest import ROOT

RADAR, SOUND = (
    json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())
    for name in ("radar", "seismic")
)
AZIMUTHS = RADAR["inputs"]["antenna_azimuths_deg"]
VOIGT = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])


def fourth_order(matrix):
    return np.array(matrix)[VOIGT[:, :, None, None], VOIGT]


def assert_returns(found, expected):
    for name in ("hh", "hv"):
        assert abs(found[name][-1]) == pytest.approx(expected[f"{name}_amplitude"], abs=1e-7)
    assert found["hh_anomaly"][-1] == pytest.approx(expected["hh_anomaly_db"], abs=1e-5)
    if max(expected["hv_amplitude"]) > 1e-6:
        assert found["hv_anomaly"][-1] == pytest.approx(expected["hv_anomaly_db"], abs=1e-5)
    else:
        assert np.isnan(found["hv_anomaly"][-1]).all()
    assert found["phase"][-1] == pytest.approx(expected["hhvv_phase"], abs=1e-6)


@pytest.mark.parametrize("name", RADAR["fabrics"])
def test_radar_in_one_fabric(name):
    expected = RADAR["fabrics"][name]
    permittivity = observables.permittivity(a2 := np.array(expected["a2"]))
    assert permittivity == pytest.approx(np.array(expected["permittivity"]))
    speeds = observables.radar_speeds(permittivity)
    assert speeds == pytest.approx(expected["vertical_speeds_fast_slow"], abs=0.01)
    delay = radar_delay(np.array([0, 1000.0]), np.array([a2, a2]))[-1]
    assert delay == pytest.approx(expected["two_way_delay_ns_per_km"], abs=1e-6)
    found = observables.radar_returns([permittivity], 250, AZIMUTHS)
    assert_returns(found, expected["returns_from_250_m"])


@pytest.mark.parametrize("case", RADAR["column"]["cases"])
def test_radar_through_layers_whose_axes_turn(case):
    heights, names = zip(*RADAR["column"]["layers_from_top_thickness_fabric"], strict=True)
    layers = observables.permittivity([RADAR["fabrics"][name]["a2"] for name in names])
    passed = np.diff(np.minimum(np.cumsum([0, *heights]), case["depth"]))
    found = observables.radar_returns(layers, passed, AZIMUTHS, reflector=case["reflection_xy"])
    assert_returns(found, case)


def test_radar_speeds_turn_with_the_fabric():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    tensor = observables.permittivity(RADAR["fabrics"]["tilted"]["a2"], 3.12, 0.035)
    turned = observables.radar_speeds(turn @ tensor @ turn.T, 7 * turn[:, 2])
    assert turned == pytest.approx(observables.radar_speeds(tensor), rel=1e-12)


@pytest.mark.verification("Wave speeds of six fabrics, in m/s", "specfab")
@pytest.mark.parametrize("average", ["voigt", "reuss", "hill"])
def test_sound(average, record_property):
    down, around = np.radians(SOUND["inputs"]["directions_colatitude_azimuth_deg"]).T
    normals = np.transpose(
        [np.sin(down) * np.cos(around), np.sin(down) * np.sin(around), np.cos(down)]
    )
    errors = []
    for fabric in SOUND["fabrics"].values():
        for crystal, key in (("bennett", "bennett1968"), ("gammon", "gammon1983")):
            found = observables.stiffness(
                fabric["a2"], fourth_order(fabric["a4"]), crystal, average
            )
            expected = fabric[key][average]
            assert found == pytest.approx(fourth_order(expected["stiffness_gpa"]), abs=1e-8)
            errors.append(abs(observables.sound_speeds(found, normals) - expected["speeds"]).max())
    record_property("error", f"{max(errors):.1g}")
    assert max(errors) < 1e-5


@pytest.mark.parametrize("name", SOUND["fabrics"])
def test_the_columns_of_a_table(name):
    radar, sound = RADAR["fabrics"][name], SOUND["fabrics"][name]
    table = dict(zip(A2_COLUMNS, moments.pack(np.array([sound["a2"]])).T, strict=True))
    found = derived_columns(table, moments.pack(fourth_order(sound["a4"])[None, :, :, 2, 2]))
    assert found["sonic_vp"] == pytest.approx(
        sound["bennett1968"]["voigt"]["speeds"][0][0], abs=1e-5
    )
    assert found["horizontal_anisotropy"] == pytest.approx(radar["delta_lambda"], abs=1e-9)
    azimuth = np.nan if radar["azimuth_deg"] is None else radar["azimuth_deg"]
    assert found["horizontal_azimuth"] == pytest.approx(azimuth, abs=1e-5, nan_ok=True)


ISOTROPIC = np.eye(3) / 3, moments.a4_of(moments.ISOTROPIC)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: observables.permittivity([0.2, 0.3, 0.5]), "has shape"),
        (lambda: observables.permittivity(np.eye(3)), "sum to 1"),
        (lambda: observables.permittivity(ISOTROPIC[0], 0.034, 3.15), "is near 3.15"),
        (lambda: observables.stiffness(np.diag([0.1, 0.1, 0.8]), ISOTROPIC[1]), "does not belong"),
        (lambda: observables.stiffness(*ISOTROPIC, average="Voight"), "expected"),
        (lambda: observables.radar_speeds(3 * np.eye(3), [0, 0, 0]), "no length"),
        (
            lambda: observables.sound_speeds(observables.stiffness(*ISOTROPIC), density=0.917),
            "kg/m",
        ),
    ],
)
def test_a_slip_in_an_argument_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
