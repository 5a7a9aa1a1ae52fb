"""Plain typed descriptions of a problem. Solvers take these and never see a case file."""
