"""A flow whose velocity at the surface is given, in place of the Stokes solver."""
