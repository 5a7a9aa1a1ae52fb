import json

import numpy as np
import pytest

from caffe_fem import FabricModel, Ice, advance_parcels, physics
from caffe_fem.physics import tensor_laws
from caffe_fem.sphere import exact, moments
from tests.conftest import ROOT

REFERENCE = json.loads((ROOT / "tests" / "reference" / "tensor-laws.json").read_text())
VOIGT = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])
LAWS = {"caffe-tensor": "tensor_caffe", "orthotropic": "rathmann_lilien"}


def viscosity(law, a2, a4, exponent=3):
    values, modes = tensor_laws.fluidity_spectrum(Ice(flow_law=law, exponent=exponent), a2, a4)
    return tensor_laws.from_spectrum(1 / values, modes)


@pytest.mark.parametrize("exponent", [3, 4])
@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("name", REFERENCE["fabrics"])
def test_the_reference_strain_rates_give_back_their_stresses(name, law, exponent):
    fabric = REFERENCE["fabrics"][name]
    a2, a4 = np.array(fabric["a2"]), np.array(fabric["a4"])[VOIGT[:, :, None, None], VOIGT]
    matrix = viscosity(law, a2, a4, exponent)
    for load, rate in fabric[f"n={exponent}"]["strain_rates"][LAWS[law]].items():
        stress = tensor_laws.tensor_stress(np.array(rate)[VOIGT], 1.0, matrix, exponent)
        assert stress == pytest.approx(
            np.array(REFERENCE["inputs"]["stresses"][load])[VOIGT], abs=1e-7
        )


def test_round_off_does_not_choose_the_axes_of_a_girdle():
    noise = np.random.default_rng(0).normal(0, 1e-8, (20, 3, 3))
    fabrics = exact.moments_of_a2(np.diag([0.04, 0.48, 0.48]) + noise + noise.swapaxes(1, 2))
    matrices = viscosity("orthotropic", moments.a2_of(fabrics), moments.a4_of(fabrics))
    assert np.ptp(matrices, axis=0).max() < 1e-3


@pytest.mark.parametrize("law", LAWS)
def test_any_fabric_gives_a_convex_law(law):
    rng = np.random.default_rng(1)
    axes = rng.normal(size=(300, 2, 3))
    grains = moments.of_axes(axes / np.linalg.norm(axes, axis=-1, keepdims=True))
    share = rng.uniform(size=(300, 1)) ** 4
    fabrics = share * grains[:, 0] + (1 - share) * grains[:, 1]
    assert (
        np.linalg.eigvalsh(viscosity(law, moments.a2_of(fabrics), moments.a4_of(fabrics))).min()
        > 0.3
    )


@pytest.mark.parametrize(
    ("law", "expected"), [("caffe-tensor", (7.18, 0.116)), ("orthotropic", (2.17, 0.35))]
)
def test_a_parcel_reports_the_laws_enhancement(law, expected):
    gradients = np.array([np.eye(3, k=2), np.diag([0.5, 0.5, -1])])[:, None]
    fabric = FabricModel(model="prescribed", a2=(0.05, 0.05, 0.9))
    history = advance_parcels([0, 1], gradients, fabric=fabric, ice=Ice(flow_law=law))
    assert history.enhancement[:, -1] == pytest.approx(expected, rel=0.01)
    assert history.deformability[:, -1] == pytest.approx(
        physics.deformability(history.strain_rate, history.a2, history.a4)[:, -1]
    )
