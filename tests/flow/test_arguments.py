"""A script's bad input is refused as a case file's is."""

import numpy as np
import pytest

pytest.importorskip("dolfinx")

import basix.ufl
import ufl
from dolfinx import fem, mesh

from caffe_fem import (
    Fabric,
    FabricModel,
    Flow,
    Heat,
    Ice,
    InputError,
    NoSlip,
    Ocean,
    Outflow,
    Slip,
    Solver,
    Velocity,
    advance_parcels,
)
from tests.flow.meshes import BED, ISOTROPIC, WORLD, box, divide, scalar, tags_of, thinning


def at_quadrature_points(ice):
    element = basix.ufl.quadrature_element("quadrilateral", degree=7)
    return 2 + fem.Function(fem.functionspace(ice, element))


PARAMETERS = [
    (lambda ice: {"fabric": FabricModel(model="Sphere")}, 'fabric.model: .* did you mean "sphere"'),
    (lambda ice: {"fabric": FabricModel(refinement=12)}, "fabric.refinement: 12 is out of range"),
    (lambda ice: {"fabric": FabricModel(feedback="no")}, "fabric.feedback: expected true or false"),
    (lambda ice: {"fabric": FabricModel(iota=None)}, "fabric.iota: expected a number"),
    (lambda ice: {"fabric": FabricModel(iota=np.ones(4))}, "fabric.iota: expected a number"),
    (lambda ice: {"fabric": FabricModel(iota=lambda at: at["h"])}, "fabric.iota: 'h' has no mean"),
    (
        lambda ice: {"fabric": FabricModel(iota=lambda at: [1, 2, 3])},
        "fabric.iota: its function must",
    ),
    (lambda ice: {"fabric": FabricModel(a2=np.eye(3))}, "fabric.a2: .* sum to 1"),
    (lambda ice: {"fabric": FabricModel(a2=np.eye(2) / 2)}, "fabric.a2: expected three fields"),
    (lambda ice: {"fabric": FabricModel(a2=np.eye(3) / 3 + np.eye(3, k=1) / 9)}, "symmetric"),
    (lambda ice: {"fabric": FabricModel(model="exact", diffusivity=1e-5)}, "fabric.diffusivity"),
    (lambda ice: {"fabric": "sphere"}, r"fabric: expected caffe_fem.FabricModel"),
    (lambda ice: {"ice": Ice(temperature=253.0)}, "ice.temperature: .*kelvin"),
    (lambda ice: {"ice": Ice(temperature=scalar(ice, lambda x: x[0] / 4))}, "ice.temp.*kelvin"),
    (lambda ice: {"ice": Ice(temperature={"file": "a.csv"})}, "only a case file can name"),
    (lambda ice: {"ice": Ice(rate_factor=1e-24)}, "ice.rate_factor: .*pascals"),
    (lambda ice: {"ice": Ice(exponent=4)}, "ice.exponent: the Arrhenius law"),
    (lambda ice: {"ice": Ice(density=0.91)}, r"ice.density: .*g/cm"),
    (lambda ice: {"ice": Ice(rate_factor=ufl.SpatialCoordinate(ice))}, "ice.rate_factor: expected"),
    (
        lambda ice: {"ice": Ice(rate_factor=scalar(box(), lambda x: 1))},
        "rate_factor: .*another mesh",
    ),
    (lambda ice: {"ice": Ice(rate_factor=at_quadrature_points(ice))}, "rate_factor: .*quadrature"),
    (lambda ice: {"heat": Heat(surface_temperature=-9, geothermal_flux=50)}, "flux: .*mW"),
    (lambda ice: {"solver": Solver(linear="lu")}, "solver.linear: expected"),
    (lambda ice: {"law": "glen"}, "law: expected a function"),
    (lambda ice: {"accumulation": 0.1}, "accumulation: .*degree 2"),
    (lambda ice: {"accumulation": 300}, "accumulation: .*millimetres"),
]
BEDS = [
    (lambda ice: NoSlip, r"boundaries.0: expected a condition such as NoSlip\(\)"),
    (lambda ice: Slip(exponent=0), "boundaries.0.exponent: 0 is out of range"),
    (
        lambda ice: Slip(friction=lambda at: 1.0 * (at["x"] < 4000) - 0.5),
        "0.friction: .*gives -0.5",
    ),
    (lambda ice: Slip(friction=1.0, drag=lambda v: v), "0.drag: it stands in place of friction"),
    (lambda ice: Slip(drag=0.1), "0.drag: expected a function"),
    (lambda ice: Slip(drag=lambda v: v[0]), r"0.drag: expected .* shape \(2,\)"),
    (lambda ice: Slip(drag=lambda v: -v), "0.drag: .*point the same way"),
    (lambda ice: Velocity((0, 0, 0)), "0.value: has 3 components"),
    (lambda ice: Velocity(0.0), "0.value: expected fields"),
    (lambda ice: Outflow(flux=np.inf), "0.flux: inf is out of range"),
    (lambda ice: Ocean(water_density=1.03), "0.water_density"),
]


