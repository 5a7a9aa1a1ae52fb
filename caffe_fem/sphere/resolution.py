"""Whether the sphere mesh can be trusted with a fabric, and what to tell the user if not."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from caffe_fem.parameters.fabric import FabricModel
from caffe_fem.parameters.fields import Array
from caffe_fem.physics.algebra import Scalar
from caffe_fem.sphere.mesh import Sphere
from caffe_fem.sphere.rates import recrystallises, sphere_of

_NOTABLE_NEGATIVE_MASS = 0.1
_NOTABLE_ERROR = 0.005  # in a2
_NOTABLE_CHANGE = 0.02  # in a2, from the next coarser mesh, whose error is some four times ours


def outgrows_mesh(
    strain_rate: Scalar, diffusivity: Scalar, migration: Scalar, sphere: Sphere
) -> bool:
    """Whether strong migration feeds on tails that diffusion is too weak to spread over a cell.

    The mesh's error can then be large without any negative mass to show it.
    """
    return bool(
        np.any((migration > strain_rate) & (strain_rate * spacing(sphere) > 2 * diffusivity))
    )


def spacing(sphere: Sphere) -> float:
    """The distance between directions, in radians."""
    return (4 * np.pi / len(sphere.full_directions)) ** 0.5


def second_opinion(fabric: FabricModel, is_outgrown: bool) -> FabricModel | None:
    """The model to compare with: the exact one if that applies, else a coarser mesh if needed."""
    if not recrystallises(fabric):
        return replace(fabric, model="exact")
    refinement = sphere_of(fabric).refinement
    return replace(fabric, refinement=refinement - 1) if is_outgrown and refinement > 1 else None


@dataclass(frozen=True)
class Doubt:
    """The evidence against a mesh, at each of some rows."""

    fabric: FabricModel
    negative_mass: Array
    difference: Array  # the largest in a2 from the second opinion, or 0

    @property
    def rows(self) -> NDArray[np.bool_]:
        notable = _NOTABLE_CHANGE if recrystallises(self.fabric) else _NOTABLE_ERROR
        return (self.negative_mass > _NOTABLE_NEGATIVE_MASS) | (self.difference > notable)

    def note(self, where: str, *more: str) -> str:
        evidence = [f"negative mass up to {self.negative_mass.max():.2f}"]
        cure = 'fabric.model = "exact" needs no mesh'
        change = f"a2 off by up to {self.difference.max():.2g}"
        if recrystallises(self.fabric):
            cure = f"raise fabric.refinement to {sphere_of(self.fabric).refinement + 1} and compare"
            change = f"a2 up to {self.difference.max():.2g} from that on the next coarser mesh"
        evidence += [change] if self.difference.any() else []
        found = "; ".join([*evidence, *more])
        return f"the fabric is sharper than the sphere mesh {where} ({found}); {cure}"
