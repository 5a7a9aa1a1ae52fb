"""Coupled cases of `benchmarks/cases` against their expected values."""

import pytest

pytest.importorskip("dolfinx")

import caffe_fem
from benchmarks import references

pytestmark = pytest.mark.slow

CASES = [
    "flow-2d/divide",
    "flow-2d/divide-migration",
    "flow-2d/ismip-b010",
    "flow-2d/slab-isotropic",
    "flow-2d/slab-local-law",
    "flow-2d/slab-melting",
    "flow-2d/slab-single-maximum",
    "flow-2d/spreading-recrystallising",
    "sites/age-frozen",
    "sites/basal-melt",
    "sites/heat-properties",
    "sites/inflow-column",
    "sites/outflow-sliding",
    "sites/outflow-warm",
    "site-data/snowfall-history",
    "cores/column-converging",
    "cores/laboratory-compression",
    "cores/laboratory-shear",
    "cores/radar-and-sonic",
    "cores/slab-orthotropic",
    "cores/spreading-caffe-tensor",
    "experiments/spreading-3d",
    "experiments/spreading-axisymmetric",
    "experiments/spreading-in-time",
]


def assert_expected(name, folder):
    group, case = name.split("/")
    reference = references.load(group)[case]
    caffe_fem.run(reference.path, folder, figures=False)
    deviations = reference.deviations(folder)
    assert max(one.share for one in deviations) <= 1, references.describe_worst(deviations)


@pytest.mark.parametrize("name", CASES)
def test_a_case_gives_its_expected_values(name, tmp_path):
    assert_expected(name, tmp_path)


@pytest.mark.ranks(2)
def test_the_divide_does_so_on_two_ranks(shared_path):
    assert_expected("flow-2d/divide", shared_path)
