import io
import os
import subprocess
import sys
import tracemalloc

import matplotlib
import numpy as np
import pytest
from matplotlib.text import Text

from caffe_fem.parameters.output import Measurements, Output
from caffe_fem.results import fields as stored
from caffe_fem.results.fields import StoredFields
from caffe_fem.results.figures import fabric, flow, raster, style
from caffe_fem.results.figures.scales import scale_for
from caffe_fem.results.figures.sections import isochrones_figure
from caffe_fem.results.flow import draw_flow, draw_isochrone_comparison
from caffe_fem.results.folder import OutputFolder
from caffe_fem.sphere import moments
from caffe_fem.sphere.mesh import sphere_mesh
from tests.results import synthetic
from tests.results.synthetic import CELL_TYPES

pytestmark = pytest.mark.slow


def texts(figure):
    return "\n".join(text.get_text() for text in figure.findobj(Text))


@pytest.fixture
def draw(monkeypatch):
    """Draw a run, and give the text of each figure."""

    def run(path, **options):
        drawn = {}

        def save(figure, folder, name):
            style.save(figure, folder, name)
            drawn[name] = texts(figure)

        monkeypatch.setattr(flow, "save", save)
        with OutputFolder(path) as folder:
            draw_flow(folder, Output(**options))
        assert {file.stem for file in path.glob("*.png")} == drawn.keys()
        return drawn

    return run


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_pictures_hold_the_exact_fields(tmp_path, cell_type):
    fields = StoredFields(synthetic.write(tmp_path, synthetic.snapshot(cell_type)))
    for axis, across in [(0, None)] if fields.dimension == 2 else [(0, 2000.0), (1, 777.0)]:
        cut = raster.cut(fields, ("speed", "age", "eigenvalue"), axis, across, (41, 150))
        along, z = np.meshgrid(cut.along, cut.z)
        x, y = [along, 0 * along + (across or 0)][:: 1 - 2 * axis]
        share = (synthetic.surface(x, y) - z) / (synthetic.surface(x, y) - synthetic.bed(x, y))
        ice = np.abs(share - 0.5) < 0.5 + 1e-9
        assert (np.isfinite(cut.values["age"]) == ice).all()
        exact = synthetic.pointwise(x, y, share)
        assert cut.values["age"][ice] == pytest.approx(exact["age"][ice], abs=0.01)
        largest = np.linalg.eigvalsh(moments.unpack(exact["a2"]))[..., -1]
        assert cut.values["eigenvalue"][ice] == pytest.approx(largest[ice], abs=1e-3)
        speed = np.linalg.norm(synthetic.velocity(x, y, z), axis=-1)
        assert cut.values["speed"][ice] == pytest.approx(speed[ice], rel=1e-4)
    plan = raster.surface_plan(fields, 20)
    x, y = np.meshgrid(*plan.grids, indexing="ij") if fields.dimension == 3 else (*plan.grids, 0)
    assert plan.values["z"] == pytest.approx(synthetic.surface(x, y))
    assert raster.depth_means(fields, ("deformability",), 20).values["deformability"] == (
        pytest.approx(1)
    )


def test_sampling_needs_no_more_memory_for_a_larger_mesh(tmp_path, monkeypatch):
    monkeypatch.setattr(stored, "_CELLS_AT_ONCE", 200)
    peaks = []
    for cells in (20, 200):
        whole = synthetic.snapshot(cells=(cells, 1, 20))
        fields = StoredFields(synthetic.write(tmp_path / str(cells), whole))
        tracemalloc.start()
        raster.cut(fields, ("speed", "eigenvalue"), pixels=(50, 50))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


