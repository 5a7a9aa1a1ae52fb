"""All that we use of DOLFINx beyond its public API. `test_dolfinx_internals.py` tries each part.

Forms and expressions: FFCx writes their C, but DOLFINx's cache is passed over. That one blocks
after a killed compile, cannot be read-only, and needs setuptools and Python's headers.

Meshes: no public call joins a topology to another geometry, as a periodic seam needs, and a
partitioner must return DOLFINx's C++ type.
"""

import ctypes
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mpi4py.MPI  # noqa: F401  (the DOLFINx wheel needs it first)  # isort: skip

import basix
import ffcx.codegeneration
import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.fem.forms import get_integration_domains
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.algorithms import analysis
from ufl.algorithms.signature import compute_expression_signature

from caffe_fem.jit import cached_library
from caffe_fem.parallel import Comm, together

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


def _generated(kind: str, item: Any, signature: str, comm: Comm | None) -> ctypes.CDLL:
    """The library that FFCx generates for a form, or for an expression and its points."""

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
    rank = 0 if comm is None else comm.rank
    for my_turn in (rank == 0, rank > 0):  # the others then find it in the cache
        with together(comm):
            if my_turn:
                library = cached_library(kind, identity, source, _FORM_FLAGS)
    library.address.restype = ctypes.c_void_p
    return library


def _used(library: ctypes.CDLL, coefficients: Sequence[Any]) -> list[Any]:
    positions = map(library.coefficient_position, range(library.coefficient_count()))
    return [coefficients[position]._cpp_object for position in positions]


def compile_form(form: Any, comm: Comm) -> Any:
    """Like `dolfinx.fem.form`, for a UFL form or nested lists of them. Collective."""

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


def compile_expression(expression: Any, points: Any, comm: Comm | None) -> Any:
    """Like `dolfinx.fem.Expression`, at points of the reference cell. Collective over `comm`."""

    points = np.ascontiguousarray(np.atleast_2d(points), dtype=np.float64)
    coefficients = analysis.extract_coefficients(expression)
    constants = analysis.extract_constants(expression)
    # FFCx's own signature rounds the points, and changes with each new `ufl.variable` of a process.
    labels = sorted(analysis.extract_type(expression, ufl.classes.Label), key=lambda v: v.count())
    groups = coefficients, constants, labels, ufl.domain.extract_domains(expression)
    numbers = {item: number for group in groups for number, item in enumerate(group)}
    signature = compute_expression_signature(expression, numbers)
    signature += repr(points.shape) + points.tobytes().hex()
    library = _generated("expression", (expression, points), signature, comm)
    compiled = fem.Expression.__new__(fem.Expression)  # its constructor would compile again
    compiled._ufl_expression = expression
    compiled._argument_space = None
    compiled._cpp_object = cpp.fem.create_expression_float64(
        library.address(),
        _used(library, coefficients),
        [constant._cpp_object for constant in constants],
        [],
        None,
    )
    return compiled


def joined_mesh(comm: Comm, topology: Any, geometry: Any, element: Any) -> Mesh:
    joined = cpp.mesh.Mesh_float64(comm, topology._cpp_object, geometry._cpp_object)
    return Mesh(joined, ufl.Mesh(element))


def destinations(ranks: NDArray, offsets: NDArray) -> Any:
    """What a partitioner returns: cell c goes to `ranks[offsets[c] : offsets[c + 1]]`."""
    return cpp.graph.AdjacencyList_int32(ranks.astype(np.int32), offsets.astype(np.int32))
