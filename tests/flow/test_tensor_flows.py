"""Flows under the tensor laws. `test_verification.py` holds their exact solutions."""

from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("dolfinx")

import caffe_fem
from tests.flow.cases import DIVIDE, SLAB, WORLD, run

pytestmark = pytest.mark.slow
TILTED = {"model": "prescribed", "a2": [0.15, 0.2, 0.65, 0.05, 0.15, 0.1]}


@pytest.mark.ranks(2)
def test_the_ranks_do_not_choose_the_axes_of_an_orthotropic_dome(shared_path):
    changes = {"ice.flow_law": "orthotropic", "geometry.width": "x", "geometry.cells": [6, 4]}
    shared = run(DIVIDE, shared_path / "all", changes)
    assert shared.converged and shared.summary["stress_smoothing"] == 0
    own = shared_path / f"rank-{WORLD.rank}"
    from mpi4py import MPI

    alone = run(DIVIDE, own, changes, comm=MPI.COMM_SELF)
    first, second = (caffe_fem.core(each.folder, 300) for each in (shared, alone))
    for name in ("vz", "a_zz", "enhancement"):
        assert first[name] == pytest.approx(second[name], rel=1e-3, abs=1e-7)


def test_a_tilted_fabric_turns_a_slab_in_three_dimensions(tmp_path):
    from caffe_fem.physics import tensor_laws
    from caffe_fem.sphere import exact, moments

    box = {"geometry.y": [0, 2000], "geometry.cells": [3, 3, 4], "geometry.periodic": ["x", "y"]}
    result = run(SLAB, tmp_path / "run", box | {"fabric": TILTED, "ice.flow_law": "caffe-tensor"})
    core = caffe_fem.core(result.folder, (500, 500))
    fabric = exact.moments_of_a2(moments.unpack(np.array(TILTED["a2"])))
    ice = caffe_fem.Ice(flow_law="caffe-tensor")
    values, modes = tensor_laws.fluidity_spectrum(ice, moments.a2_of(fabric), moments.a4_of(fabric))
    # Only the shears yz and xz can act, and only the second has a stress.
    fluidity = np.linalg.inv(tensor_laws.from_spectrum(1 / values, modes)[2:4, 2:4])[:, 1]
    glen = 10 / 2 * (ice.weight * np.sin(np.radians(0.5))) ** 3 * 1000**4
    assert [core["vy"][0], core["vx"][0]] == pytest.approx(glen * fluidity[1] * fluidity, rel=0.005)


def test_a_run_in_time_with_heat_resumes_and_gets_its_columns(tmp_path):
    changes = {
        "ice.flow_law": "caffe-tensor",
        "geometry.cells": [4, 4],
        "heat.surface_temperature": -35,
        "time": {"end": 2000, "step": 500, "output_every": 1000},
        "solver.tolerance": 1e-5,
        "output.firn_air": 20,
    }
    whole = caffe_fem.core(run(DIVIDE, tmp_path / "whole", changes).folder, 3000)
    run(DIVIDE, tmp_path / "halves", changes | {"time.end": 1000})
    halves = caffe_fem.core(run(DIVIDE, tmp_path / "halves", changes, resume=True).folder, 3000)
    for name in ("vx", "temperature", "a_xz", "enhancement", "sonic_vp", "radar_delay"):
        assert halves[name] == pytest.approx(whole[name], rel=1e-3, abs=1e-5)
    assert whole["depth"][-1] == pytest.approx(whole["ice_equivalent_depth"][-1] + 20)


def test_a_divide_needs_no_smoothing_and_few_steps(tmp_path):
    """Whole Picard steps need 23."""
    case = Path(__file__).parents[2] / "benchmarks/cases/cores/divide-tensor.toml"
    result = caffe_fem.run(case, tmp_path, overrides={"geometry.cells": [48, 20]}, figures=False)
    assert result.converged and result.summary["stress_smoothing"] == 0
    assert result.summary["iterations"] <= 19


def test_the_demo_sets_the_laws_side_by_side(tmp_path):
    small = {"geometry.cells": [5, 4], "fabric.refinement": 2, "output.errors": False}
    assert caffe_fem.demo("laws", tmp_path, overrides=small).converged
    assert {"laws.png", "isochrones.png"} <= {path.name for path in tmp_path.iterdir()}
    folders = (
        tmp_path,
        *(tmp_path / name for name in ("caffe-tensor", "orthotropic", "isotropic")),
    )
    caffe, tensor, orthotropic, glen = (
        caffe_fem.core(f, 8000)["enhancement"][160] for f in folders
    )
    assert caffe > orthotropic > glen == 1 > tensor  # as docs/tensor-laws.md explains
