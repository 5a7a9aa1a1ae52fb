"""Each private part of DOLFINx that we use. On a new version, a failure here says which changed."""

import re

import numpy as np
import pytest

pytest.importorskip("dolfinx")

import basix.ufl
import dolfinx
import ufl
from dolfinx import fem
from mpi4py import MPI

from caffe_fem.dolfinx_internals import compile_expression, compile_form, destinations, joined_mesh
from caffe_fem.errors import CaffeError
from tests.conftest import ROOT


def unit_square(cells):
    return dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)


def test_no_other_module_reaches_into_dolfinx():
    private = re.compile(r"_cpp_object|\bcpp\b|ufl_cargo|dolfinx\.fem\.forms|dolfinx\.\w*\._")
    users = [p.name for p in (ROOT / "caffe_fem").rglob("*.py") if private.search(p.read_text())]
    assert users == ["dolfinx_internals.py"]


def test_a_form_is_built_from_its_compiled_code_with_functions_constants_and_tags():
    mesh = unit_square(2)
    space = fem.functionspace(mesh, ("Lagrange", 1))
    unused, height = fem.Function(space), fem.Function(space)
    height.interpolate(lambda x: x[1])
    top = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[1] > 0.99)
    ds = ufl.ds(mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, 1, top, 7))
    form = ufl.derivative(unused * height * fem.Constant(mesh, 3.0) * (ufl.dx + ds(7)), unused)
    assert fem.assemble_vector(compile_form(form, mesh.comm)).array.sum() == pytest.approx(4.5)


def test_an_expression_is_built_from_its_compiled_code_with_functions_and_constants():
    mesh = unit_square(1)
    function = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    function.x.array[:] = 2
    expression = ufl.as_vector([function * fem.Constant(mesh, 3.0), function])
    compiled = compile_expression(expression, np.array([[0.2, 0.2]]), mesh.comm)
    assert compiled.eval(mesh, np.zeros(1, dtype=np.int32))[0, 0] == pytest.approx([6, 2])
    assert (compiled.X().shape, list(compiled.value_shape)) == ((1, 2), [2])


def test_a_topology_is_joined_to_a_geometry():
    square = unit_square(1)
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    mesh = joined_mesh(square.comm, square.topology, square.geometry, element)
    np.testing.assert_array_equal(mesh.geometry.x, square.geometry.x)


@pytest.mark.ranks(2)
def test_a_partitioner_of_ours_decides_where_cells_go():
    def to_the_last(comm, parts, neighbours, ghosts):
        count = len(neighbours.offsets) - 1
        return destinations(np.full(count, parts - 1), np.arange(count + 1))

    partitioner = dolfinx.mesh.create_cell_partitioner(to_the_last, dolfinx.mesh.GhostMode.none, 2)
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2, partitioner=partitioner)
    assert mesh.topology.index_map(2).size_local == 8 * mesh.comm.rank


def integral(mesh, factor):
    x, constant = ufl.SpatialCoordinate(mesh)[0], fem.Constant(mesh, factor)
    form = compile_form(constant * x * ufl.dx + constant * ufl.ds, mesh.comm)
    return mesh.comm.allreduce(fem.assemble_scalar(form))


@pytest.mark.ranks(1, 2)
def test_a_form_compiles_once_for_all_numbers_and_fails_on_every_rank(request, monkeypatch):
    mesh = unit_square(2)
    monkeypatch.setenv("CAFFE_FEM_CACHE", str(request.getfixturevalue("shared_path")))
    with monkeypatch.context() as broken:
        broken.setenv("CC", "false")
        with pytest.raises(CaffeError, match="C compiler 'false' failed"):
            integral(mesh, 1.0)
    assert integral(mesh, 1.0) == pytest.approx(4.5)
    monkeypatch.setenv("CC", "false")
    assert integral(unit_square(3), 2.0) == pytest.approx(9.0)


def test_expressions_at_nearly_equal_points_are_told_apart():
    mesh = unit_square(1)
    cells, x = np.zeros(1, dtype=np.int32), ufl.SpatialCoordinate(mesh)
    first, second = (
        compile_expression(x, np.array([[0.25 + shift, 0.25]]), mesh.comm).eval(mesh, cells)
        for shift in (0, 1e-10)
    )
    assert np.abs(first - second).max() == pytest.approx(1e-10, rel=1e-3, abs=0)


def test_derivatives_are_told_apart_by_their_variable_and_compile_once(tmp_path, monkeypatch):
    def slope(which):
        mesh = unit_square(1)
        first, second = (ufl.variable(fem.Constant(mesh, value)) for value in (2.0, 5.0))
        derivative = ufl.diff(first**2 * second, (first, second)[which])
        compiled = compile_expression(derivative, np.array([[0.2, 0.2]]), mesh.comm)
        return compiled.eval(mesh, np.zeros(1, dtype=np.int32)).item()

    monkeypatch.setenv("CAFFE_FEM_CACHE", str(tmp_path))
    assert (slope(0), slope(1)) == (20, 4)
    monkeypatch.setenv("CC", "false")
    assert (slope(1), slope(0)) == (4, 20)
