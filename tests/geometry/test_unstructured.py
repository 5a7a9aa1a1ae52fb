from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("dolfinx")
pytest.importorskip("gmsh")

import gmsh
from mpi4py import MPI

from caffe_fem import load_case
from caffe_fem.errors import InputError
from caffe_fem.geometry.build import build_domain
from caffe_fem.inputs import child_process as child
from caffe_fem.meshing.gmsh_cells import read_cells
from caffe_fem.parameters.geometry import MeshFile

WORLD = MPI.COMM_WORLD

# 400 m long over the bed z = -x / 10, and thickening from 100 m to 180 m. The loop is clockwise.
WEDGE = """
h = 40;
Point(1) = {0, 0, 0, h}; Point(2) = {400, -40, 0, h};
Point(3) = {400, 140, 0, h}; Point(4) = {0, 100, 0, h};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {-4, -3, -2, -1}; Plane Surface(1) = {1};
"""
GROUPS = """
Physical Curve("Bed") = {1}; Physical Curve("calving front") = {2};
Physical Curve("top") = {3}; Physical Curve(17) = {4};
Physical Surface("ice") = {1}; Physical Surface("all") = {1};
"""
UPRIGHT = WEDGE + "Rotate {{1, 0, 0}, {0, 0, 0}, Pi / 2} { Surface{1}; }"
SOLID = UPRIGHT + "Extrude {0, 80, 0} { Surface{1}; }"
BRICKS = UPRIGHT + (
    "Transfinite Curve{1:4} = 4; Transfinite Surface{1}; Recombine Surface{1};"
    "Extrude {0, 80, 0} { Surface{1}; Layers{2}; Recombine; }"
)


def write(path, text):
    if WORLD.rank == 0:
        path.write_text(text)
    WORLD.barrier()
    return path


def save(folder, script, **options):
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(write(folder / "source.geo", script)))
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(3)
        gmsh.write(str(folder / "saved.msh"))
    finally:
        gmsh.finalize()
    return folder / "saved.msh"


def triangles(path, points, cells):
    nodes = [f"{i} {x} {y} 0" for i, (x, y) in enumerate(points, 1)]
    elements = [f"{i} 2 2 0 1 {a} {b} {c}" for i, (a, b, c) in enumerate(cells, 1)]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes), *nodes, "$EndNodes"]
    lines += ["$Elements", len(elements), *elements, "$EndElements", ""]
    return write(path, "\n".join(map(str, lines)))


def build(path, **more):
    return build_domain(MeshFile(path=path, **more), WORLD)


def assert_is_the_wedge(domain):
    at = domain.variables(domain.cell.quadrature(2)[0])
    np.testing.assert_allclose(at["depth"], 100 + at["x"] / 10 - at["z"], atol=1e-6)
    np.testing.assert_allclose(at["thickness"], 100 + at["x"] / 5, atol=1e-6)
    assert domain.mean_thickness == pytest.approx(140)
    assert not domain.cell.tangled(domain.nodes).any()
    depth = domain.variables(domain.cell.nodes)["depth"]
    assert not depth[domain.surface_nodes(domain.cell.nodes)[: len(depth)]].any()


@pytest.mark.parametrize(
    "options",
    [
        {"MshFileVersion": 2.2, "Binary": 0},
        {"MshFileVersion": 2.2, "Binary": 1, "ElementOrder": 2},
        {"MshFileVersion": 4.1, "Binary": 0, "SubdivisionAlgorithm": 1},
        {"MshFileVersion": 4.1, "Binary": 1, "ElementOrder": 3},
    ],
)
@pytest.mark.slow
def test_every_format_gives_the_same_ice_with_its_groups(tmp_path, options):
    path = save(tmp_path, WEDGE + GROUPS, **options)
    domain = build(path, width=lambda at: 1 + at["x"])
    assert_is_the_wedge(domain)
    assert domain.tags == {"bed": 1, "17": 8, "calving front": 9, "top": 10}
    assert (domain.beds, domain.surfaces) == (("bed",), ("top",))
    assert domain.sides == ("17", "calving front")
    np.testing.assert_allclose(
        domain.facet_values(domain.nodes, domain.cell_facet_tags == 9)[..., 0], 400
    )
    np.testing.assert_allclose(domain.at_nodes(domain.width), 1 + domain.nodes[..., 0])
    # Format 2.2 repeats a cell for each group that it is in.
    assert domain.owned_cells == len(np.unique(read_cells(path).vertices, axis=0))


