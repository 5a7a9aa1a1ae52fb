"""Footprints with holes, from outlines and from meshes in map view."""

import numpy as np
import pytest

pytest.importorskip("dolfinx")
pytest.importorskip("gmsh")
pytest.importorskip("shapely")

import gmsh
import shapely
from mpi4py import MPI

from caffe_fem import Flow, load_case
from caffe_fem.errors import InputError
from caffe_fem.geometry.build import build_domain
from caffe_fem.meshing import gmsh_cells, outline
from caffe_fem.meshing.nunataks import meshable
from caffe_fem.meshing.size import scaled_geometry
from caffe_fem.results.core import NoIceError

WORLD = MPI.COMM_WORLD
SQUARE = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1.0]])
HEIGHTS = "bed = 2000\nthickness = 100\ncells = [2]\n"


def square(first, half, x=600_000, y=5_100_000):
    numbers = range(first, first + 4)
    return "".join(
        f"Point({n}) = {{{x + half * dx}, {y + half * dy}, 0, {min(half * 2, 500)}}};"
        for n, (dx, dy) in zip(numbers, SQUARE, strict=True)
    ) + (
        "".join(f"Line({n}) = {{{n}, {first + (n + 1 - first) % 4}}};" for n in numbers)
        + f"Curve Loop({first}) = {{{first}:{first + 3}}};"
    )


PLAIN = square(1, 500) + "Plane Surface(1) = {1};"
HOLED = square(1, 500) + square(5, 100) + "Plane Surface(1) = {1, 5}; Physical Surface(9) = {1};"


@pytest.fixture(autouse=True)
def gmsh_in_this_process(monkeypatch):
    """Starting it afresh for each mesh would take most of these tests' time."""

    def in_gmsh(task, *arguments):
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            return task(gmsh, *arguments)
        finally:
            gmsh.finalize()

    for module in (gmsh_cells, outline):
        monkeypatch.setattr(module, "in_gmsh", in_gmsh)
    return in_gmsh


@pytest.fixture
def build(write):
    def build(script, keys=HEIGHTS, name="plan.geo"):
        write(script + "\n", "plan.geo")
        case = write(f'kind = "flow"\n[geometry]\nmesh = "{name}"\n{keys}', "case.toml")
        return build_domain(load_case(case).problem.geometry, WORLD)

    return build


def save(gmsh, folder, script, dimension=2):
    (folder / "source.geo").write_text(script + "\n")
    gmsh.open(str(folder / "source.geo"))
    gmsh.model.mesh.generate(dimension)
    gmsh.write(str(folder / "plan.msh"))


def volume(domain):
    return WORLD.allreduce(domain.cell.integrals(domain.nodes[: domain.owned_cells]).sum())


def places(domain, name):
    on_it = domain.facet_values(domain.nodes, domain.cell_facet_tags == domain.tags[name])
    return np.vstack(WORLD.allgather(on_it.reshape(-1, 3)))[:, :2] - (600_000, 5_100_000)


@pytest.mark.parametrize(
    "options",
    [
        None,
        "Mesh.MshFileVersion = 2.2; Physical Surface(10) = {1};",
        "Mesh.ElementOrder = 2; Mesh.Binary = 1;",
        "Recombine Surface{1}; Mesh.RecombinationAlgorithm = 0;",
        "Mesh.SubdivisionAlgorithm = 1; Mesh.MshFileVersion = 2.2; Physical Surface(10) = {1};",
    ],
    ids=["script", "format 2.2", "second order", "mixed cells", "quadrilaterals"],
)
def test_a_map_view_mesh_is_extruded_with_its_groups_as_sides(
    build, tmp_path, gmsh_in_this_process, options
):
    script = HOLED + 'Physical Curve("calving") = {2}; Physical Curve(4) = {4};'
    if options:
        gmsh_in_this_process(save, tmp_path, script + options)
    domain = build(script, name="plan.msh" if options else "plan.geo")
    assert volume(domain) == pytest.approx(100 * (1000**2 - 200**2))
    assert (domain.nodes[..., 2].min(), domain.nodes[..., 2].max()) == pytest.approx((2000, 2100))
    assert (domain.sides, domain.beds) == (("sides", "4", "calving"), ("bed", "nunataks"))
    np.testing.assert_allclose(places(domain, "calving")[:, 0], 500)
    np.testing.assert_allclose(places(domain, "4")[:, 0], -500)
    np.testing.assert_allclose(abs(places(domain, "sides")[:, 1]), 500)
    np.testing.assert_allclose(abs(places(domain, "nunataks")).max(axis=1), 100)


@pytest.mark.ranks(1, 2)
@pytest.mark.slow
def test_the_walls_of_holes_are_rock_whatever_their_group(build):
    domain = build(HOLED + "Physical Curve(1) = {1:8};")
    assert (domain.sides, domain.beds) == (("1",), ("bed", "nunataks"))
    np.testing.assert_allclose(abs(places(domain, "1")).max(axis=1), 500)
    assert build(HOLED + 'Physical Curve("peak") = {5:8};').beds == ("bed", "peak")


