"""DOLFINx meshes with named boundaries."""

import mpi4py.MPI  # noqa: F401  (the DOLFINx wheel needs it first)
