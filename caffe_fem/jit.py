"""Compiling C into the cache."""

import ctypes
import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from caffe_fem.cache import cached_file
from caffe_fem.errors import CaffeError

_NATIVE = "-mcpu=native" if platform.machine() in ("arm64", "ppc64le") else "-march=native"
_FLAGS = ("-O3", _NATIVE, "-fno-math-errno", "-fPIC", "-shared")
_C_TYPES = {
    "double": ctypes.c_double,
    "float": ctypes.c_float,
    "int": ctypes.c_int,
    "int32_t": ctypes.c_int32,
    "int64_t": ctypes.c_int64,
    "uint8_t": ctypes.c_uint8,
}


def c_compiler() -> list[str]:
    """The command that compiles C: that in CC, or else the first of cc, gcc and clang."""
    chosen = shlex.split(os.environ.get("CC", ""))
    for command in [chosen] if chosen else [["cc"], ["gcc"], ["clang"]]:
        if shutil.which(command[0]):
            return command
    missing = f"CC names '{chosen[0]}', which was not found" if chosen else "none was found"
    raise CaffeError(
        f"caffe-fem needs a C compiler, but {missing}. Install one (on Debian or Ubuntu: "
        "apt install gcc libc6-dev), load its module, or name it in the variable CC."
    )


def cached_library(
    stem: str, identity: str, source: Callable[[], str], flags: Sequence[str]
) -> ctypes.CDLL:
    """Load the library that `identity` stands for, compiling `source()` if it is not cached."""

    def build(target: Path) -> None:
        compiler, code = c_compiler(), target.with_suffix(".c")
        code.write_text(source(), encoding="utf-8")
        command = [*compiler, *_FLAGS, *flags, str(code), "-o", str(target), "-lm"]
        # The compiler's own temporary files go there too, as the usual place may be read-only.
        environment = {**os.environ, "TMPDIR": str(target.parent)}
        done = subprocess.run(command, capture_output=True, errors="replace", env=environment)
        if done.returncode:
            raise CaffeError(
                f"the C compiler '{compiler[0]}' failed with status {done.returncode}. Check that "
                "it works and that the disk has room, or name another in the variable CC. "
                f"It said:\n{done.stderr.strip()[-1500:]}"
            )

    digest = hashlib.sha256(repr((identity, _FLAGS, flags)).encode()).hexdigest()
    name = f"{stem}-{digest[:32]}.so"
    try:
        try:
            return ctypes.CDLL(str(cached_file(name, build)))
        except OSError:  # damaged, or built against another system's libraries
            return ctypes.CDLL(str(cached_file(name, build, rebuild=True)))
    except OSError as error:
        raise CaffeError(
            f"compiled code cannot be stored or loaded: {error}. Set CAFFE_FEM_CACHE to a folder "
            "that has room and from which programs may run."
        ) from error


def compile_c(source: Path, defines: Mapping[str, int] | None = None) -> ctypes.CDLL:
    """Compile a C file for this processor, with exact arithmetic. Not collective.

    Its functions take numbers and NumPy arrays, whose types are checked against their signatures.
    """
    text = source.read_text(encoding="utf-8")
    for name in re.findall(r'^#include "(.+)"', text, re.MULTILINE):
        text = text.replace(f'#include "{name}"', (source.parent / name).read_text("utf-8"))
    macros = "".join(f"#define {name} {int(value)}\n" for name, value in (defines or {}).items())
    library = cached_library(source.stem, macros + text, lambda: macros + text, ())
    aliases = {name: base for base, name in re.findall(r"^typedef (\w+) (\w+)", text, re.MULTILINE)}
    for name, listed in re.findall(r"^(?:void|int) (\w+)\(([^)]+)\)", text, re.MULTILINE):
        parameters = [] if listed == "void" else listed.split(",")
        getattr(library, name).argtypes = [_argument_type(each, aliases) for each in parameters]
    return library


def _argument_type(parameter: str, aliases: Mapping[str, str]) -> Any:
    base = parameter.replace("const ", "").split()[0]
    if base in _C_TYPES and not re.search(r"[*[]", parameter):
        return _C_TYPES[base]
    element = _C_TYPES.get(aliases.get(base, base))
    return _ArrayOf(np.dtype(element) if element else None, is_written="const " not in parameter)


@dataclass(frozen=True)
class _ArrayOf:
    element: np.dtype | None  # None for a struct, which is not checked
    is_written: bool

    def from_param(self, value: Any) -> Any:
        """An array that is only read may be copied into the right type and order."""
        if not isinstance(value, np.ndarray):
            return ctypes.c_void_p.from_param(value)
        wanted = value.dtype if self.element is None else self.element
        array = value.astype(wanted, order="C", casting="same_kind", copy=False)
        if self.is_written and array is not value:
            raise TypeError(f"the kernel writes to a contiguous array of {wanted}")
        pointer = ctypes.c_void_p(array.__array_interface__["data"][0])
        vars(pointer)["array"] = array  # a copy must outlive the call
        return pointer