@pytest.mark.parametrize(
    ("script", "keys", "message"),
    [
        (PLAIN, "", r"x-z section, here from z = 5099500 .* footprint"),
        (PLAIN + "Physical Curve(1) = {1:4};", "", "footprint in map view"),
        (PLAIN + "Extrude {0, 0, 2e5} { Surface{1}; Layers{1}; }", "", "beyond the limit"),
        (PLAIN + "Extrude {0, 0, 50} { Surface{1}; Layers{1}; }", HEIGHTS, "3-D already"),
        (PLAIN + 'Physical Curve("Bed") = {1};', HEIGHTS, "it is a section"),
        (square(1, 0.03, 8, 46) + "Plane Surface(1) = {1};", HEIGHTS, "look like degrees"),
        (square(1, 0.03, 8, 46) + "Plane Surface(1) = {1};", "", "look like degrees"),
        (PLAIN, "cells = [2]", "give bed and surface to extrude"),
        (PLAIN, HEIGHTS.replace("[2]", "[4, 4, 2]"), r"expected \[nz\]"),
    ],
    ids=range(9),
)
def test_a_mesh_that_is_not_what_the_case_takes_it_for_is_named(build, script, keys, message):
    with pytest.raises(InputError, match=message):
        build(script, keys)


def test_a_tall_flat_mesh_near_the_origin_is_said_to_be_a_section(build, caplog):
    build(square(1, 500, 500, 500) + "Plane Surface(1) = {1};", "")
    assert (
        "read as a vertical x-z section, from z = 0 to 1000 m. If it is a footprint" in caplog.text
    )


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_a_mesh_saved_without_its_cells_is_told_so(build, tmp_path, gmsh_in_this_process, version):
    script = PLAIN + f"Physical Curve(1) = {{1}}; Mesh.MshFileVersion = {version};"
    gmsh_in_this_process(save, tmp_path, script)
    with pytest.raises(InputError, match=r"add a Physical Surface .* or set Mesh\.SaveAll = 1"):
        build("", "", "plan.msh")


def test_nunataks_that_cells_cannot_part_are_joined_covered_or_kept_off_the_margin(caplog):
    plain = meshable([1000 * SQUARE, 200 * SQUARE], 100.0)
    assert shapely.Polygon(plain[0], plain[1:]).area == pytest.approx(2000**2 - 400**2, rel=1e-5)
    assert not caplog.text
    tiny, at_margin = 5 * SQUARE + 700, 100 * SQUARE + (0, -900)
    twins = [100 * SQUARE + (x, 0) for x in (-101, 101)]
    outer, *holes = meshable([1000 * SQUARE, tiny, at_margin, *twins], 100.0)
    areas = sorted(shapely.Polygon(hole).area for hole in holes)
    assert areas == pytest.approx([200 * 150, 402 * 200], rel=1e-3)
    assert shapely.Polygon(outer).area == 2000**2
    assert "around 2 of its 4 nunataks" in caplog.text


@pytest.mark.slow
def test_ice_goes_around_a_nunatak_and_keeps_its_volume(write):
    """In a closed basin, the ice gains just the snow that falls on it."""
    rings = ("".join(f"{x} {y}\n" for x, y in half * SQUARE) for half in (600, 150))
    write("\n".join(rings), "outline.txt")
    case = """kind = "flow"
    fabric.model = "isotropic"
    boundaries.sides.type = "slip"
    time = { end = 2, step = 1, accumulation = 0.5 }
    [geometry]
    outline = "outline.txt"
    cell_size = 400
    cells = [1]
    bed = "-0.05 * x"
    thickness = 150
    """
    flow = Flow.from_case(write(case, "case.toml"))
    domain, area = flow._coupling.domain, 1200**2 - 300**2
    assert volume(domain) == pytest.approx(150 * area, rel=1e-4)
    before = volume(domain)
    assert flow.advance(2).converged
    assert volume(domain) - before == pytest.approx(area, rel=0.01)
    beside, wall = flow.core((0, 375)), flow.core((0, 150.01))
    assert beside["vx"][0] > 0.01 and abs(wall["vx"]).max() < 1e-3 * beside["vx"][0]
    with pytest.raises(NoIceError):
        flow.core((0, 0))


@pytest.mark.parametrize(
    "keys", [["x=[8.02, 8.08]"], ["x=[8.02, 8.08]", "y=[46.48, 46.52]", "cells=[4, 4, 2]"]]
)
def test_a_box_in_degrees_is_refused(load, keys):
    with pytest.raises(InputError, match=r"geometry\.x.* look like degrees"):
        load("flow", *(f"geometry.{key}" for key in keys))


def test_another_footprint_keeps_the_heights_and_is_coarsened_for_error_bars(write):
    case = write(f'kind = "flow"\n[geometry]\nmesh = "a.geo"\n{HEIGHTS}', "case.toml")
    geometry = load_case(case, {"geometry.mesh": str(write(PLAIN, "b.geo"))}).problem.geometry
    assert (geometry.mesh.name, geometry.bed, geometry.cells) == ("b.geo", 2000, (2,))
    coarser = scaled_geometry(geometry, 0.5)
    assert (coarser.size_factor, coarser.cells) == (2, (1,))
