"""Half an ice divide on a DOLFINx mesh of your own: mpiexec -n 2 python own_mesh.py"""

from mpi4py import MPI  # isort: skip

import numpy as np
from dolfinx import fem, io, mesh

from caffe_fem import FabricModel, Flow, NoSlip, Outflow, Slip

# The mesh is in metres, and z points up. Its facets get the tags 1 to 4.
BED, TOP, DIVIDE, FLANK = 1, 2, 3, 4
quadrilateral = mesh.CellType.quadrilateral
ice = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [10_000, 1000]], [30, 10], quadrilateral)
facets = mesh.locate_entities_boundary(ice, 1, lambda x: np.isfinite(x[0]))
x, z, _ = mesh.compute_midpoints(ice, 1, facets).T
tags = mesh.meshtags(ice, 1, facets, np.select([z < 1, z > 999, x < 1], [BED, TOP, DIVIDE], FLANK))

# Snow enters at 0.1 m/yr, and the outflow carries it away.
boundaries = {BED: NoSlip(), TOP: Slip(inflow=0.1), DIVIDE: Slip(), FLANK: Outflow()}
flow = Flow(ice, tags, boundaries, fabric=FabricModel(iota=1.0, diffusivity="0.1 * d"))
assert flow.solve().converged

core = flow.core(5000.0)
if ice.comm.rank == 0:
    a_zz, enhancement = (np.interp(500, core["depth"], core[n]) for n in ("a_zz", "enhancement"))
    print(f"At 5 km and 500 m depth, a_zz is {a_zz:.3f} and E is {enhancement:.3f}.")

# The fabric's nodes lie inside the cells, so move its values to the corners before writing them.
a2 = fem.Function(fem.functionspace(ice, ("DG", 1, (3, 3))), name="a2")
a2.interpolate(flow.fabric.a2)
for function in (flow.velocity, a2):
    with io.VTKFile(ice.comm, f"output/own-mesh/{function.name}.pvd", "w") as file:
        file.write_function(function)
