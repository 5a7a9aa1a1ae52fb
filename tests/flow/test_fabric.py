"""The public fabric object, on users' own meshes."""

import numpy as np
import pytest

pytest.importorskip("dolfinx")

import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from scipy.linalg import expm, logm

from caffe_fem import Solver, advance_parcels, physics
from caffe_fem.errors import InputError
from caffe_fem.flow.fabric import Fabric
from caffe_fem.parameters.fabric import FabricModel
from caffe_fem.sphere import exact, moments
from tests.flow import meshes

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
@pytest.mark.slow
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
@pytest.mark.slow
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


TILTED = np.array([[0.25, 0.05, 0.1], [0.05, 0.2, 0.0], [0.1, 0.0, 0.55]])


def a2_of_distribution(fabric):
    directions, weights, values = fabric.distribution()
    assert values @ weights == pytest.approx(1)
    return np.einsum("pn,n,ni,nj->pij", values, weights, directions, directions)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("model", ["sphere", "exact", "prescribed"])
def test_any_tensor_can_be_set_and_its_distribution_read(model):
    domain = box("triangle", 3)
    fabric = Fabric(domain, FabricModel(model=model, a2=(0.2, 0.3, 0.5)))
    assert a2_of_distribution(fabric) == pytest.approx(
        fabric.a2.x.array.reshape(-1, 3, 3), abs=1e-6
    )
    x = ufl.SpatialCoordinate(domain)[0]
    mixture = x * ufl.as_matrix(TILTED.tolist()) + (1 - x) * ufl.Identity(3) / 3

    def expected(places):
        return np.eye(3) / 3 + places[:, :1, None] * (TILTED - np.eye(3) / 3)

    fabric.set(mixture)
    assert a2_error(fabric, expected) < 1e-6
    assert a2_of_distribution(fabric) == pytest.approx(
        fabric.a2.x.array.reshape(-1, 3, 3), abs=1e-6
    )
    other = Fabric(domain, FabricModel(model=model, a2=TILTED))
    assert a2_error(other, lambda places: TILTED) < 1e-6
    other.set(fabric.a2)
    other.advance(velocity_on(domain, lambda x: 0 * x[:2]), 1.0)
    assert a2_error(other, expected) < 1e-6


def test_random_tensors_keep_their_a2_and_get_the_a4_of_a_gaussian():
    random, fabric = np.random.default_rng(4), Fabric(box("quadrilateral", 1))
    for _ in range(10):
        axes = np.linalg.qr(random.normal(size=(3, 3)))[0]
        a2 = (axes * (0.05 + 0.85 * random.dirichlet([1, 1, 1]))) @ axes.T
        fabric.set(a2)
        assert a2_error(fabric, lambda places, a2=a2: a2) < 1e-8
        a4 = moments.a4_of(exact.moments_of_a2(a2))
        assert fabric.a4.x.array[:81] == pytest.approx(a4.ravel(), abs=5e-3)


def test_a_tensor_too_sharp_for_the_sphere_is_noted_and_isotropic_ice_has_none(caplog):
    axis = np.array([0.3, 0.2, 0.87**0.5])
    Fabric(box("quadrilateral", 1), FabricModel(refinement=1)).set(np.outer(axis, axis))
    assert "raise fabric.refinement" in caplog.text
    with pytest.raises(InputError, match='use "prescribed"'):
        Fabric(box("quadrilateral", 1), FabricModel(model="isotropic")).set(TILTED)


def test_a_tilted_fabric_turns_as_that_of_a_parcel():
    domain = box("quadrilateral", 2)
    walls = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
    velocity, gradient = thinning(domain)
    for model, tolerance in (("sphere", 2e-3), ("exact", 1e-4)):
        fabric = Fabric(domain, FabricModel(model=model))
        fabric.set(TILTED)
        fabric.advance(velocity, 0.5, walls=walls)
        given = FabricModel(model="exact", a2=TILTED)
        parcel = advance_parcels([0, 0.5], gradient[None, None], fabric=given).a2[0, -1]
        assert a2_error(fabric, lambda places, parcel=parcel: parcel) < tolerance


