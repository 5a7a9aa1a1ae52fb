"""A Stokes problem of your own, coupled to caffe-fem's fabric: mpiexec -n 2 python own_stokes.py"""

from mpi4py import MPI  # isort: skip

import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

from caffe_fem import Fabric, FabricModel, physics

# Half a divide on a frozen bed. Ice is drawn out on the right, and enters at the surface.
ice = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [8000, 1000]], [24, 8])
V, Q = fem.functionspace(ice, ("Lagrange", 2, (2,))), fem.functionspace(ice, ("Lagrange", 1))
velocity, pressure, profile = fem.Function(V), fem.Function(Q), fem.Function(V)
profile.interpolate(lambda x: [x[0] * x[1] / 8e6, -(x[1] ** 2) / 16e6])
velocity.interpolate(profile)
held = mesh.locate_entities_boundary(ice, 1, lambda x: (x[1] < 1e-6) | (x[0] > 8000 - 1e-6))
divide = mesh.locate_entities_boundary(ice, 1, lambda x: x[0] < 1e-6)
conditions = [
    fem.dirichletbc(profile, fem.locate_dofs_topological(V, 1, held)),
    fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(0), 1, divide), V.sub(0)),
]

fabric = Fabric(ice, FabricModel(iota=1.0, diffusivity=lambda at: 0.05 * at["d"]), smoothing=50.0)
temperature = -10 - 0.02 * ufl.SpatialCoordinate(ice)[1]
strain_rate = ufl.sym(ufl.grad(velocity))
viscosity = physics.viscosity(strain_rate, physics.rate_factor(temperature), fabric.enhancement)

u, p, v, q = ufl.TrialFunction(V), ufl.TrialFunction(Q), ufl.TestFunction(V), ufl.TestFunction(Q)
dx, zero = ufl.dx(degree=4), fem.Constant(ice, 0.0)
drag = 2 * viscosity * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * dx
stokes = LinearProblem(
    [[drag, -p * ufl.div(v) * dx], [-q * ufl.div(u) * dx, None]],
    [zero * v[1] * dx, zero * q * dx],  # on level ground the weight only adds to the pressure
    u=[velocity, pressure],
    bcs=conditions,
    petsc_options_prefix="own_",
    petsc_options={"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
)

for _ in range(100):
    stokes.solve()
    assert stokes.solver.getConvergedReason() > 0
    if fabric.advance(velocity, viscosity=viscosity, temperature=temperature) < 1e-3:
        break
else:
    raise SystemExit("ln E did not converge")
softest = ice.comm.allreduce(fabric.enhancement.x.array.max(), MPI.MAX)
if ice.comm.rank == 0:
    print(f"The largest enhancement is {softest:.2f}.")
