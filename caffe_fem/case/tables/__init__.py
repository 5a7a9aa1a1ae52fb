"""The one reader of the tables that users bring, as their programs saved them."""

from caffe_fem.case.tables.reader import Table, read_table

__all__ = ["Table", "read_table"]
