"""Case files, formulas and users' tables."""
