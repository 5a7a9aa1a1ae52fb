import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest

from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.paraview import TimeSeries
from caffe_fem.results.tables import read_csv
from tests.results import synthetic
from tests.results.synthetic import CELL_TYPES, drill

KINDS = {"Float64": "<f8", "Float32": "<f4", "Int64": "<i8", "UInt8": "u1"}
# For VTK's cells: the corners that each further node lies between.
BETWEEN = {
    22: "01 12 20",
    28: "01 12 23 30 0123",
    24: "01 12 20 03 13 23",
    29: "01 12 23 30 45 56 67 74 04 15 26 37 0347 1256 0145 2367 0123 4567 01234567",
}


def pieces_of(index):
    root = ElementTree.parse(index)
    declared = {entry.get("Name") for entry in root.iter("PDataArray")}
    for piece in root.iter("Piece"):
        text, data = (index.parent / piece.get("Source")).read_bytes().split(b'"raw">\n_', 1)
        arrays = {}
        for entry in ElementTree.fromstring(text + b'""/></VTKFile>').iter("DataArray"):
            start = int(entry.get("offset")) + 8
            size = int.from_bytes(data[start - 8 : start], "little")
            values = np.frombuffer(data[start : start + size], KINDS[entry.get("type")])
            arrays[entry.get("Name")] = values.reshape(-1, int(entry.get("NumberOfComponents")))
        assert declared <= arrays.keys()
        yield arrays


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_the_surface_table_has_each_node_once_and_both_ends_of_a_seam(tmp_path, cell_type):
    whole = synthetic.snapshot(cell_type, periodic=["x", "y"])
    whole.coordinates[:] += np.random.default_rng(0).normal(0, 1e-12, whole.coordinates.shape)
    table = read_csv(synthetic.write(tmp_path, whole) / "surface.csv")
    y = np.linspace(0, synthetic.WIDTH, 7) if whole.dimension == 3 else [0.0]
    x, y = (a.ravel() for a in np.meshgrid(np.linspace(0, synthetic.LENGTH, 11), y, indexing="ij"))
    z = synthetic.surface(x, y)
    names = ["x", "y", "z", "vx", "vy", "vz"]
    expected = dict(zip(names, [x, y, z, *synthetic.velocity(x, y, z).T], strict=True))
    assert list(table) == [name for name in names if whole.dimension == 3 or "y" not in name]
    for name, values in table.items():
        assert values == pytest.approx(expected[name], abs=1e-8)


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_paraview_gets_quadratic_cells_and_named_fields(tmp_path, cell_type):
    whole = synthetic.snapshot(cell_type, periodic=["x"])
    (piece,) = pieces_of(synthetic.write(tmp_path, whole) / "fields.pvtu")
    x, y, z = piece["Points"].T
    assert len(x) == 11 * 9 * (7 if whole.dimension == 3 else 1)
    share = (synthetic.surface(x, y) - z) / (synthetic.surface(x, y) - synthetic.bed(x, y))
    cells = np.column_stack([x, y, 1e4 * (1 - share)])[piece["connectivity"].ravel()]
    cells = cells.reshape(len(whole.cell_ids), -1, 3)
    between = BETWEEN[piece["types"][0, 0]].split()
    for node, corners in enumerate(between, start=cells.shape[1] - len(between)):
        middle = cells[:, list(map(int, corners))].mean(axis=1)
        assert cells[:, node] == pytest.approx(middle, abs=1e-6)
    if whole.dimension == 3:
        edges = cells[:, [1, 2, 3] if cell_type == "tetrahedron" else [1, 3, 4]] - cells[:, :1]
        assert np.linalg.det(edges).min() > 0, "VTK takes a left-handed cell's volume as negative"
    exact = synthetic.pointwise(x, y, share)
    assert piece["velocity"] == pytest.approx(synthetic.velocity(x, y, z), abs=1e-6)
    assert piece["a2"][:, 5] == pytest.approx(exact["a2"][:, 4], abs=1e-6), "VTK puts xz last"
    assert piece["eigenvalues"].sum(axis=1) == pytest.approx(1, abs=1e-6)
    assert np.log(piece["enhancement"][:, 0]) == pytest.approx(exact["log_enhancement"], abs=1e-6)
    assert piece["age"][:, 0] == pytest.approx(exact["age"], abs=0.01)


def test_a_series_survives_resuming(tmp_path):
    def run(resume_time, times):
        with OutputFolder(tmp_path) as folder:
            series = TimeSeries(folder, None, resume_time)
            for time in times:
                frame = synthetic.snapshot(time=time)
                frame.nodal["pressure"][:] = time
                series.append(frame)
        listed = list(ElementTree.parse(tmp_path / "series.pvd").iter("DataSet"))
        assert len(list((tmp_path / "series").iterdir())) == 2 * len(listed)
        for frame in listed:
            (piece,) = pieces_of(tmp_path / frame.get("file"))
            assert piece["pressure"] == pytest.approx(float(frame.get("timestep")))
        return [float(frame.get("timestep")) for frame in listed]

    assert run(None, [0, 1e-5, 2, 3, 4]) == [0, 1e-5, 2, 3, 4]
    assert run(2.5, []) == [0, 1e-5, 2]
    assert run(2, [2, 3.5]) == [0, 1e-5, 2, 3.5]
    assert run(3.5, [3.5, 3.5]) == [0, 1e-5, 2, 3.5]
    assert run(None, [-3e4, -2e4, -1e4, -1e4, 0, 0]) == [-3e4, -2e4, -1e4, 0]  # before the present
    assert run(-2e4, []) == [-3e4, -2e4]
    assert run(-2e4, [-2e4, -1e-5]) == [-3e4, -2e4, -1e-5]


@pytest.mark.ranks(3)
def test_results_do_not_depend_on_the_rank_count(shared_path):
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    for cell_type in CELL_TYPES:
        whole = synthetic.snapshot(cell_type, periodic=["x"])
        random = np.random.default_rng(1)
        whole.pointwise["stress"][:] = random.random(whole.pointwise["stress"].shape)
        whole.coordinates[:] += random.normal(0, 1e-12, whole.coordinates.shape)
        alone = synthetic.write(shared_path / f"{cell_type}-{comm.rank}", whole)
        shared = synthetic.write(shared_path / cell_type, whole, comm)
        assert (shared / "surface.csv").read_text() == (alone / "surface.csv").read_text()
        cells = sum(len(piece["types"]) for piece in pieces_of(shared / "fields.pvtu"))
        assert cells == len(whole.cell_ids)
        for place in [(0, 0), (4000, 2000), (4321, 1234)]:
            at = place[: whole.dimension - 1]
            expected = drill(alone, at)
            for name, values in drill(shared, at).items():
                assert values == pytest.approx(expected[name], rel=1e-11, abs=1e-11, nan_ok=True)


def test_writing_and_drilling_import_nothing_heavy():
    script = "import sys, caffe_fem.results.flow, caffe_fem.results.core; print(*sys.modules)"
    imported = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "numpy" in imported
    assert not {"matplotlib", "scipy", "numba", "mpi4py", "dolfinx", "basix"} & set(imported)
