"""What the ice carries: fabric, age, heat and its own surface."""

import mpi4py.MPI  # noqa: F401  (the DOLFINx wheel needs it first)
