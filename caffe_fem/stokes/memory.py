"""Which linear solver a mesh gets, and how much memory it needs. Imports no DOLFINx."""

import math

# Unknowns of velocity and pressure to a cell, in a large mesh.
_UNKNOWNS = {"triangle": 4.5, "quadrilateral": 9.0, "tetrahedron": 4.6, "hexahedron": 25.0}


def uses_iterative(cell_type: str, cells: int, layers: int | None, linear: str) -> bool:
    """What `solver.linear` comes to. `layers` is None for a mesh that is not extruded."""
    if linear != "auto":
        return linear == "iterative"
    if cell_type in ("triangle", "quadrilateral"):
        return False
    return cells * _UNKNOWNS[cell_type] > (2_000 if layers else 20_000)


def expected_bytes(cell_type: str, cells: int, layers: int | None, linear: str) -> int:
    """What the Stokes solver adds to the peak memory of all ranks together."""
    unknowns = cells * _UNKNOWNS[cell_type]
    return int(unknowns * 250 * math.log2(unknowns + 2))
