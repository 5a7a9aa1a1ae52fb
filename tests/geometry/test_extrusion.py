import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

pytest.importorskip("dolfinx")

import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

from caffe_fem.dolfinx_internals import compile_form
from caffe_fem.errors import InputError
from caffe_fem.geometry.build import build_domain
from caffe_fem.meshing.footprint import Grid
from caffe_fem.meshing.size import cell_count
from caffe_fem.parameters.geometry import Extrusion

WORLD = MPI.COMM_WORLD
WAVE = 2 * np.pi / 1000


def slope(at):
    return -0.1 * at["x"] + 0.03 * at["y"]


def bumps(at):
    return slope(at) - 100 + 30 * np.sin(WAVE * at["x"]) * np.cos(WAVE * at["y"])


def block(cells, **changes):
    y = (0.0, 1000.0) if len(cells) == 3 else None
    keys = {"x": (0.0, 1000.0), "y": y, "bed": bumps, "surface": slope, "cells": cells}
    return Extrusion(**(keys | changes))


def integral(form):
    return WORLD.allreduce(fem.assemble_scalar(compile_form(form, WORLD)))


def check_seams(geometry, unknowns):
    """Depth repeats, so it has no jump anywhere; x jumps by the length across its seam."""
    domain = build_domain(geometry, WORLD)
    x = ufl.SpatialCoordinate(domain.mesh)
    dS = ufl.dS(domain.mesh, degree=2)
    depth = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 2)))
    domain.interpolate_on(None, lambda at: at["depth"], depth, 0.0)
    assert depth.function_space.dofmap.index_map.size_global == unknowns
    mismatch = depth("+") - (domain.surface - x[domain.dimension - 1])("-")
    squares = integral((ufl.jump(x[0]) ** 2 + 1e6 * mismatch**2) * dS)
    assert squares == pytest.approx(1000**2 * 100 * 1000 ** (domain.dimension - 2), rel=1e-9)


def check_same_as_serial(geometry):
    domain, whole = build_domain(geometry, WORLD), build_domain(geometry, MPI.COMM_SELF)
    same = np.argsort(whole.cell_ids)[domain.cell_ids]
    assert domain.fingerprint == whole.fingerprint
    assert domain.mean_thickness == pytest.approx(whole.mean_thickness)
    np.testing.assert_array_equal(domain.nodes, whole.nodes[same])
    np.testing.assert_array_equal(domain.at_nodes(domain.bed), whole.at_nodes(whole.bed)[same])
    _, layers = np.unique(
        domain.cell_ids[: domain.owned_cells] // geometry.cells[-1], return_counts=True
    )
    assert (layers == geometry.cells[-1]).all()
    tagged = domain.tag_facets(domain.cell_facet_tags).indices
    owned = domain.mesh.topology.index_map(domain.dimension - 1).size_local
    exterior = mesh.exterior_facet_indices(domain.mesh.topology)
    np.testing.assert_array_equal(tagged[tagged < owned], exterior)


@pytest.mark.ranks(1, 2, 3)
def test_any_number_of_ranks_builds_the_same_seamless_mesh():
    check_seams(block((5, 3), periodic=("x",)), 10 * 7)
    check_seams(block((3, 4, 2), periodic=("x", "y")), 6 * 8 * 5)
    check_seams(block((1, 2, 1), periodic=("x",)), 6 * 5 * 3)
    for cells in ((1, 2), (7, 2), (1, 1, 1), (4, 5, 2)):
        check_same_as_serial(block(cells))
    check_same_as_serial(block((4, 3, 2), periodic=("y",)))

    # Only the last rank meets these.
    with pytest.raises(InputError, match=r"geometry\.bed: no finite value at x = 1000"):
        build_domain(block((6, 1), bed=lambda at: np.where(at["x"] < 999, -500, np.nan)), WORLD)
    with pytest.raises(InputError, match="thickness differs by 100 m"):
        build_domain(block((6, 1), bed=-200.0, periodic=("x",)), WORLD)


def test_boundaries_lie_where_their_names_say():
    domain = build_domain(block((2, 3, 2)), WORLD)
    at = domain.variables(domain.cell.nodes)
    zeros = {
        "left": at["x"],
        "right": at["x"] - 1000,
        "front": at["y"],
        "back": at["y"] - 1000,
        "surface": at["depth"],
        "bed": at["z"] - bumps(at),
    }
    assert set(domain.tags) == set(zeros)
    assert domain.sides == ("left", "right", "front", "back")
    for name, values in zeros.items():
        on_it = domain.facet_values(values, domain.cell_facet_tags == domain.tags[name])
        assert on_it.size and np.abs(on_it).max() < 1e-12
    np.testing.assert_array_equal(domain.surface_nodes(domain.cell.nodes), at["depth"] == 0)
    np.testing.assert_array_equal(domain.layers == 0, domain.bottom.any(axis=1))


def test_a_boundary_field_is_evaluated_only_on_its_boundary():
    domain = build_domain(block((4, 3)), WORLD)
    function = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 2)))
    function.x.array[:] = -1

    def only_on_the_right(at):
        return np.where(at["x"] == 1000, at["t"], np.nan)

    right = domain.cell_facet_tags == domain.tags["right"]
    domain.interpolate_on(right, only_on_the_right, function, 3.0)
    expected = np.where(domain.nodes[..., 0] == 1000, 3, -1)
    np.testing.assert_array_equal(domain.at_nodes(function), expected)


