"""Which linear solver a mesh gets, and how much memory it needs. Imports no DOLFINx."""

import math

# Unknowns of velocity and pressure to a cell, in a large mesh.
_UNKNOWNS = {"triangle": 4.55, "quadrilateral": 9.1, "tetrahedron": 4.9, "hexahedron": 26.0}
# Peak bytes to an unknown, fitted to runs of 5 000 to 300 000 unknowns.
_ITERATIVE = {"triangle": 1550, "quadrilateral": 1750, "tetrahedron": 3650, "hexahedron": 2300}
_DIRECT = {"triangle": 2400, "quadrilateral": 2500, "tetrahedron": 7600, "hexahedron": 9800}
_USUAL_SIZE = 25_000  # the unknowns at which `_DIRECT` holds
_LIBRARIES = 10 << 20


def _unknowns(cell_type: str, cells: int, layers: int | None) -> float:
    return cells * _UNKNOWNS[cell_type] * (1 + 0.5 / layers if layers else 1)


def uses_iterative(cell_type: str, cells: int, layers: int | None, linear: str) -> bool:
    """What `solver.linear` comes to. `layers` is None for a mesh that is not extruded."""
    if linear != "auto":
        return linear == "iterative"
    if cell_type in ("triangle", "quadrilateral"):
        return _unknowns(cell_type, cells, layers) > (15_000 if layers else 200_000)
    return _unknowns(cell_type, cells, layers) > (2_000 if layers else 20_000)


def expected_bytes(cell_type: str, cells: int, layers: int | None, linear: str) -> int:
    """What the Stokes solver adds to the peak memory of all ranks together."""
    unknowns = _unknowns(cell_type, cells, layers)
    if uses_iterative(cell_type, cells, layers, linear):
        return _LIBRARIES + int(unknowns * _ITERATIVE[cell_type])
    size = max(unknowns / _USUAL_SIZE, 0.1)
    is_plane = cell_type in ("triangle", "quadrilateral")
    fill = 1 + 0.08 * math.log(size) if is_plane else 0.5 + 0.5 * size ** (1 / 3)
    return _LIBRARIES + int(unknowns * _DIRECT[cell_type] * fill)
