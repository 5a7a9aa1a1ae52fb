"""The public fabric object, on users' own meshes."""

import numpy as np
import pytest

pytest.importorskip("dolfinx")

from dolfinx import fem, mesh
from mpi4py import MPI
from scipy.linalg import expm, logm

from caffe_fem import physics
from caffe_fem.errors import InputError
from caffe_fem.flow.fabric import Fabric
from caffe_fem.parameters.fabric import FabricModel
from caffe_fem.sphere import exact, moments

WORLD = MPI.COMM_WORLD
CELL_TYPES = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def box(cell_type, cells, **options):
    kind = mesh.CellType[cell_type]
    if cell_type in CELL_TYPES[:2]:
        return mesh.create_rectangle(WORLD, [[0, 1], [1, 2]], [cells] * 2, kind, **options)
    return mesh.create_box(WORLD, [[0, 0, 1], [1, 1, 2]], [cells] * 3, kind, **options)


def velocity_on(domain, formula):
    velocity = fem.Function(fem.functionspace(domain, ("Lagrange", 2, (domain.geometry.dim,))))
    velocity.interpolate(lambda x: np.array(formula(x)))
    return velocity


def thinning(domain):
    """Ice that entered at z = 2 has been strained by ln(2 / z)."""
    if domain.geometry.dim == 2:
        return velocity_on(domain, lambda x: (x[0], -x[1])), np.diag([1.0, 0, -1])
    velocity = velocity_on(domain, lambda x: (0.7 * x[0], 0.3 * x[1], -x[2]))
    return velocity, np.diag([0.7, 0.3, -1])


def a2_error(fabric, expected):
    """The largest error, given the expected a2 as a function of the coordinates."""
    space = fabric.a2.function_space
    places = space.tabulate_dof_coordinates()[:, : space.mesh.geometry.dim]
    error = np.abs(fabric.a2.x.array.reshape(-1, 3, 3) - expected(places))
    return WORLD.allreduce(error.max(initial=0), MPI.MAX)


def thinned(gradient):
    def a2(places):
        log_b = -2 * np.log(2 / places[:, -1, None, None]) * gradient
        return moments.a2_of(exact.moments_of_log_covariance(log_b))

    return a2


@pytest.mark.ranks(1, 3)
def test_steady_thinning_matches_the_exact_fabric_on_every_cell_type():
    for cell_type in CELL_TYPES:
        for model, tolerance in (("sphere", 3e-3), ("exact", 1e-3)):
            domain = box(cell_type, 5)
            velocity, gradient = thinning(domain)
            fabric = Fabric(domain, FabricModel(model=model, iota=1.0))
            fabric.advance(velocity)
            assert a2_error(fabric, thinned(gradient)) < tolerance, (cell_type, model)


@pytest.mark.verification("Transport of the fabric", "Exact solution")
@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_transport_converges_at_second_order(cell_type, record_property):
    sizes, errors = [4, 8, 16], []
    for cells in sizes:
        domain = box(cell_type, cells)
        velocity, gradient = thinning(domain)
        fabric = Fabric(domain, FabricModel(model="exact", iota=1.0))
        fabric.advance(velocity)
        errors.append(a2_error(fabric, thinned(gradient)))
    order = -np.polyfit(np.log(sizes), np.log(errors), 1)[0]
    record_property("error", f"a2 converges at order {order:.2f} on {cell_type}s")
    assert order > 1.85


@pytest.mark.parametrize(("model", "tolerance"), [("sphere", 4e-3), ("exact", 2e-4)])
def test_shear_in_time_turns_the_fabric_as_it_does_a_parcel(model, tolerance):
    domain = box("quadrilateral", 3)
    velocity = velocity_on(domain, lambda x: (x[1] - 1.5, 0 * x[0]))
    walls = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
    fabric = Fabric(domain, FabricModel(model=model, iota=0.6))
    fabric.advance(velocity, 1.0, walls=walls)
    fabric.advance(velocity, 2.0, walls=walls)
    shear = np.eye(3, k=2)
    deformation = expm(3.0 * ((shear - shear.T) / 2 - 0.6 * (shear + shear.T) / 2))
    expected = exact.moments_of_log_covariance(logm(deformation @ deformation.T))
    assert a2_error(fabric, lambda places: moments.a2_of(expected)) < tolerance
    a = physics.deformability(shear + shear.T, moments.a2_of(expected), moments.a4_of(expected))
    assert fabric.enhancement.x.array == pytest.approx(physics.enhancement(a), rel=10 * tolerance)


