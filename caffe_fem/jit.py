"""Compiling forms, expressions and C kernels into the cache.

FFCx writes the C, but its own cache is passed over: that one blocks after a killed compile, cannot
be read-only, and needs setuptools and Python's headers.
"""

import ctypes
import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from caffe_fem.cache import cached_file
from caffe_fem.errors import CaffeError
from caffe_fem.parallel import Comm, together

_NATIVE = "-mcpu=native" if platform.machine() in ("arm64", "ppc64le") else "-march=native"
_FLAGS = ("-O3", _NATIVE, "-fno-math-errno", "-fPIC", "-shared")
# What makes -ffast-math fast, without its loss of NaN or its change to the whole process's
# handling of tiny numbers. Full unrolling would triple the time to compile.
_FORM_FLAGS = (
    *("-std=c17", "-O2", "-ftree-vectorize", "-ffp-contract=fast"),
    *("-fassociative-math", "-fno-signed-zeros", "-fno-trapping-math"),
)
_ACCESSORS = """
const void *address(void) { return &OBJECT; }
int coefficient_count(void) { return OBJECT.num_coefficients; }
int coefficient_position(int i) { return OBJECT.original_coefficient_positions[i]; }
"""
_FORM_ACCESSORS = """
int integral_offset(int type) { return OBJECT.form_integral_offsets[type]; }
int integral_id(int i) { return OBJECT.form_integral_ids[i]; }
"""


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


def _library(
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
    """Compile a C file for this processor, with exact arithmetic. Not collective."""
    text = source.read_text(encoding="utf-8")
    for name in re.findall(r'^#include "(.+)"', text, re.MULTILINE):
        text = text.replace(f'#include "{name}"', (source.parent / name).read_text("utf-8"))
    macros = "".join(f"#define {name} {int(value)}\n" for name, value in (defines or {}).items())
    return _library(source.stem, macros + text, lambda: macros + text, ())


def _generated(kind: str, item: Any, signature: str, comm: Comm) -> ctypes.CDLL:
    """The library that FFCx generates for a form, or for an expression and its points."""
    import basix
    import ffcx.codegeneration
    import ufl

    accessors = _ACCESSORS + (_FORM_ACCESSORS if kind == "form" else "")

    def source() -> str:
        import ffcx.compiler
        import ffcx.options

        # The defaults, since a stray ffcx_options.json must not change what the cache holds.
        options = {key: entry[1] for key, entry in ffcx.options.FFCX_DEFAULT_OPTIONS.items()}
        (header, body), _ = ffcx.compiler.compile_ufl_objects([item], options, namespace="caffe")
        name = re.findall(rf"extern ufcx_{kind} (\w+);", header)[0]
        interface = Path(ffcx.codegeneration.get_include_path(), "ufcx.h").read_text("utf-8")
        body = body.replace("#include <ufcx.h>", interface.replace("#pragma once", ""))
        return body + accessors.replace("OBJECT", name)

    identity = repr((signature, accessors, ffcx.__version__, basix.__version__, ufl.__version__))
    for my_turn in (comm.rank == 0, comm.rank > 0):  # the others then find it in the cache
        with together(comm):
            if my_turn:
                library = _library(kind, identity, source, _FORM_FLAGS)
    library.address.restype = ctypes.c_void_p
    return library


def _used(library: ctypes.CDLL, coefficients: Sequence[Any]) -> list[Any]:
    positions = map(library.coefficient_position, range(library.coefficient_count()))
    return [coefficients[position]._cpp_object for position in positions]


def compile_form(form: Any, comm: Comm) -> Any:
    """Like `dolfinx.fem.form`, for a UFL form or nested lists of them. Collective."""
    import ufl
    from dolfinx import cpp, fem
    from dolfinx.fem.forms import get_integration_domains

    if isinstance(form, list | tuple):
        return [compile_form(part, comm) for part in form]
    if not isinstance(form, ufl.Form):
        return fem.form(form)  # None or a zero form, which need no compiler
    library = _generated("form", form, form.signature(), comm)
    ((mesh, markers),) = form.subdomain_data().items()
    subdomains = {}
    for name, data in markers.items():
        kind = fem.IntegralType[name]
        span = range(library.integral_offset(kind.value), library.integral_offset(kind.value + 1))
        tags = next((tags for tags in data if tags is not None), None)
        ids = sorted({library.integral_id(i) for i in span})
        subdomains[kind] = get_integration_domains(kind, tags, ids)
    compiled = cpp.fem.Form_float64(
        [library.address()],
        [argument.ufl_function_space()._cpp_object for argument in form.arguments()],
        _used(library, form.coefficients()),
        [constant._cpp_object for constant in form.constants()],
        subdomains,
        [],
        mesh.ufl_cargo(),
    )
    return fem.Form(compiled)


def compile_expression(expression: Any, points: Any, comm: Comm) -> Any:
    """Like `dolfinx.fem.Expression`, at points of the reference cell. Collective."""
    import ffcx.naming
    import numpy as np
    from dolfinx import cpp, fem
    from ufl.algorithms import analysis

    points = np.ascontiguousarray(np.atleast_2d(points), dtype=np.float64)
    # FFCx signs the points by their printed form, which drops digits and rows.
    exact_points = repr(points.shape) + points.tobytes().hex()
    signature = ffcx.naming.compute_signature([(expression, points[:0])], exact_points)
    library = _generated("expression", (expression, points), signature, comm)
    spaces = [a.ufl_function_space()._cpp_object for a in analysis.extract_arguments(expression)]
    compiled = fem.Expression.__new__(fem.Expression)  # its constructor would compile again
    compiled._ufl_expression = expression
    compiled._argument_space = spaces[0] if spaces else None
    compiled._cpp_object = cpp.fem.create_expression_float64(
        library.address(),
        _used(library, analysis.extract_coefficients(expression)),
        [constant._cpp_object for constant in analysis.extract_constants(expression)],
        [],
        compiled._argument_space,
    )
    return compiled
