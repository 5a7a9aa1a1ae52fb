import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

pytest.importorskip("dolfinx")
pytest.importorskip("gmsh")

import gmsh
from mpi4py import MPI

from caffe_fem import load_case
from caffe_fem.errors import InputError
from caffe_fem.geometry.build import build_domain
from caffe_fem.inputs.elevation import elevation_field
from caffe_fem.meshing import outline
from caffe_fem.meshing.reference import reference_cell
from caffe_fem.meshing.size import cell_count, signed_area
from caffe_fem.parameters.geometry import Extrusion

WORLD = MPI.COMM_WORLD
QUAD = reference_cell("quadrilateral")
ELL = np.array([[0, 0], [400, 0], [400, 100], [100, 100], [100, 300], [0, 300.0]])


def shape(polygon, size, **changes):
    keys = {"bed": 0.0, "surface": 50.0, "cells": (2,)}
    return Extrusion(outline=np.array(polygon, dtype=float), cell_size=size, **(keys | changes))


def star(radii):
    turn = np.linspace(0, 2 * np.pi, len(radii), endpoint=False)
    return np.stack([radii * np.cos(turn), radii * np.sin(turn)], axis=-1)


@pytest.fixture(scope="module")
def fill():
    """Mesh in this process, which is quicker for many outlines."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)

    def run(polygon, size):
        _, nodes, _ = outline._fill(gmsh, [polygon], size)
        assert not QUAD.tangled(nodes).any()
        return len(nodes), QUAD.integrals(nodes).sum()

    yield run
    gmsh.finalize()


@pytest.mark.ranks(1, 3)
@pytest.mark.slow
def test_corners_are_kept_and_any_number_of_ranks_gets_the_same_mesh():
    repeats = ELL[[0, 1, 1, 2, 3, 4, 5, 0]]
    repeats[-1] += (1e-7, 2e-7)
    geometry = shape(repeats[::-1] + 1e6, 35.0)
    domain = build_domain(geometry, WORLD)
    volume = WORLD.allreduce(domain.cell.integrals(domain.nodes[: domain.owned_cells]).sum())
    assert volume == pytest.approx(50 * 60_000)
    assert WORLD.allreduce(domain.owned_cells) == pytest.approx(cell_count(geometry), rel=0.4)
    assert domain.tags == {"bed": 1, "surface": 2, "sides": 7}
    whole = build_domain(geometry, MPI.COMM_SELF).fingerprint if WORLD.rank == 0 else None
    assert domain.fingerprint == WORLD.bcast(whole)
    with pytest.raises(InputError, match="crosses itself near x = 50, y = 50"):
        build_domain(shape([[0, 0], [100, 100], [100, 0], [0, 100]], 10.0), WORLD)


@pytest.mark.parametrize("points", [40, 5000])
def test_the_cell_size_sets_the_count_however_finely_the_outline_is_drawn(fill, points):
    circle = star(np.full(points, 100.0))
    count, area = fill(circle, 20.0)
    assert count == pytest.approx(np.pi * 25, rel=0.3)
    assert area == pytest.approx(signed_area(circle), rel=1e-3)


def test_the_steps_of_an_outline_traced_from_pixels_add_no_cells(fill):
    smooth = np.rint(star(np.full(300, 100.0)))
    steps = np.stack([smooth, np.c_[np.roll(smooth[:, 0], -1), smooth[:, 1]]], axis=1)
    count, _ = fill(outline.without_repeats(steps.reshape(-1, 2), 0.01), 20.0)
    assert count == pytest.approx(np.pi * 25, rel=0.3)


@pytest.mark.parametrize(
    "polygon",
    [[[0, 0], [500, 0], [500, 5], [0, 5]], [[0, 0], [500, 0], [500, 30]], [[0, 0], [9, 0], [0, 9]]],
)
def test_slender_and_tiny_outlines_keep_their_area(fill, polygon):
    polygon = np.array(polygon, dtype=float)
    assert fill(polygon, 40.0)[1] == pytest.approx(signed_area(polygon))


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(0, 10_000), st.integers(3, 80), st.sampled_from([15.0, 40.0]))
@pytest.mark.slow
def test_ragged_outlines_give_sound_quadrilaterals(fill, seed, points, size):
    polygon = star(np.random.default_rng(seed).uniform(60, 120, points))
    assert fill(polygon, size)[1] == pytest.approx(signed_area(polygon), rel=0.02)


@pytest.mark.parametrize(
    ("geometry", "message"),
    [
        (shape(ELL, 0.01), r"geometry\.cell_size: .* over the limit"),
        (shape(ELL, 1e-300), r"geometry\.cell_size: .* over the limit"),
        (shape([[0, 0], [1, 1], [2, 2]], 1.0), "no area"),
        (shape([[0, 0], [1, 1], [2, 0], [2, 2], [1, 1], [0, 2]], 1.0), "crosses itself"),
    ],
)
def test_bad_outlines_are_refused(geometry, message):
    with pytest.raises(InputError, match=message):
        build_domain(geometry, WORLD)


@pytest.mark.parametrize(
    ("corners", "setting", "message"),
    [
        (ELL, "geometry.cell_size=0", r"geometry\.cell_size"),
        (ELL, "geometry.cells=[4, 4, 2]", r"geometry\.cells"),
        (ELL, "geometry.cells=[0]", r"geometry\.cells"),
        (ELL, 'geometry.periodic=["x"]', r"geometry\.periodic"),
        (ELL[:2], "geometry.cell_size=20", r"geometry\.outline"),
        (np.vstack([ELL, [np.nan, 1]]), "geometry.cell_size=20", r"geometry\.outline"),
        (np.vstack([ELL, [np.inf, 1]]), "geometry.cell_size=20", r"geometry\.outline"),
    ],
)
def test_a_case_with_a_bad_outline_is_refused(write, corners, setting, message):
    write("x,y\n" + "".join(f"{x},{y}\n" for x, y in corners), "outline.csv")
    keys = 'outline = "outline.csv"\ncell_size = 20\nbed = 0\nsurface = 50\ncells = [2]\n'
    case = write(f'kind = "flow"\n[geometry]\n{keys}', "site.toml")
    with pytest.raises(InputError, match=message):
        load_case(case, [setting])


@pytest.mark.slow
def test_tete_rousse_is_meshed_from_its_survey_files(measurements, caplog):
    folder = measurements / "tete-rousse"
    contour = np.loadtxt(folder / "Contour_TR_glacier.dat")
    bed, surface = (
        elevation_field(*np.loadtxt(folder / f"DEM_TR_{name}.dat").T, name)
        for name in ("bed", "surf")
    )
    geometry = shape(contour, 20.0, bed=bed, surface=surface)
    domain = build_domain(geometry, WORLD)
    assert domain.owned_cells == pytest.approx(cell_count(geometry), rel=0.3)
    assert not domain.cell.tangled(domain.nodes).any()
    heights = domain.at_nodes(domain.surface)
    assert (heights.min(), heights.max()) == pytest.approx((3106, 3260), abs=3)
    assert "nearest value" in caplog.text
