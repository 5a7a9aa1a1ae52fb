"""Maps: NetCDF, GeoTIFF and ESRI grids, and tables over x and y, all by one path.

A reader gives a `Layout` and the pixels of any window. `placement` finds the window that the mesh
needs, `pixels` cleans and averages it, and `maps` makes the field.
"""

from caffe_fem.inputs.grids.files import declared_system, is_grid
from caffe_fem.inputs.grids.maps import grid_field, table_map

__all__ = ["declared_system", "grid_field", "is_grid", "table_map"]
