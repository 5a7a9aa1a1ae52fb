"""Melt, Lliboutry's profile, firn and the tensor laws in a column."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad

from caffe_fem import FabricModel, Ice, InputError
from caffe_fem.cores.column import solve_column
from caffe_fem.parameters.problems import ColumnProblem
from caffe_fem.physics import firn, tensor_laws
from caffe_fem.sphere import exact, moments

DOME = ColumnProblem(
    thickness=3000,
    slope=0,
    accumulation=0.1,
    spreading=0.5,
    fabric=FabricModel(model="exact", iota=1.0),
)


@pytest.mark.parametrize("melt", [0, 0.004])
def test_lliboutrys_profile_gives_its_ages_and_its_fabric(melt):
    def sinking(depth):
        share = depth / 3000
        return melt + (0.1 - melt) * (1 - 7 / 6 * share + share**7 / 6)

    column = solve_column(replace(DOME, profile="lliboutry", lliboutry_exponent=5, basal_melt=melt))
    assert column.vz == pytest.approx(-sinking(column.depth), abs=1e-14)
    for row in (100, 400, 700, 790):
        age = quad(lambda depth: 1 / sinking(depth), 0, column.depth[row])[0]
        assert column.age[row] == pytest.approx(age, rel=1e-7)
        strain = np.log(0.1 / sinking(column.depth[row]))
        expected = moments.a2_of(exact.moments_of_log_covariance(strain * np.diag([-1, -1, 2])))
        assert column.a2[row] == pytest.approx(expected, abs=3e-4)
    assert np.isfinite(column.age[-1]) == bool(melt)


@pytest.mark.slow
def test_firn_only_moves_the_depths():
    ice = Ice(temperature=lambda at: -50 + at["depth"] / 100)
    plain = solve_column(replace(DOME, thickness=2970))
    real = solve_column(replace(DOME, firn_air=30, ice=ice))
    assert real.a2 == pytest.approx(plain.a2) and real.age == pytest.approx(plain.age)
    assert real.depth[[0, -1]] == pytest.approx([0, 3000])
    assert real.depth[200:] - plain.depth[200:] == pytest.approx(30)
    assert real.temperature == pytest.approx(-50 + real.depth / 100)
    assert firn.ice_equivalent(real.depth, 30) == pytest.approx(plain.depth)


@pytest.mark.parametrize("slope", [0, 1e-3])
@pytest.mark.parametrize("law", ["caffe-tensor", "orthotropic"])
def test_the_shear_of_a_tensor_law_bears_the_columns_stress(law, slope):
    ice = Ice(flow_law=law, rate_factor=5.0)
    fabric = FabricModel(model="prescribed", a2=(0.2, 0, 0.15, 0, 0.1, 0, 0.15, 0, 0.7))
    column = solve_column(replace(DOME, slope=slope, spreading=1.5, ice=ice, fabric=fabric))
    rate = -column.vertical_strain_rate[:, None, None] * np.diag([1.5, -0.5, -1])
    rate[:, 0, 2] = rate[:, 2, 0] = column.shear_rate / 2
    values, modes = tensor_laws.fluidity_spectrum(ice, column.a2, moments.a4_of(column.moments))
    stress = tensor_laws.tensor_stress(rate, 5.0, tensor_laws.from_spectrum(1 / values, modes), 3)
    assert stress[:, 0, 2] == pytest.approx(slope * ice.weight * column.depth, abs=1e-10)
    power = (stress * rate).sum(axis=(1, 2))
    assert power == pytest.approx(2 * 5.0 * column.enhancement * column.stress**4, rel=1e-6)
    assert not column.several_roots


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("column.basal_melt=0.1", "less than column.accumulation"),
        ("column.firn_air=300", "the air alone"),
        ("output.firn_air=20", "takes column.firn_air"),
    ],
)
def test_what_no_column_can_have_is_refused(load, override, message):
    with pytest.raises(InputError, match=message):
        load("column", override)
