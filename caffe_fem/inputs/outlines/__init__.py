"""The outline of a glacier, from a GIS or from text."""

from caffe_fem.inputs.outlines.reader import declared_crs, read_outline

__all__ = ["declared_crs", "read_outline"]
