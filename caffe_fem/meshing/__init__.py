"""Cells as plain arrays. gmsh's process runs this code, so it loads neither DOLFINx nor MPI."""
