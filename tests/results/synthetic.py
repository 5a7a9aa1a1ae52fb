"""Snapshots of known fields on a curved slab, made without DOLFINx."""

from itertools import permutations, product

import numpy as np

from caffe_fem.messages import note
from caffe_fem.results import drilling
from caffe_fem.results.fields import StoredFields
from caffe_fem.results.flow import write_flow_results
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.snapshot import Snapshot

CELL_TYPES = ("quadrilateral", "triangle", "hexahedron", "tetrahedron")
LENGTH, WIDTH = 10_000.0, 6_000.0


def surface(x, y):
    """A parabola, which every cell type holds exactly."""
    return 1000 - 2e-6 * x**2 + 0.01 * y


def bed(x, y):
    return surface(x, y) - 900 - 0.01 * x


def velocity(x, y, z):
    return np.stack([1 + 1e-3 * z + 1e-4 * x, 2e-4 * y, -1e-4 * z], axis=-1)


def pointwise(x, y, share):
    """Linear in the reference cell; `share` is depth over thickness."""
    a2 = np.zeros((*x.shape, 6))
    a2[..., :3] = 1 / 3 + share[..., None] * np.array([-0.25, -0.15, 0.4])
    a2[..., 4] = 0.05 * x / LENGTH
    return {
        "a2": a2,
        "deformability": 0.5 + share,
        "log_enhancement": 2 * share - x / LENGTH,
        "stress": 0.1 * share + 1e-6 * y,
        "age": 5e4 * share + 0.1 * x,
    }


def reference_points(cell_type):
    dimension = 2 if cell_type in CELL_TYPES[:2] else 3
    nodes = np.array(list(product([0, 1, 0.5], repeat=dimension)))
    if cell_type in ("triangle", "tetrahedron"):
        corners = np.vstack([np.zeros(dimension), np.eye(dimension)])
        return nodes[nodes.sum(axis=1) <= 1], (corners + corners.mean(axis=0)) / 2
    return nodes, np.array(list(product(0.5 + np.array([-1, 1]) / 12**0.5, repeat=dimension)))


def snapshot(cell_type="quadrilateral", cells=(5, 3, 4), origin=0.0, time=None, **attributes):
    nodes, points = reference_points(cell_type)
    dimension = nodes.shape[1]
    counts = np.array(cells if dimension == 3 else cells[::2])
    maps = [np.eye(dimension)]
    if cell_type in ("triangle", "tetrahedron"):
        maps = [np.cumsum(maps[0][list(order)], axis=0) for order in permutations(range(dimension))]
    corners = np.array(list(product(*map(range, counts))))

    def on_grid(reference):
        return np.array([corner + reference @ to_box for corner in corners for to_box in maps])

    def place(reference):
        unit = on_grid(reference) / counts
        y = WIDTH * unit[..., 1] if dimension == 3 else 0 * unit[..., 0]
        return LENGTH * unit[..., 0], y, 1 - unit[..., -1]

    x, y, share = place(nodes)
    thickness = surface(x, y) - bed(x, y)
    z = surface(x, y) - share * thickness
    lattice = np.rint(2 * on_grid(nodes)).astype(int)
    for axis, name in enumerate("xy"[: dimension - 1]):
        if name in attributes.get("periodic", ()):
            lattice[..., axis] %= 2 * counts[axis]
    axes = slice(None, None, 4 - dimension)
    return Snapshot(
        cell_type=cell_type,
        time=time,
        cell_ids=np.arange(len(x)),
        node_reference=nodes,
        point_reference=points,
        coordinates=np.stack([x + origin, y + origin, z], axis=-1)[..., axes],
        on_surface=share == 0,
        node_ids=np.ravel_multi_index(tuple(np.moveaxis(lattice, -1, 0)), 2 * counts + 1),
        nodal={
            "velocity": velocity(x, y, z)[..., axes],
            "pressure": 0.009 * share * thickness,
            "depth": share * thickness,
            "thickness": thickness,
            "temperature": -30 + 25 * share**2,
        },
        pointwise=pointwise(*place(points)),
        attributes={"enhancement_min": 0.1, "enhancement_max": 10, "converged": True, **attributes},
    )


def share_of(whole, comm):
    """A scattered share of the cells. Of three ranks, the first gets none."""
    if comm is None:
        return whole
    owners = np.random.default_rng(0).integers(comm.size // 3, comm.size, len(whole.cell_ids))
    return whole.select(np.flatnonzero(owners == comm.rank)[::-1])


def write(path, whole, comm=None, convergence=None):
    convergence = convergence or {"iteration": [1, 2, 3], "change": [0.5, 1e-2, 5e-5]}
    with OutputFolder(path, comm) as folder:
        write_flow_results(folder, comm, share_of(whole, comm), convergence)
    return path


def drill(path, at):
    columns, notes = drilling.drill(StoredFields(path), at)
    for text in notes.values():
        note(text)
    return columns