@pytest.mark.ranks(1, 2)
def test_ice_in_rigid_rotation_keeps_its_mass_and_turns_its_fabric():
    """Closed streamlines, so that the sweeps must cut loops."""
    domain = box("triangle", 6)
    velocity = velocity_on(domain, lambda x: (1.5 - x[1], x[0] - 0.5))
    walls = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
    fabric = Fabric(domain, FabricModel(a2=(0.2, 0.3, 0.5)))
    fabric.advance(velocity, np.pi / 2, walls=walls)
    assert a2_error(fabric, lambda places: np.diag([0.5, 0.3, 0.2])) < 4e-3


def test_a_sharp_fabric_hands_out_realisable_moments_and_a_bounded_enhancement():
    domain = mesh.create_rectangle(WORLD, [[0, 0], [1, 1]], [2, 6], mesh.CellType.quadrilateral)
    fabric = Fabric(domain, FabricModel(iota=1.0, refinement=2))
    fabric.advance(velocity_on(domain, lambda x: (2 * x[0] * x[1], -(x[1] ** 2))))
    assert fabric.negative_mass > 0.01
    a4 = fabric.a4.x.array.reshape(-1, 9, 9)
    assert np.linalg.eigvalsh(a4).min() > -1e-10
    assert np.einsum("pijkk->pij", a4.reshape(-1, 3, 3, 3, 3)).ravel() == pytest.approx(
        fabric.a2.x.array
    )
    corners = fem.Function(fem.functionspace(domain, ("DG", 1)))
    corners.interpolate(fabric.enhancement)
    assert 0.1 - 1e-12 <= corners.x.array.min() <= corners.x.array.max() <= 10 + 1e-12


def test_the_velocity_may_be_part_of_a_mixed_function():
    import basix.ufl

    domain = box("quadrilateral", 5)
    velocity, gradient = thinning(domain)
    parts = [velocity.ufl_element(), basix.ufl.element("Lagrange", "quadrilateral", 1)]
    mixed = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element(parts)))
    mixed.sub(0).interpolate(velocity)
    fabric = Fabric(domain, FabricModel(model="exact", iota=1.0))
    fabric.advance(mixed.sub(0))
    assert a2_error(fabric, thinned(gradient)) < 1e-3


def test_ice_at_rest_keeps_its_fabric():
    domain = box("quadrilateral", 2)
    fabric = Fabric(domain, FabricModel(a2=(0.2, 0.3, 0.5)), smoothing=0.1)
    assert fabric.advance(velocity_on(domain, lambda x: 0 * x[:2])) == 0
    assert a2_error(fabric, lambda places: np.diag([0.2, 0.3, 0.5])) < 1e-6


def test_bad_arguments_are_refused():
    domain = box("quadrilateral", 2)
    velocity, _ = thinning(domain)
    with pytest.raises(InputError, match="years"):
        Fabric(domain).advance(velocity, -1.0)
    with pytest.raises(InputError, match="diffusivity"):
        Fabric(domain, FabricModel(diffusivity=-1.0)).advance(velocity)
    with pytest.raises(InputError, match="rotation only"):
        Fabric(domain, FabricModel(model="exact", migration_rate=1.0))
    velocity.x.array[3] = np.nan
    with pytest.raises(InputError, match="not finite"):
        Fabric(domain).advance(velocity)


@pytest.mark.ranks(2)
def test_a_mesh_without_ghost_cells_is_refused():
    with pytest.raises(InputError, match="ghost"):
        Fabric(box("quadrilateral", 4, ghost_mode=mesh.GhostMode.none))
