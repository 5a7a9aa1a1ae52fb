from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip("dolfinx")

from caffe_fem.parameters.boundaries import Slip
from caffe_fem.stokes.boundaries.profiles import SLIDING_SPEEDS, Columns, _integral
from tests.stokes.setups import Flow, bumpy

CASES = {
    "tube": replace(bumpy((4, 3)), periodic=(), width=lambda at: 1 + at["x"] / 2000),
    "3-D": bumpy((3, 3, 2)),
}


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("case", CASES)
def test_the_unassembled_product_is_that_of_the_matrix_and_has_the_lines_diagonal(case):
    bed = {"bed": Slip(friction=0.02, exponent=3.0)}
    flow = Flow(CASES[case], bed, linear="iterative", petsc={"velocity_pc_type": "mg"}).solve(1e-2)
    matrices = flow.stokes._linear.matrices
    step, free = matrices.tangent.mat.createVecs()
    step.array[:] = np.random.default_rng(0).normal(size=len(step.array))
    matrices.tangent.mat.mult(step, free)  # which has no fixed components
    found, expected = free.duplicate(), free.duplicate()
    matrices.tangent.mat.mult(free, found)
    matrices.viscous.mat.mult(free, expected)
    assert (found - expected).norm() < 1e-12 * expected.norm()
    whole, lines = (each.mat.getDiagonal() for each in (matrices.viscous, matrices.lines))
    assert (lines - whole).norm() < 1e-12 * whole.norm()


@pytest.mark.parametrize("power", [1.0, 1 / 3, 0.02])
def test_an_outflows_stress_carries_its_speed_over_any_bed(power):
    random, count = np.random.default_rng(1), 200
    speed = 10 ** random.uniform(-4, 4, count)
    columns = Columns(
        thickness=random.uniform(50, 4000, count),
        log_softness=random.uniform(-1, 6, (count, 1)) + np.linspace(2, 0, 129),
        exponent=3.0,
        log_drag=random.uniform(-9, 2, (count, 1)) + power * np.log(SLIDING_SPEEDS),
        thinning=0.0,
    )
    _, stress = columns.carrying(speed)
    carried = _integral(columns._speeds(np.log(stress), np.zeros((count, 129))))[:, -1]
    assert carried == pytest.approx(speed, rel=1e-4)
