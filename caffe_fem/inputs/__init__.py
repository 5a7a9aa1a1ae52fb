"""Every data file that users bring: tables, grids, outlines, fabrics and gmsh scripts."""
