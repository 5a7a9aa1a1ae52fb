"""The fabric's parameters at given conditions, and what to say when the mesh is too coarse."""

import logging

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.parameters.fabric import FabricModel
from caffe_fem.parameters.fields import Array, Variables, evaluate, is_zero
from caffe_fem.sphere.mesh import Sphere, sphere_mesh

DEFAULT_REFINEMENT = 4  # of parcels and columns
NOTABLE_NEGATIVE_MASS = 0.1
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


def note_sharpness(fabric: FabricModel, sphere: Sphere, where: str, evidence: str) -> None:
    cure = f"raise fabric.refinement to {sphere.refinement + 1} and compare"
    if not recrystallises(fabric):
        cure = 'fabric.model = "exact" needs no mesh'
    logging.getLogger("caffe_fem").warning(
        f"the fabric is sharper than the sphere mesh {where} ({evidence}); {cure}"
    )
