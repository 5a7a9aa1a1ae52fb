import sys

import numpy as np
import pytest

from benchmarks import __main__ as benchmark
from benchmarks import elmer
from benchmarks.harness import Failed, Row, Skipped, measure, run_once


def python(code):
    return [sys.executable, "-c", code]


def test_the_peak_memory_is_that_of_the_command():
    assert 300e6 < run_once(python("data = b'x' * 300_000_000")).peak_bytes < 350e6
    assert run_once(python("pass")).peak_bytes < 30e6  # which is far less than this process has


def test_a_failing_command_is_never_timed():
    with pytest.raises(Failed, match=r"exited 1:\nno luck"):
        measure(python("raise SystemExit('no luck')"))


def test_rows_are_kept_and_a_missing_peer_is_named(monkeypatch, capsys):
    def half_done(folder):
        yield Row("a | b", "1 s", target="fast", met=False)
        raise Skipped("Elmer/Ice: install it")

    monkeypatch.setattr("benchmarks.peers.divide", half_done)
    assert benchmark.main(["divide"]) == 0
    printed = capsys.readouterr().out
    assert r"| a \| b | 1 s |  |  | fast | **no** |" in printed
    assert "Skipped in `divide`: Elmer/Ice: install it." in printed


def test_elmer_is_looked_for_where_the_user_says(monkeypatch, tmp_path):
    monkeypatch.setenv("ELMER_HOME", str(tmp_path))
    with pytest.raises(Skipped, match="ELMER_HOME"):
        elmer.find_solver()
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "ElmerSolver").touch(mode=0o755)
    assert elmer.find_solver() == tmp_path.resolve() / "bin" / "ElmerSolver"


@pytest.mark.parametrize("cells", [(3, 2), (2, 3, 4)])
def test_elmers_boundaries_lie_on_their_sides_and_their_cells(cells, tmp_path):
    elmer.write_mesh(tmp_path, cells, lambda *unit: unit)
    nodes = np.loadtxt(tmp_path / "mesh.nodes")[:, 2:]
    elements = np.loadtxt(tmp_path / "mesh.elements", dtype=int)[:, 3:]
    facets = np.loadtxt(tmp_path / "mesh.boundary", dtype=int)
    assert len(facets) == sum(2 * np.prod(cells) // count for count in cells)
    for _, boundary, parent, _, _, *corners in facets:
        axis, side = divmod(boundary - 1, 2)
        assert np.all(nodes[np.array(corners) - 1, axis] == side)
        assert set(corners) < set(elements[parent - 1])