def test_the_volume_converges_at_fourth_order():
    errors = []
    for cells in (4, 8):
        domain = build_domain(block((cells, 2), surface=lambda at: np.exp(at["x"] / 300)), WORLD)
        exact = 300 * (np.exp(1000 / 300) - 1) + 1000 * 150
        errors.append(abs(domain.cell.integrals(domain.nodes).sum() - exact))
        assert domain.mean_thickness == pytest.approx(exact / 1000, rel=1e-4)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.1)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(0, 1000), st.sampled_from([(9, 2), (3, 4, 2)]))
def test_no_bed_however_rough_thins_a_cell_below_the_minimum(seed, cells):
    heights = np.random.default_rng(seed).choice([0.0, 0.0, 1.0, 5.0, 300.0], 9973)

    def bed(at):
        return -heights[np.rint(at["x"] + 1001 * at["y"]).astype(int) % len(heights)]

    domain = build_domain(block(cells, bed=bed, surface=0.0, minimum_thickness=2.0), WORLD)
    points = np.random.default_rng(0).random((200, len(cells)))
    assert domain.variables(points)["thickness"].min() > 2 - 1e-8
    assert not domain.cell.tangled(domain.nodes).any()
    assert not domain.at_nodes(domain.surface).any()


def test_changes_to_the_input_are_noted(caplog):
    build_domain(block((4, 2), periodic=("x",)), WORLD)
    assert not caplog.text
    short = block((2, 2), periodic=("x",))
    assert build_domain(short, WORLD).owned_cells == cell_count(short) == 6
    assert "x has 3, not 2" in caplog.text
    build_domain(block((20, 2), bed=-95.0), WORLD)
    assert "lowered by up to 6 m" in caplog.text


def test_any_two_of_bed_surface_and_thickness_give_the_same_ice(load):
    shapes = {"bed": "0.1 * x", "surface": "300 + 0.3 * x", "thickness": "300 + 0.2 * x"}
    for left_out in shapes:
        keys = {f"geometry.{name}={text}" for name, text in shapes.items() if name != left_out}
        case = load("flow", *keys, f"geometry.{left_out}=default")
        domain = build_domain(case.problem.geometry, WORLD)
        x = domain.nodes[..., 0]
        np.testing.assert_allclose(domain.at_nodes(domain.bed), 0.1 * x, atol=1e-9)
        np.testing.assert_allclose(domain.at_nodes(domain.surface), 300 + 0.3 * x)
    with pytest.raises(InputError, match="remove one of the three"):
        load("flow", "geometry.thickness=5")
    with pytest.raises(InputError, match=r"geometry\.bed is missing; give two of"):
        load("flow", "geometry.bed=default")


@pytest.mark.parametrize("half_width", [80, 200])
@pytest.mark.parametrize("shortfall", [0.0, 0.3, 4.0])
def test_a_surface_just_under_the_bed_is_bare_ground_but_a_swap_is_refused(half_width, shortfall):
    def glacier(at):
        ice = 200 * (1 - ((at["x"] - 500) / half_width) ** 2)
        return np.where(ice > 0, ice, -shortfall)

    for keys in ({"surface": glacier}, {"surface": None, "thickness": glacier}):
        domain = build_domain(block((50, 1), bed=0.0, **keys), WORLD)
        thickness = domain.at_nodes(domain.surface) - domain.at_nodes(domain.bed)
        assert (thickness.min(), thickness.max()) == pytest.approx((1, 200))
    with pytest.raises(InputError, match="not swapped"):
        build_domain(block((50, 1), bed=glacier, surface=0.0), WORLD)


def test_the_fingerprint_tells_meshes_apart():
    shapes = [block((4, 2)), block((2, 4)), block((4, 2), periodic=("x",))]
    shapes.append(block((4, 2), surface=lambda at: slope(at) + 0.01))
    assert len({build_domain(shape, WORLD).fingerprint for shape in shapes}) == 4


@pytest.mark.parametrize(
    ("geometry", "message"),
    [
        (block((10, 2), bed=-70.0), r"geometry\.surface: it lies below"),
        (block((4, 2), width=lambda at: at["x"] - 100), r"geometry\.width: not positive"),
        (block((4, 2), width=lambda at: at["x"], periodic=("x",)), "two periodic ends"),
        (block((4, 4, 2), width=1.0), "flow tube is 2-D"),
        (block((10**9, 10**9, 5)), "over the limit"),
        (
            block(
                (4, 4, 1),
                surface=lambda at: at["x"] * at["y"] / 1e4,
                bed=lambda at: at["x"] * at["y"] / 1e4 - 50,
                periodic=("x",),
            ),
            "surface's shape differs by 100 m",
        ),
    ],
)
def test_bad_geometry_is_refused(geometry, message):
    with pytest.raises(InputError, match=message):
        build_domain(geometry, WORLD)


@pytest.mark.parametrize("ranks", [2, 3, 7, 16, 64])
@pytest.mark.parametrize("shape", [(96, 96), (30, 200), (640, 1)])
def test_parts_are_even_and_compact(shape, ranks):
    grid = Grid([(0, 1), (0, 1)], shape, ())
    owners = grid.owners(np.arange(grid.count), ranks).reshape(shape)
    assert np.bincount(owners.ravel()).max() < 1.05 * grid.count / ranks
    cut = np.count_nonzero(np.diff(owners, axis=0)) + np.count_nonzero(np.diff(owners, axis=1))
    assert cut < 2.2 * np.sqrt(grid.count * ranks)


@pytest.mark.parametrize("setting", ['periodic=["y"]', "cells=[4,0]", "x=[5,5]"])
def test_a_grid_that_cannot_be_made_is_refused_with_its_case(load, setting):
    with pytest.raises(InputError, match=rf"geometry\.{setting.partition('=')[0]}"):
        load("flow", f"geometry.{setting}")
