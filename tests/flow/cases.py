"""Small flow cases, and a way to run them on however many ranks the test has."""

import tomli_w
from mpi4py import MPI

import caffe_fem

WORLD = MPI.COMM_WORLD
WALL = {"type": "slip"}

DIVIDE = {
    "geometry": {"x": [0, 8000], "bed": "60 * cos(x / 1000)", "surface": 1000, "cells": [9, 5]},
    "ice": {"temperature": "-35 + 25 * (depth / thickness)**2"},
    "fabric": {"iota": 1.0, "diffusivity": "0.1 * d", "migration_rate": "d", "refinement": 2},
    "boundaries": {
        "surface": {"type": "slip", "inflow": 0.1},
        "left": WALL,
        "right": {"type": "outflow"},
    },
    "solver": {"tolerance": 1e-6},
}
SPREADING = {
    "geometry": {"x": [0, 2000], "bed": 0, "surface": 1000, "cells": [3, 12]},
    "ice": {"rate_factor": 2.0},
    "fabric": {"iota": 1.0, "model": "exact"},
    "boundaries": {
        "bed": WALL,
        "left": WALL,
        "right": {"type": "velocity", "value": ["1e-4 * x", "-1e-4 * z"]},
    },
}
SLAB = {
    "geometry": {
        "x": [0, 2000],
        "bed": 0,
        "surface": 1000,
        "cells": [4, 8],
        "periodic": ["x"],
        "tilt": 0.5,
    },
    "ice": {"rate_factor": 10.0},
    "fabric": {"iota": 1.0, "diffusivity": "0.1 * d"},
}


def run(case, folder, changes=None, comm=WORLD, **options):
    path = folder.with_suffix(".toml")
    if comm.rank == 0:
        path.write_text(tomli_w.dumps({"kind": "flow", **case}))
    comm.barrier()
    return caffe_fem.run(path, folder, overrides=changes or {}, figures=False, comm=comm, **options)
