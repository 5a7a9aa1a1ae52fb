"""Meshes and tags as a script makes them."""

import basix.ufl
import numpy as np
from dolfinx import fem, mesh
from mpi4py import MPI

from caffe_fem import FabricModel, Flow, Ice, NoSlip, Outflow, Slip, Velocity

WORLD = MPI.COMM_WORLD
BED, TOP, LEFT, RIGHT, SIDES = 0, 20, 3, 4, 5
THINNING = 1e-4  # 1/yr
ISOTROPIC = FabricModel(model="isotropic")


def box(cells=(3, 8), cell_type="quadrilateral", comm=WORLD, length=2000.0, **options):
    kind = mesh.CellType[cell_type]
    if len(cells) == 2:
        return mesh.create_rectangle(comm, [[0, 0], [length, 1000]], cells, kind, **options)
    return mesh.create_box(comm, [[0, 0, 0], [length, 1000, 1000]], cells, kind, **options)


def of_degree(degree, cells=(3, 4)):
    """Triangles with nodes of their own inside. Several ranks get no ghost cells."""
    straight = box(cells, "triangle", MPI.COMM_SELF)
    element = basix.ufl.element("Lagrange", "triangle", degree, shape=(2,))
    space = fem.functionspace(straight, ("Lagrange", degree))
    nodes, dofs = space.tabulate_dof_coordinates()[:, :2], space.dofmap.list.astype(np.int64)
    if WORLD.rank:
        nodes, dofs = nodes[:0], dofs[:0]
    return mesh.create_mesh(WORLD, dofs, element, nodes)


def tags_of(ice):
    top = ice.topology.dim
    facets = mesh.locate_entities_boundary(ice, top - 1, lambda x: np.isfinite(x[0]))
    middles = mesh.compute_midpoints(ice, top - 1, facets)
    x, z = middles[:, 0], middles[:, top - 1]
    length = ice.comm.allreduce(ice.geometry.x[:, 0].max(initial=0), MPI.MAX)
    where = [z < 1e-6, z > 1000 - 1e-6, x < 1e-6, x > length - 1e-6]
    return mesh.meshtags(ice, top - 1, facets, np.select(where, [BED, TOP, LEFT, RIGHT], SIDES))


def thinning(ice, /, **options):
    """Pure shear, in which ice that has sunk to z is strained by ln(1000 / z)."""
    across = (0.0,) * (ice.topology.dim - 2)
    pull = Velocity((lambda at: THINNING * at["x"], *across, lambda at: -THINNING * at["z"]))
    boundaries = {BED: Slip(), LEFT: Slip(), RIGHT: pull} | ({SIDES: Slip()} if across else {})
    options = {
        "ice": Ice(rate_factor=2.0),
        "fabric": FabricModel(model="exact", iota=1.0),
    } | options
    return Flow(ice, tags_of(ice), boundaries, **options)


def divide(ice=None, /, bed=None, snow=0.1, **options):
    ice = ice or box((6, 4), length=6000.0)
    boundaries = {BED: bed or NoSlip(), TOP: Slip(inflow=snow), LEFT: Slip(), RIGHT: Outflow()}
    fabric = FabricModel(iota=1.0, diffusivity="0.1 * d", refinement=2)
    return Flow(ice, tags_of(ice), boundaries, **({"fabric": fabric} | options))


def scalar(ice, values, degree=1):
    function = fem.Function(fem.functionspace(ice, ("Lagrange", degree)))
    function.interpolate(lambda x: values(x) + 0 * x[0])
    return function


def heights(function):
    space = function.function_space
    return space.tabulate_dof_coordinates()[:, space.mesh.topology.dim - 1]
