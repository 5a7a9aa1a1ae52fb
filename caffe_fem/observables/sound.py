"""Elastic waves in ice."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from caffe_fem.errors import InputError
from caffe_fem.messages import quoted
from caffe_fem.observables.checks import checked_a2, checked_tensor, eigenvalues, unit_direction
from caffe_fem.parameters.fields import Array

DENSITY = 917.0  # kg/m^3
# C11, C33, C44, C12 and C13, in GPa: Bennett (1968), and Gammon and others (1983).
CRYSTALS = {
    "bennett": (14.060, 15.240, 3.060, 7.150, 5.880),
    "gammon": (13.929, 15.010, 3.014, 7.082, 5.765),
}
_EYE, _UP = np.eye(3), np.diag([0.0, 0.0, 1.0])
_ROWS, _COLUMNS = np.array([0, 1, 2, 1, 0, 0]), np.array([0, 1, 2, 2, 2, 1])
_PLACES = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])
_WEIGHTS = np.outer(*[np.sqrt([1, 1, 1, 2, 2, 2])] * 2)  # Mandel's


def stiffness(
    a2: ArrayLike, a4: ArrayLike, crystal: str | Sequence[float] = "bennett", average: str = "voigt"
) -> Array:
    """C_ijkl in GPa, as the "voigt", "reuss" or "hill" average over the grains.

    `crystal` is "bennett", "gammon", or C11, C33, C44, C12 and C13 in GPa.
    """
    a2, a4 = checked_a2(a2), checked_tensor("a4", a4, 4)
    if (abs(np.einsum("...ijkk->...ij", a4) - a2) > 0.02).any():
        raise InputError("a4: it does not belong to this a2, which must be its trace")
    constants = CRYSTALS.get(crystal, ()) if isinstance(crystal, str) else tuple(crystal)
    if len(constants) != 5:
        raise InputError(
            f'crystal: expected "bennett", "gammon" or five constants, not {quoted(crystal)}'
        )
    if average not in ("voigt", "reuss", "hill"):
        raise InputError(f'average: expected "voigt", "reuss" or "hill", not {quoted(average)}')
    voigt = _mean(constants, a2, a4)
    if average == "voigt":
        return voigt
    single = _inverse(_mean(constants, _UP, np.multiply.outer(_UP, _UP)))
    entries = (0, 0, 0, 0), (2, 2, 2, 2), (0, 2, 0, 2), (0, 0, 1, 1), (0, 0, 2, 2)
    reuss = _inverse(_mean([single[entry] for entry in entries], a2, a4))
    return reuss if average == "reuss" else (voigt + reuss) / 2


def sound_speeds(
    stiffness: ArrayLike, direction: ArrayLike = (0, 0, 1), density: float = DENSITY
) -> Array:
    """Of the waves qP, qS1 and qS2 whose normal is `direction`, in m/s."""
    if not 100 <= density <= 5000:
        raise InputError(f"density: {density:g} is out of range; give it in kg/m^3")
    tensor, normal = checked_tensor("stiffness", stiffness, 4), unit_direction(direction)
    return _speeds(np.einsum("...ijkl,...j,...l->...ik", tensor, normal, normal), density)


def sonic_speed(a2: Array, a4_zz: Array) -> Array:
    """The vertical qP for the defaults above, which needs only the entries a4_ikzz."""
    c11, c33, c44, c12, c13 = CRYSTALS["bennett"]
    c66, leaning = (c11 - c12) / 2, a2 @ _UP + _UP @ a2
    matrix = (c12 + c66) * _UP + c66 * _EYE + (c13 - c12 + c44 - c66) * leaning
    matrix += (c44 - c66) * (a2[..., 2:, 2:] * _EYE + a2) + (c11 + c33 - 2 * c13 - 4 * c44) * a4_zz
    return _speeds(matrix, DENSITY)[..., 0]


def _speeds(christoffel: Array, density: float) -> Array:
    return np.sqrt(1e9 * eigenvalues(christoffel)[..., ::-1] / density)


def _mean(constants: Sequence[float], a2: Array, a4: Array) -> Array:
    """Over the grains, of a transversely isotropic tensor: a stiffness or a compliance."""
    c11, c33, c44, c12, c13 = constants
    c66 = (c11 - c12) / 2

    def both(form: str, tensor: Array) -> Array:
        return np.einsum(form, _EYE, tensor) + np.einsum(form, tensor, _EYE)

    plain, crossed = c12 / 2 * _EYE + (c13 - c12) * a2, c66 / 2 * _EYE + (c44 - c66) * a2
    crossing = both("...ik,...jl->...ijkl", crossed) + both("...il,...jk->...ijkl", crossed)
    return both("...ij,...kl->...ijkl", plain) + crossing + (c11 + c33 - 2 * c13 - 4 * c44) * a4


def _inverse(tensor: Array) -> Array:
    matrix = tensor[..., _ROWS[:, None], _COLUMNS[:, None], _ROWS, _COLUMNS] * _WEIGHTS
    return (np.linalg.inv(matrix) / _WEIGHTS)[..., _PLACES[:, :, None, None], _PLACES]