def test_an_unconverged_2d_run_is_marked_on_every_figure(tmp_path, draw, caplog):
    whole = synthetic.snapshot(converged=False, heat=True, refinement=2, mirrored=True)
    whole.pointwise["distribution"] = np.ones((20, 4, sphere_mesh(2, True).size), np.float32)
    synthetic.write(tmp_path, whole, convergence={"iteration": [1, 2], "change": [1.0, np.nan]})
    samples = {f"eigenvalue_{n}": np.array([1 / 3 + 0.1 * (2 - n)]) for n in (1, 2, 3)}
    style = dict(matplotlib.rcParams.copy())
    drawn = draw(
        tmp_path,
        measured=Measurements("depth", np.zeros(1), samples),
        cores=[(0.0,), (-5.0,)],
        reference=[(r"_Smith $\oops{$ 100% <b>", 2.5)],
    )
    assert drawn.keys() == {"sections", "surface", "core-1", "convergence"}
    assert all("NOT CONVERGED" in text for text in drawn.values())
    assert "temperature" in drawn["sections"] and "isochrones in kyr" in drawn["sections"]
    assert f"misfit {0.1 * (2 / 3) ** 0.5:.3f}" in drawn["core-1"]
    assert r"_Smith \$\oops{\$ 100% <b>" in drawn["surface"]
    assert "Core 2 is not drawn" in caplog.text
    assert matplotlib.rcParams["font.size"] == style["font.size"]


def test_a_3d_run_in_time_with_a_hole_in_the_middle(tmp_path, draw):
    whole = synthetic.snapshot("hexahedron", time=250.0)
    whole = whole.select(whole.cell_ids // 4 != 7)
    convergence = {"iteration": [1, 2], "time": [100.0, 250.0], "change": [0.1, 0.01]}
    drawn = draw(synthetic.write(tmp_path, whole, convergence=convergence))
    assert drawn.keys() == {"sections", "surface", "maps", "core", "convergence"}
    assert all("t = 250 years" in text and "NOT" not in text for text in drawn.values())
    assert "time (yr)" in drawn["convergence"] and "along y" in drawn["sections"]


def test_isotropic_ice_at_rest_that_has_no_age(tmp_path, draw):
    whole = synthetic.snapshot()
    whole.nodal["velocity"][:] = whole.pointwise["log_enhancement"][:] = 0
    whole.pointwise["a2"][:] = moments.pack(np.eye(3) / 3)
    whole.pointwise["age"][:] = np.inf
    drawn = draw(synthetic.write(tmp_path, whole, convergence={"iteration": [1], "change": [0.0]}))
    assert "enhancement" not in drawn["sections"] and "isochrones" not in drawn["sections"]
    assert "age (" not in drawn["core"]


def test_two_runs_isochrones_are_compared(tmp_path):
    runs = {
        name: synthetic.write(tmp_path / name, synthetic.snapshot(converged=name == "with"))
        for name in ("with", "without")
    }
    assert "NOT CONVERGED. without" in texts(isochrones_figure(runs))
    with OutputFolder(tmp_path) as folder:
        draw_isochrone_comparison(folder, runs)
    assert (tmp_path / "isochrones.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("values", [[1, 1], [0, 10], [0.9, 3], [1, 400]])
def test_the_enhancement_scale_is_centred_on_one(values):
    norm = scale_for("enhancement", np.array(values, dtype=float)).norm
    assert norm(1.0) == pytest.approx(0.5) and norm.vmax >= values[1]


def test_without_a_home_matplotlib_is_given_our_cache(tmp_path):
    script = "import os, caffe_fem.results.figures; print(os.environ['MPLCONFIGDIR'])"
    homeless = {"HOME": f"{tmp_path}/none", "MPLCONFIGDIR": "", "CAFFE_FEM_CACHE": str(tmp_path)}
    said = subprocess.check_output([sys.executable, "-c", script], env=os.environ | homeless)
    assert said.decode().startswith(str(tmp_path))


def test_pole_figures_keep_areas_and_put_x_right_and_y_up():
    sphere = sphere_mesh(4)
    axis = np.array([0.6, 0.3, 0.55**0.5])
    figure, axes = style.new_figure(size=(2, 2))
    fabric.pole_figure(axes, np.where(np.abs(sphere.directions @ axis) > 0.9, 32, 0), sphere)
    figure.savefig(io.BytesIO(), format="raw")
    rows, columns = np.nonzero(np.asarray(figure.canvas.buffer_rgba())[::-1, :, 0] < 200)
    points = axes.transData.inverted().transform(np.column_stack([columns, rows]) + 0.5)
    points = points[np.hypot(*points.T) < 0.97]
    radius = np.diff(axes.transData.transform([(0, 0), (1, 0)]), axis=0)[0, 0]
    assert len(points) / (np.pi * radius**2) == pytest.approx(0.1, rel=0.2)
    assert points.mean(axis=0) == pytest.approx(axis[:2] / (1 + axis[2]) ** 0.5, abs=0.03)