@pytest.mark.ranks(1, 2)
def test_values_written_into_a2_are_taken_and_into_the_others_refused():
    domain = box("quadrilateral", 2)
    fabric, still = Fabric(domain), velocity_on(domain, lambda x: 0 * x[:2])
    fabric.a2.x.array.reshape(-1, 3, 3)[:] = TILTED
    fabric.advance(still, 1.0)
    assert a2_error(fabric, lambda places: TILTED) < 1e-6
    fabric.enhancement.x.array[:] = 2
    with pytest.raises(InputError, match=r"enhancement: values were written.*set\(a2\)"):
        fabric.advance(still, 1.0)
    fabric.a2.x.array[:] = 0.5
    with pytest.raises(InputError, match="sum to 1"):
        fabric.advance(still, 1.0)


@pytest.mark.ranks(1, 3)
@pytest.mark.slow
def test_a_saved_fabric_loads_on_any_number_of_ranks_and_goes_on_alike(shared_path):
    def made(comm):
        domain = mesh.create_rectangle(comm, [[0, 1], [1, 2]], [4, 3])
        model = FabricModel(diffusivity=lambda at: 0.1 * at["t"], refinement=2)
        return Fabric(domain, model), thinning(domain)[0]

    def by_place(function):
        places = function.function_space.tabulate_dof_coordinates().round(9)
        return dict(zip(map(tuple, places), function.x.array.reshape(len(places), -1), strict=True))

    for name, a2 in (("mirrored", np.diag([0.2, 0.3, 0.5])), ("whole", TILTED)):
        saved, velocity = made(WORLD)
        saved.set(a2)
        saved.advance(velocity, 0.1)
        saved.save(shared_path / name)
        loaded, own_velocity = made(MPI.COMM_SELF)
        loaded.set(TILTED if name == "mirrored" else np.eye(3) / 3)
        loaded.load(shared_path / name)
        for tolerance in (1e-10, 1e-4):
            for field in ("a4", "enhancement"):
                expected = by_place(getattr(loaded, field))
                for place, values in by_place(getattr(saved, field)).items():
                    assert values == pytest.approx(expected[place], abs=tolerance)
            saved.advance(velocity, 0.05), loaded.advance(own_velocity, 0.05)


def test_a_fabric_of_another_mesh_or_model_is_not_loaded(tmp_path):
    Fabric(box("triangle", 2)).save(tmp_path / "saved")
    for fabric, name, message in (
        (Fabric(box("triangle", 3)), "saved", "another mesh, of 8 cells"),
        (Fabric(box("triangle", 2), FabricModel(refinement=2)), "saved", "with refinement 3"),
        (Fabric(box("triangle", 2)), "absent", "holds no fabric"),
    ):
        with pytest.raises(InputError, match=message):
            fabric.load(tmp_path / name)


@pytest.mark.ranks(1, 2)
def test_rates_may_be_functions_which_are_read_again_on_a_mesh_that_moves():
    domain = box("quadrilateral", 3, ghost_mode=mesh.GhostMode.none)
    rate = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    x = ufl.SpatialCoordinate(domain)[0]
    early = Fabric(domain, FabricModel(diffusivity=rate, iota=1 + x, refinement=2), smoothing=0.1)
    early.advance(thinning(domain)[0])
    rate.x.array[:] = 0.2
    domain.geometry.x[:, 1] *= 0.7
    late = Fabric(domain, FabricModel(diffusivity=0.2, iota="1 + x", refinement=2), smoothing=0.1)
    for fabric in (early, late):
        fabric.advance(velocity_on(domain, lambda x: (x[0] * x[1], -(x[1] ** 2) / 2)))
    assert early.enhancement.x.array == pytest.approx(late.enhancement.x.array, abs=1e-4)


@pytest.mark.ranks(1, 2)
def test_the_fabric_beside_a_flows_velocity_is_that_of_the_flow():
    flow = meshes.divide(solver=Solver(tolerance=1e-7), law=lambda rate, _, __: 1e3 * rate)
    flow.solve()
    ice, model = flow.velocity.function_space.mesh, flow._coupling.problem.fabric
    tags, fabric = meshes.tags_of(ice), Fabric(ice, model, smoothing=50.0)
    fabric.advance(flow.velocity, walls=tags.find(meshes.BED), mirrors=tags.find(meshes.LEFT))
    assert fabric.log_enhancement.x.array == pytest.approx(
        flow.fabric.log_enhancement.x.array, abs=1e-4
    )
