import numpy as np
import pytest

from caffe_fem.cache import cache_directory
from caffe_fem.errors import CaffeError
from caffe_fem.jit import compile_c, compile_expression, compile_form


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.setenv("CAFFE_FEM_CACHE", str(tmp_path / "cache"))
    (tmp_path / "base.h").write_text("#define BASE 40\n")
    path = tmp_path / "answer.c"
    path.write_text('#include "base.h"\nint answer(void) { return BASE + MORE; }\n')
    return path


def test_macros_and_headers_are_part_of_a_kernels_identity(source):
    assert compile_c(source, {"MORE": 2}).answer() == 42
    assert compile_c(source, {"MORE": 3}).answer() == 43
    source.with_name("base.h").write_text("#define BASE 50\n")
    assert compile_c(source, {"MORE": 3}).answer() == 53


def test_only_a_cold_cache_needs_a_compiler(source, monkeypatch):
    compile_c(source, {"MORE": 2})
    monkeypatch.setenv("CC", "no-such-compiler")
    assert compile_c(source, {"MORE": 2}).answer() == 42
    with pytest.raises(CaffeError, match=r"needs a C compiler.*no-such-compiler"):
        compile_c(source, {"MORE": 3})


def test_a_damaged_library_is_built_again(source, tmp_path, monkeypatch):
    compile_c(source, {"MORE": 2})
    (library,) = cache_directory().glob("*.so")
    monkeypatch.setenv("CAFFE_FEM_CACHE", str(tmp_path / "damaged"))
    (cache_directory() / library.name).write_bytes(b"")
    assert compile_c(source, {"MORE": 2}).answer() == 42


def unit_square(cells):
    dolfinx = pytest.importorskip("dolfinx")
    from mpi4py import MPI

    return dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)


def integral(mesh, factor):
    import ufl
    from dolfinx import fem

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
    import ufl

    cells, x = np.zeros(1, dtype=np.int32), ufl.SpatialCoordinate(mesh)
    first, second = (
        compile_expression(x, np.array([[0.25 + shift, 0.25]]), mesh.comm).eval(mesh, cells)
        for shift in (0, 1e-10)
    )
    assert np.abs(first - second).max() == pytest.approx(1e-10, rel=1e-3, abs=0)
