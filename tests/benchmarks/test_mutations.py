import pytest

from benchmarks import mutations
from tests.conftest import ROOT


@pytest.mark.parametrize("mutation", mutations.load(), ids=lambda mutation: mutation.name)
def test_each_mutation_still_finds_its_code_and_its_tests(mutation):
    assert (ROOT / "caffe_fem" / mutation.file).read_text().count(mutation.text) == 1
    assert (ROOT / "tests" / mutation.test.split()[0]).is_file()
