"""What the fabric's parameters imply: its processes, and the mesh that it asks for."""

from caffe_fem.errors import InputError
from caffe_fem.parameters.fabric import FabricModel, MeasuredFabric
from caffe_fem.parameters.fields import is_zero
from caffe_fem.sphere.mesh import Sphere, sphere_mesh
from caffe_fem.sphere.placing import check_placing

DEFAULT_REFINEMENT = 4  # of parcels and columns
PARAMETERS = ("iota", "diffusivity", "migration_rate")


def sphere_of(fabric: FabricModel, mirrored: bool = False) -> Sphere:
    refinement = DEFAULT_REFINEMENT if fabric.refinement is None else fabric.refinement
    return sphere_mesh(refinement, mirrored)


def recrystallises(fabric: FabricModel) -> bool:
    return not (is_zero(fabric.diffusivity) and is_zero(fabric.migration_rate))


def hardness_offset(fabric: FabricModel) -> float | None:
    return fabric.crystal_hardness_offset if fabric.crystal_hardness == "inverse" else None


def check_model(fabric: FabricModel) -> None:
    for name in PARAMETERS[1:]:
        if fabric.model == "exact" and not is_zero(getattr(fabric, name)):
            raise InputError(
                f'fabric.{name}: the model "exact" has no recrystallisation, and holds grain '
                'rotation only; set it to 0, or use model = "sphere"'
            )
    if isinstance(fabric.a2, MeasuredFabric):
        check_placing(fabric.a2)
