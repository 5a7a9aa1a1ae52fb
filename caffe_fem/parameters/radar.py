"""The radar's defaults. `--help` shows them, so they stand apart from NumPy."""

PERPENDICULAR, ANISOTROPY = 3.15, 0.034  # a crystal's permittivity across its c-axis; more along it
FREQUENCY = 300e6  # Hz
