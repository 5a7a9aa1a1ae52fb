"""How a fabric softens or hardens the ice."""

import numpy as np

from caffe_fem.physics.algebra import (
    Scalar,
    Tensor,
    in_three_dimensions,
    inner,
    maximum,
    minimum,
    ufl_for,
    where_above,
)

LARGEST_DEFORMABILITY = 2.5
SMALLEST_ENHANCEMENT = 1e-4  # in a flow; 0 would make the viscosity infinite
_VANISHING = 1e-200  # S:S below this is no stress at all


def deformability(stress: Tensor, a2: Tensor, a4: Tensor) -> Scalar:
    """a = 5 (S S : a2 - S : a4 : S) / (S : S), in [0, 5/2]; 1 where the stress vanishes.

    `a2` and `a4` are the fabric's second and fourth moments, always in three dimensions. Only the
    direction of `stress` matters, so the strain rate serves as well.
    """
    stress = in_three_dimensions(stress)
    if ufl := ufl_for(stress, a2, a4):
        stress, a2, a4 = (ufl.as_tensor(tensor) for tensor in (stress, a2, a4))
        i, j, k, m = ufl.indices(4)
        shear = ufl.inner(stress * stress, a2) - stress[i, j] * a4[i, j, k, m] * stress[k, m]
    else:
        normal = inner(stress, np.einsum("...ijkl,...kl->...ij", a4, stress))
        shear = inner(stress @ stress, a2) - normal
    return _relative_to_stress(shear, stress)


def crystal_deformability(stress: Tensor, axis: Tensor) -> Scalar:
    """`5 (|S n|^2 - (n.S n)^2) / (S : S)`, for a crystal whose unit c-axis is n."""
    stress = in_three_dimensions(stress)
    if ufl := ufl_for(stress, axis):
        stress, axis = ufl.as_tensor(stress), ufl.as_tensor(axis)
        traction = stress * axis
        shear = ufl.dot(traction, traction) - ufl.dot(axis, traction) ** 2
    else:
        traction = np.einsum("...ij,...j->...i", stress, axis)
        shear = np.sum(traction**2, axis=-1) - np.sum(axis * traction, axis=-1) ** 2
    return _relative_to_stress(shear, stress)


def _relative_to_stress(squared_shear: Scalar, stress: Tensor) -> Scalar:
    size = inner(stress, stress)
    ratio = 5 * squared_shear / maximum(size, _VANISHING)
    # Adding 0 x size lets a NaN stress show, where the comparison alone would hide it.
    value = where_above(size, _VANISHING, ratio, 1.0 + 0.0 * size)
    return minimum(maximum(value, 0.0), LARGEST_DEFORMABILITY)


def enhancement(
    deformability: Scalar, enhancement_max: Scalar = 10.0, enhancement_min: Scalar = 0.1
) -> Scalar:
    """E(a), with E(0) = Emin, E(1) = 1, E(5/2) = Emax and a continuous slope."""
    power = 8 / 21 * (enhancement_max - 1) / maximum(1 - enhancement_min, 1e-12)
    hardening = (1 - enhancement_min) * minimum(deformability, 1.0) ** power
    softening = 4 / 21 * (enhancement_max - 1) * (maximum(deformability, 1.0) ** 2 - 1)
    return enhancement_min + hardening + softening
