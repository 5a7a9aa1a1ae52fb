"""DOLFINx meshes with named boundaries."""
