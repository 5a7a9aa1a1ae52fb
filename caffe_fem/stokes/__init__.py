"""The nonlinear Stokes problem."""

import mpi4py.MPI  # noqa: F401  (the DOLFINx wheel needs it first)
