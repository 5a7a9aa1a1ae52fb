from tests.inputs.grid_files import gis, site  # noqa: F401
