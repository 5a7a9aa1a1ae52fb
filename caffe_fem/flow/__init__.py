"""Ice flow coupled to its fabric and heat."""

import mpi4py.MPI  # noqa: F401  (the DOLFINx wheel needs it first)
