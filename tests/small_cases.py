"""Fixtures that write and load the smallest valid cases."""

import pytest

from caffe_fem import load_case

CASES = {
    "flow": """kind = "flow"
[geometry]
x = [0, 2000]
bed = 0
surface = 1000
cells = [4, 4]
""",
    "column": """kind = "column"
[column]
thickness = 2000
slope = 0.001
accumulation = 0.1
""",
    "parcel": """kind = "parcel"
[[stage]]
velocity_gradient = [[0, 0, 1e-4], [0, 0, 0], [0, 0, 0]]
duration = 1000
""",
}


@pytest.fixture
def write(tmp_path):
    def write(content, name="table.txt"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture(scope="session")
def texts():
    """The smallest valid case of each kind."""
    return CASES


@pytest.fixture
def load(write):
    def load(kind, *overrides, more=""):
        return load_case(write(CASES[kind] + more, "site.toml"), overrides)

    return load