@pytest.mark.ranks(1, 2)
def test_bad_parameters_are_refused_on_every_rank():
    ice = box((2, 2))
    for options, message in PARAMETERS:
        with pytest.raises(InputError, match=message):
            thinning(ice, **({"fabric": FabricModel(refinement=1)} | options(ice))).solve()


@pytest.mark.ranks(1, 2)
def test_bad_boundaries_are_refused_on_every_rank():
    ice = box((2, 2), length=6000.0)
    for bed, message in BEDS:
        with pytest.raises(InputError, match=message):
            divide(ice, bed(ice), fabric=ISOTROPIC).solve()


@pytest.mark.ranks(1, 2)
def test_bad_meshes_and_tags_are_refused_on_every_rank():
    ice, held = box((2, 2)), {BED: NoSlip()}
    tags = tags_of(ice)
    everywhere = mesh.locate_entities(ice, 1, lambda x: x[0] > -1)
    twice = mesh.meshtags(ice, 1, np.repeat(tags.indices, 2), np.tile([0, 1], len(tags.indices)))
    for arguments, message in [
        ((ice, tags, {9: NoSlip()}), "boundaries.9: no facet has the tag 9; the tags are 0, 3, 4"),
        ((ice, tags, {"bed": NoSlip()}), "no facet has the tag 'bed'"),
        ((ice, tags, [NoSlip()]), "boundaries: expected a dict"),
        ((ice, tags, {}), "nothing holds the ice"),
        ((ice, None, held), "facet_tags: expected MeshTags"),
        ((ice, mesh.meshtags(ice, 2, [0], [BED]), held), "entities of dimension 1"),
        ((ice, tags_of(box((2, 2))), held), "another mesh"),
        ((ice, mesh.meshtags(ice, 1, everywhere, BED), held), "lie inside the ice"),
        ((ice, twice, {0: NoSlip(), 1: Slip()}), "give each facet one tag"),
        (("ice.msh", tags, held), "mesh: expected a DOLFINx mesh"),
        ((mesh.create_unit_interval(WORLD, 4), None, {}), "one of the types"),
        ((box(dtype=np.float32), None, {}), "float64"),
    ]:
        with pytest.raises(InputError, match=message):
            Flow(*arguments)


def test_bad_calls_are_refused(tmp_path):
    flow = thinning(box((1, 2)))
    for call, message in [
        (lambda: flow.core(900), "call solve"),
        (lambda: flow.write(tmp_path), "call solve"),
        (lambda: flow.advance(-1), "years: -1 is out of range"),
        (lambda: flow.advance(3e10), "years: .*not seconds"),
        (lambda: flow.advance(10, step=0), "step: 0 is out of range"),
        (lambda: flow.advance(10, step=1e-9), "step: it fits over the limit"),
        (lambda: flow.solve() and flow.core(5000), "no ice at x = 5000"),
        (lambda: flow.core((900, 900)), "2-D"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_doubtful_input_gets_the_notes_of_a_case_file(caplog):
    ice = box((2, 2), length=6000.0)
    divide(ice, Slip(friction=5e4), fabric=FabricModel(model="isotropic", a2=(0.1, 0.1, 0.8)))
    assert "MPa, not Pa" in caplog.text and "fabric.a2 has no effect" in caplog.text
    tags = tags_of(ice)
    ice.geometry.x[:] /= 1000
    Flow(ice, tags, {BED: NoSlip()})
    assert "not kilometres" in caplog.text


def test_numbers_of_any_type_are_taken():
    model = FabricModel(iota=np.float32(1), refinement=np.int64(2), a2=np.array([0.2, 0.3, 0.5]))
    assert Fabric(box((1, 1)), model).a2.x.array[8] == pytest.approx(0.5)


def test_parcels_have_no_mesh_for_ufl():
    model = FabricModel(model="exact", iota=scalar(box(), lambda x: 1))
    with pytest.raises(InputError, match=r"fabric\.iota: UFL needs a mesh"):
        advance_parcels([0, 1], np.zeros((1, 1, 3, 3)), fabric=model)
