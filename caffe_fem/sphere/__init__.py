"""The fabric at one place: a mesh of directions, moments, and the exact solution."""
