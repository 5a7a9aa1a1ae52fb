"""The fabric's parameters at given conditions, and the mesh that it asks for."""

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.parameters.fabric import FabricModel
from caffe_fem.parameters.fields import Array, Variables, evaluate, is_zero
from caffe_fem.sphere.mesh import Sphere, sphere_mesh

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
    if fabric.model not in ("sphere", "exact", "prescribed", "isotropic"):
        raise InputError(
            f"fabric.model: {fabric.model!r} is unknown; "
            "give sphere, exact, prescribed or isotropic"
        )
    if fabric.model == "exact" and recrystallises(fabric):
        raise InputError(
            'fabric.model: "exact" has no recrystallisation; '
            'set both rates to 0, or use model = "sphere"'
        )


def parameter(fabric: FabricModel, name: str, at: Variables) -> Array:
    """`iota`, `diffusivity` or `migration_rate`, at variables that include `T` and `d`."""
    values = evaluate(getattr(fabric, name), at)
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(
            f"fabric.{name}: is negative or not a number somewhere; keep it at 0 or more"
        )
    return values
