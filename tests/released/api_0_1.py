"""A user's script for the API of commit 3ee6d32. It must run as it is on every later release."""

from mpi4py import MPI  # isort: skip

from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem, mesh

import caffe_fem
from caffe_fem import FabricModel, FabricSample, Ice, MeasuredFabric, physics

Path("column.toml").write_text(
    'kind = "column"\n[column]\nthickness = 2782\nslope = 0.0009\naccumulation = 0.07\n'
    '[fabric]\nmodel = "exact"\nfeedback = false\niota = 1.0\n'
)
case = caffe_fem.load_case("column.toml", overrides=["ice.temperature=-30"])
assert (case.kind, case.path.name, case.notes) == ("column", "column.toml", ())
assert "accumulation = 0.1" in case.with_overrides({"column.accumulation": 0.1}).to_toml(".")
assert {"kind", "directions", "memory_bytes"} <= set(caffe_fem.check(case, overrides=(), comm=None))
result = caffe_fem.run(
    case, "column", overrides={}, resume=False, start_from=None, figures=False, progress=None
)
assert isinstance(result, caffe_fem.Result) and result.converged
assert result.summary["kind"] == "column" and result.folder == Path("column")
profile = result.table("profile.csv")
assert list(profile)[:7] == ["depth", "vx", "vz", "stress", "fluidity", "temperature", "age"]
print(f"{profile['vx'][0]:.4f}")
assert {"divide", "dome", "edml", "parcel", "raymond", "valley"} <= set(caffe_fem.demos())

try:
    caffe_fem.load_case("missing.toml")
except caffe_fem.InputError as error:
    assert isinstance(error, caffe_fem.CaffeError)
assert issubclass(caffe_fem.SolverError, caffe_fem.CaffeError)

Path("core.csv").write_text("depth,lam1,lam2,lam3\n200,0.5,0.3,0.2\n")
(sample,) = caffe_fem.read_fabric("core.csv", columns=None)
assert isinstance(sample, FabricSample) and (sample.depth, sample.axes) == (200, None)
measured = MeasuredFabric(samples=(sample,), girdle="x", below="hold")
model = FabricModel(iota=1.0, diffusivity=lambda at: 0.05 * at["d"], refinement=2, a2=measured)
gradient = np.broadcast_to(np.diag([1e-4, 0, -1e-4]), (2, 3, 3, 3))
history = caffe_fem.advance_parcels(
    [0, 2500, 5000], gradient, -20.0, fabric=model, ice=Ice(enhancement_max=5.0), every=2
)
assert isinstance(history, caffe_fem.ParcelHistory) and history.a4.shape == (2, 2, 3, 3, 3, 3)
for name in ("time", "strain", "deformability", "enhancement", "negative_mass"):
    assert getattr(history, name).shape == (2, 2)
print(f"{history.eigenvalues[0, -1, 0]:.3f}")

shear = np.array([[0, 1e-4], [1e-4, 0]])
softest = physics.enhancement(physics.crystal_deformability(shear, np.array([0, 0, 1.0])))
rate_factor = physics.rate_factor(physics.homologous_temperature(-20.0, pressure=10.0))
stress = physics.stress(shear, rate_factor, enhancement=softest, exponent=3, floor=1e-10)
assert np.allclose(stress, 2 * physics.viscosity(shear, rate_factor, softest) * shear)
assert 0 < physics.deformability(stress, history.a2[0, 0], history.a4[0, 0]) < 2.5
print(f"{physics.effective_strain_rate(stress):.5f}")

steps = []
changes = {"geometry.cells": [4, 3], "fabric.refinement": 2}
ran = caffe_fem.demo(
    "divide", "divide", overrides=changes, figures=False, progress=steps.append, comm=MPI.COMM_SELF
)
assert isinstance(steps[0], caffe_fem.Step) and ran.converged
assert (steps[0].iteration, steps[0].time) == (1, None) and steps[0].change > 0
assert list(caffe_fem.core(ran.folder, 5000))[:19] == [
    *("depth", "z", "vx", "vy", "vz", "stress", "temperature", "age"),
    *("a_xx", "a_yy", "a_zz", "a_xy", "a_xz", "a_yz"),
    *("eigenvalue_1", "eigenvalue_2", "eigenvalue_3", "deformability", "enhancement"),
]

ice = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1000, 1000]], [4, 4])
velocity = fem.Function(fem.functionspace(ice, ("Lagrange", 2, (2,))))
velocity.interpolate(lambda x: 1e-4 * np.array([x[0], -x[1]]))
fabric = caffe_fem.Fabric(
    ice, FabricModel(iota=1.0, refinement=2), smoothing=50, enhancement_max=10, enhancement_min=0.1
)
walls = mesh.locate_entities_boundary(ice, 1, lambda x: x[1] < 1)
depth = 1000 - ufl.SpatialCoordinate(ice)[1]
change = fabric.advance(velocity, 2000, viscosity=2.0, temperature=depth / 100 - 30, walls=walls)
assert fabric.a4.ufl_shape == (3, 3, 3, 3) and fabric.negative_mass < 1e-3
for function in (fabric.deformability, fabric.enhancement, fabric.log_enhancement):
    assert isinstance(function, fem.Function)
print(f"{change:.3f}", f"{fabric.a2.x.array.reshape(-1, 3, 3)[:, 2, 2].max():.3f}")
