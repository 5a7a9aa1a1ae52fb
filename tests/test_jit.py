import ctypes

import numpy as np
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


def test_arrays_reach_a_kernel_in_the_types_of_its_signature(source):
    source.write_text(
        "#include <stdint.h>\n"
        "void gather(int count, double factor, const int32_t *places,\n"
        "            const float values[], double *out) {\n"
        "  for (int i = 0; i < count; i++) out[i] = factor * values[places[i]];\n}\n"
    )
    gather, out = compile_c(source).gather, np.zeros(2)
    gather(2, 3, np.array([2, 0], np.int64), np.arange(6.0)[::-2], out)
    assert out.tolist() == [3, 15]
    for places, result in [(np.zeros(2), out), (np.zeros(2, int), np.zeros(2, np.float32))]:
        with pytest.raises(ctypes.ArgumentError):
            gather(2, 3, places, np.ones(1), result)