@pytest.mark.parametrize(
    ("script", "cell"),
    [
        (UPRIGHT, "triangle"),
        (BRICKS + "Mesh.ElementOrder = 2; Mesh.SecondOrderIncomplete = 1;", "hexahedron"),
    ],
    ids=["in the x-z plane", "20-node bricks"],
)
def test_normals_name_the_boundaries_of_a_mesh_without_groups(tmp_path, caplog, script, cell):
    domain = build(write(tmp_path / "ice.geo", script))
    assert domain.cell.name == cell
    assert_is_the_wedge(domain)
    assert domain.sides == ("left", "right", "front", "back")[: 2 * domain.dimension - 2]
    left = domain.facet_values(domain.nodes, domain.cell_facet_tags == domain.tags["left"])
    assert np.abs(left[..., 0]).max() < 1e-9
    assert "normals were used" in caplog.text


@pytest.mark.ranks(1, 3)
@pytest.mark.slow
def test_any_number_of_ranks_gets_the_same_tetrahedra_or_the_same_error(shared_path):
    path = write(shared_path / "ice.geo", SOLID)
    domain = build(path)
    assert domain.cell.name == "tetrahedron"
    assert_is_the_wedge(domain)
    assert np.ptp(WORLD.allgather(domain.owned_cells)) <= 1
    if WORLD.size > 1:
        whole = build_domain(MeshFile(path=path), MPI.COMM_SELF) if WORLD.rank == 0 else None
        assert domain.fingerprint == WORLD.bcast(whole and whole.fingerprint)

    square = [(0, 0), (10, 0), (10, 10), (0, 10)]
    few = build(triangles(shared_path / "two.msh", square, [(1, 2, 3), (1, 4, 3)]))
    assert few.mean_thickness == pytest.approx(10)
    with pytest.raises(InputError, match=r"geometry\.mesh: .*absent\.msh: no such file"):
        build(shared_path / "absent.msh")
    fan = [(1, 2, 5), (2, 3, 5), (3, 4, 5), (4, 1, 5)]
    with pytest.raises(InputError, match=r"fold\.msh: near .* tangled"):
        build(triangles(shared_path / "fold.msh", [*square, (12, 5)], fan))


def test_curved_cells_keep_their_curves_and_scripts_may_read_their_own_files(tmp_path):
    write(tmp_path / "radius.txt", "100\n")
    write(tmp_path / "sizes.geo", 'r() = ListFromFile("radius.txt"); h = r(0) / 3;')
    dome = """Include "sizes.geo"; // a half disc
    Point(1) = {0, 0, 0, h}; Point(2) = {r(0), 0, 0, h};
    Point(3) = {0, r(0), 0, h}; Point(4) = {-r(0), 0, 0, h};
    Circle(1) = {2, 1, 3}; Circle(2) = {3, 1, 4}; Line(3) = {4, 2};
    Curve Loop(1) = {1, 2, 3}; Plane Surface(1) = {1};
    Physical Curve("surface") = {1, 2}; Mesh.ElementOrder = 2; Mesh 2; Save "dome.msh";"""
    domain = build(write(tmp_path / "dome.geo", dome))
    assert domain.mean_thickness == pytest.approx(np.pi * 100 / 4, rel=1e-4)
    assert domain.tags == {"bed": 1, "surface": 2}
    surface, x = domain.at_nodes(domain.surface), domain.nodes[..., 0]
    np.testing.assert_allclose(np.hypot(surface, x), 100, atol=0.01)
    assert not (tmp_path / "dome.msh").exists()


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (WEDGE + "\nLine(9) = {1, 2;", r"ice\.geo.*line 8"),
        (WEDGE + "Extrude {0, 0, 80} { Surface{1}; Layers{2}; Recombine; }", "Prism 6; they must"),
        (WEDGE.replace("h = 40", "h = 0.001"), "about 1.1e.11 cells, over the limit"),
        (WEDGE + 'Physical Curve("surface") = {1};', "surface does not face up"),
        (WEDGE + "Translate {900, 0, 0} { Duplicata { Surface{1}; } }", "not joined"),
        (WEDGE + "Rotate {{1, 0, 0}, {0, 0, 0}, 1} { Surface{1}; }", "no volume cells"),
        ("Point(1) = {0, 0, 0};", "no surface or volume"),
    ],
    ids=["syntax", "prisms", "tiny cells", "upside down", "two pieces", "a shell", "empty"],
)
@pytest.mark.slow
def test_bad_scripts_are_refused(tmp_path, script, message):
    with pytest.raises(InputError, match=message):
        build(write(tmp_path / "ice.geo", script))


