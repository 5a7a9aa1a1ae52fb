"""Small flows for the Stokes tests."""

import numpy as np
from mpi4py import MPI

from caffe_fem.geometry.build import build_domain
from caffe_fem.parameters.boundaries import Outflow, Slip
from caffe_fem.parameters.fields import evaluate
from caffe_fem.parameters.geometry import Extrusion, MeshFile
from caffe_fem.parameters.ice import Ice
from caffe_fem.parameters.problems import Solver
from caffe_fem.stokes.solver import Stokes

WORLD = MPI.COMM_WORLD
WEIGHT = Ice().weight


class Flow:
    def __init__(
        self,
        geometry,
        boundaries=None,
        softness=100.0,
        n=3.0,
        comm=WORLD,
        snow=None,
        law=None,
        **solver,
    ):
        self.comm = comm
        self.domain = build_domain(geometry, comm)
        self.stokes = Stokes(
            self.domain, Ice(exponent=n), boundaries or {}, Solver(**solver), snow, law
        )
        self.set_softness(softness)

    def set_softness(self, field):
        at = self.domain.variables(self.stokes.equations.points)
        self.stokes.set_softness(evaluate(field, at), np.ones_like(at["x"]))

    def solve(self, tolerance=1e-8):
        self.report = self.stokes.solve(tolerance)
        assert self.report.converged
        return self

    @property
    def at(self):
        """The variables at the cells' nodes."""
        return self.domain.variables(self.domain.cell.nodes)

    @property
    def velocity(self):
        """As (owned cells, nodes, component)."""
        function = self.stokes.velocity
        by_node = function.x.array.reshape(-1, self.domain.dimension)
        return by_node[function.function_space.dofmap.list[: self.domain.owned_cells]]

    @property
    def pressure(self):
        cell = self.domain.cell
        return (
            self.domain.at_nodes(self.stokes.pressure)[: self.domain.owned_cells]
            @ cell.shapes(cell.nodes, degree=1).T
        )

    def largest(self, values):
        return self.comm.allreduce(np.abs(values).max(initial=0.0), op=max)

    def flux(self, name):
        """Out through a boundary, by quadrature of the velocity."""
        (face,) = (face for face in self.stokes.terms.faces if face.name == name)
        velocity = face.shapes @ self.velocity[face.cells[:, None], face.cell_nodes]
        return self.comm.allreduce(((velocity * face.normals).sum(axis=-1) * face.weights).sum())


def slab(cells=(3, 8), periodic=("x",), **more):
    shape = {"x": (0.0, 3000.0), "bed": 0.0, "surface": 1000.0, "tilt": 0.5, **more}
    across = (0.0, 3000.0) if len(cells) == 3 else None
    return Extrusion(y=across, cells=cells, periodic=periodic, **shape)


def bumpy(cells, length=10_000.0):
    """ISMIP-HOM experiment B, or in 3-D experiment A."""
    slope, wave, is_3d = np.tan(np.radians(0.5)), 2 * np.pi / length, len(cells) == 3

    def bed(at):
        bumps = np.sin(wave * at["x"]) * (np.sin(wave * at["y"]) if is_3d else 1)
        return -slope * at["x"] - 1000 + 500 * bumps

    return Extrusion(
        x=(0.0, length),
        y=(0.0, length) if is_3d else None,
        cells=cells,
        periodic=("x", "y") if is_3d else ("x",),
        surface=lambda at: -slope * at["x"],
        bed=bed,
    )


def divide(cells, length=20_000.0, **more):
    """A geometry and its boundaries: a fixed surface fed by snow, over an uneven bed."""
    geometry = Extrusion(
        x=(0.0, length),
        y=(0.0, length) if len(cells) == 3 else None,
        cells=cells,
        bed=lambda at: 200 * np.sin(5 * at["x"] / length) * np.cos(4 * at["y"] / length),
        surface=2000.0,
        **more,
    )
    return geometry, {"surface": Slip(inflow=0.1), "sides": Slip(), "right": Outflow()}


def simplices(folder, solid, size, more="", **settings):
    """Triangles or tetrahedra of one OpenCASCADE solid, such as `Box(1) = {...}`."""
    path = folder / f"simplices-{size}.geo"
    if WORLD.rank == 0:
        sizes = f"Mesh.MeshSizeMin = {size};\nMesh.MeshSizeMax = {size};\n"
        path.write_text(f'SetFactory("OpenCASCADE");\n{solid};\n{sizes}{more}\n')
    WORLD.barrier()
    return MeshFile(path=path, **settings)
