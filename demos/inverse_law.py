"""The paper's inverse flow law, with E inside the form: mpiexec -n 2 python inverse_law.py

Here E follows the local strain rate, with no smoothing, so the fabric must not be strong.
"""

from mpi4py import MPI  # isort: skip

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

from caffe_fem import Fabric, Ice, physics

# A piece of an endless slab, frozen to its bed. The x axis points half a degree downhill.
ice = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2000, 1000]], [4, 12])
V, Q = fem.functionspace(ice, ("Lagrange", 2, (2,))), fem.functionspace(ice, ("Lagrange", 1))
bed = mesh.locate_entities_boundary(ice, 1, lambda x: x[1] < 1)
ends = mesh.locate_entities_boundary(ice, 1, lambda x: (x[0] < 1) | (x[0] > 1999))
conditions = [
    fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, bed), V),
    fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(1), 1, ends), V.sub(1)),
]

fabric = Fabric(ice)
fabric.set(np.diag([0.25, 0.25, 0.5]))

# S = (E A)^(-1/3) d^(-2/3) D, where E depends on the direction of D.
velocity, pressure = fem.Function(V), fem.Function(Q)
strain_rate = ufl.sym(ufl.grad(velocity))
enhancement = physics.enhancement(physics.deformability(strain_rate, fabric.a2, fabric.a4))
stress = physics.stress(strain_rate, float(physics.rate_factor(-10.0)), enhancement, floor=1e-7)

v, q, dx = ufl.TestFunction(V), ufl.TestFunction(Q), ufl.dx(degree=4)
weight = Ice().weight * np.sin(np.radians(0.5))  # the rest of it only adds to the pressure
momentum = (ufl.inner(stress, ufl.grad(v)) - pressure * ufl.div(v) - weight * v[0]) * dx
stokes = NonlinearProblem(
    [momentum, -q * ufl.div(velocity) * dx],
    [velocity, pressure],
    bcs=conditions,
    petsc_options_prefix="inverse_",
    petsc_options={
        "snes_linesearch_type": "bt",
        "snes_error_if_not_converged": True,
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
    },
)

velocity.interpolate(lambda x: [1 - (1 - x[1] / 1000) ** 4, 0 * x[1]])  # Newton needs a fair start
stokes.solve()
fastest = ice.comm.allreduce(velocity.x.array.max(), MPI.MAX)
if ice.comm.rank == 0:
    print(f"The surface moves at {fastest:.3f} m/yr.")
