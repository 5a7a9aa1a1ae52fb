"""The fabric at every point of a mesh."""
