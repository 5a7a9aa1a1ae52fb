# DOLFINx from conda-forge. After `conda activate caffe-fem`, run `make demo` or `pip install .`
name: caffe-fem
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - mpich
  - c-compiler
  - python-gmsh
  - lazy-loader
  - matplotlib-base
  - netcdf4
  - numpy
  - openpyxl
  - pint
  - pydantic>=2.7
  - pyogrio
  - pyproj
  - rasterio
  - rich
  - scipy
  - shapely
  - tomli-w
  - pip
