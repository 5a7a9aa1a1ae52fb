"""A flow law and a sliding law of your own, in UFL: mpiexec -n 2 python own_laws.py"""

from mpi4py import MPI  # isort: skip

import numpy as np
import ufl
from dolfinx import fem, mesh

from caffe_fem import Cryostatic, FabricModel, Flow, Ice, Slip, physics

# A slab, 500 m thick and 20 km long, that falls 1 m in 100.
BED, ENDS, TOP = 1, 2, 3
quadrilateral = mesh.CellType.quadrilateral
ice = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [20_000, 500]], [40, 6], quadrilateral)
facets = mesh.locate_entities_boundary(ice, 1, lambda x: np.isfinite(x[0]))
_, z, _ = mesh.compute_midpoints(ice, 1, facets).T
tags = mesh.meshtags(ice, 1, facets, np.select([z < 1, z > 499], [BED, TOP], ENDS))
ice.geometry.x[:, 1] -= 0.01 * ice.geometry.x[:, 0]

# Laws may hold Constants and Functions, which each solve reads again.
strength = fem.Constant(ice, 0.1)  # MPa


def law(strain_rate, rate_factor, fabric):
    """Glen's law with n = 4, as soft as the usual one at 0.1 MPa."""
    return physics.stress(strain_rate, rate_factor / 0.1, fabric.enhancement, exponent=4)


def drag(velocity):
    """Regularised Coulomb friction: like Weertman's law when slow, and never above `strength`."""
    speed = ufl.sqrt(ufl.dot(velocity, velocity) + 1e-6)
    return strength * (speed / (speed + 50)) ** (1 / 3) * velocity / speed


boundaries = {BED: Slip(drag=drag), ENDS: Cryostatic()}
fabric = FabricModel(model="prescribed", a2=(0.2, 0.2, 0.6))
flow = Flow(ice, tags, boundaries, ice=Ice(temperature=-10), fabric=fabric, law=law)
for strength.value in (0.1, 0.07):
    assert flow.solve().converged
    top, bed = flow.core(10_000.0)["vx"][[0, -1]]
    if ice.comm.rank == 0:
        print(f"On {strength.value} MPa the ice moves at {top:.2f} m/yr, and slides at {bed:.2f}.")
