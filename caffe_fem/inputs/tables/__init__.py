"""The one reader of the tables that users bring, as their programs saved them."""

from caffe_fem.inputs.tables.reader import read_table
from caffe_fem.inputs.tables.table import Table

__all__ = ["Table", "read_table"]