def test_damaged_meshes_are_refused(tmp_path):
    text = save(tmp_path, WEDGE).read_text()
    lines = text.splitlines(keepends=True)
    for damaged, message in [
        (text[: len(text) // 2], "cut short"),
        ("".join(lines[:-9] + lines[-1:]), "gmsh"),
        ("", "not a gmsh mesh"),
    ]:
        with pytest.raises(InputError, match=rf"damaged\.msh: .*{message}"):
            build(write(tmp_path / "damaged.msh", damaged))
    mixed = text.partition("$Entities")[0].replace("4.1", "2.2") + (
        "$Nodes\n5\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n5 2 0 0\n$EndNodes\n"
        "$Elements\n2\n1 3 2 0 1 1 2 3 4\n2 2 2 0 1 2 5 3\n$EndElements\n"
    )
    with pytest.raises(InputError, match="Triangle 3 and Quadrilateral 4"):
        build(write(tmp_path / "mixed.msh", mixed))


@pytest.mark.parametrize(
    ("encoding", "line_end", "cause"),
    [
        ("utf-16", "\r\n", "UTF-16"),
        ("utf-16-le", "\n", "UTF-16"),
        ("utf-16-be", "\n", "UTF-16"),
        ("utf-8", "\r", "CR alone"),
        ("utf-8-sig", "\r\n", None),
    ],
)
def test_a_mesh_that_an_editor_saved_is_read_or_the_cause_is_named(
    tmp_path, encoding, line_end, cause
):
    path = save(tmp_path, WEDGE)
    path.write_bytes(path.read_text().replace("\n", line_end).encode(encoding))
    if cause is None:
        assert_is_the_wedge(build(path))
    else:
        with pytest.raises(InputError, match=cause):
            build(path)


@pytest.mark.parametrize(
    ("key", "value"),
    [("ice.temperature", "-20 - y / 100"), ("heat.geothermal_flux", {"file": "map.txt"})],
)
def test_a_field_of_y_is_refused_on_a_flat_mesh(tmp_path, monkeypatch, key, value):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "wedge.geo", WEDGE)
    write(tmp_path / "map.txt", "0 0 0.05\n400 0 0.05\n0 99 0.06\n400 99 0.06\n")
    case = write(tmp_path / "site.toml", 'kind = "flow"\ngeometry.mesh = "wedge.geo"\n')
    heat = {"heat.surface_temperature": -20, "heat.geothermal_flux": 0.05}
    cause = rf"{key}: it (depends on y, but wedge\.geo is a|covers x and y, but the mesh is) 2-D"
    with pytest.raises(InputError, match=cause):
        build_domain(load_case(case, heat | {key: value}).problem.geometry, WORLD)


@pytest.mark.slow
def test_runaway_scripts_are_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr(child, "MOST_BYTES", 300 * 2**20)
    huge = WEDGE + "Transfinite Curve{1:4} = 50000; Transfinite Surface{1};"
    with pytest.raises(InputError, match="outgrew the limit"):
        build(write(tmp_path / "huge.geo", huge))
    monkeypatch.setattr(child, "MOST_SECONDS", 0.5)
    with pytest.raises(InputError, match="did not finish"):
        build(write(tmp_path / "endless.geo", "For i In {0:1e15}\nEndFor\n"))


@pytest.mark.parametrize(
    ("name", "sides"),
    [("flowline", ("bergschrund", "snout")), ("valley", ("centre", "foot", "head"))],
)
@pytest.mark.slow
def test_the_bundled_meshes_name_all_their_boundaries(name, sides, caplog):
    domain = build(Path(__file__).parents[2] / "meshes" / f"{name}.geo")
    assert (domain.beds, domain.surfaces, domain.sides) == (("bed",), ("surface",), sides)
    assert not caplog.text


@pytest.mark.slow
def test_a_size_factor_refines_a_script_and_is_refused_where_it_would_do_nothing(tmp_path):
    path = write(tmp_path / "ice.geo", WEDGE)
    coarse, fine = (build(path, size_factor=factor).owned_cells for factor in (1.0, 0.25))
    assert fine / coarse == pytest.approx(16, rel=0.25)
    with pytest.raises(InputError, match=r"geometry\.size_factor"):
        build(save(tmp_path, WEDGE), size_factor=0.5)
