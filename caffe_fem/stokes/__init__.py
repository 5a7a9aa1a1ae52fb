"""The nonlinear Stokes problem."""
