"""A steady column of ice, as in section 3 of Greve, Placidi and Seddik (2009)."""

from caffe_fem.cores.column.profile import Column, solve_column

__all__ = ["Column", "solve_column"]
