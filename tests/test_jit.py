import pytest

from caffe_fem.cache import cache_directory
from caffe_fem.errors import CaffeError
from caffe_fem.jit import compile_c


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
