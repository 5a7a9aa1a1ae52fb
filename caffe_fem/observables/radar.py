"""Radio waves in ice. Azimuths are in degrees, from x towards y."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from caffe_fem.errors import InputError
from caffe_fem.observables.checks import checked_a2, checked_tensor, eigenvalues, unit_direction
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.radar import ANISOTROPY, FREQUENCY, PERPENDICULAR

LIGHT_SPEED = 299_792_458.0  # m/s
_NO_RETURN = 1e-6  # of the emitted amplitude


def permittivity(
    a2: ArrayLike, perpendicular: float = PERPENDICULAR, anisotropy: float = ANISOTROPY
) -> Array:
    """The relative permittivity, perpendicular I + anisotropy a2."""
    if not (perpendicular >= 1 and 0 <= anisotropy < perpendicular):
        raise InputError(
            f"a crystal's permittivity is near {PERPENDICULAR} and its anisotropy near "
            f"{ANISOTROPY}, not {perpendicular:g} and {anisotropy:g}"
        )
    return perpendicular * np.eye(3) + anisotropy * checked_a2(a2)


def radar_speeds(permittivity: ArrayLike, direction: ArrayLike = (0, 0, 1)) -> Array:
    """Of the two waves whose normal is `direction`, in m/s; the faster first."""
    inverse = np.linalg.inv(checked_tensor("permittivity", permittivity, 2))
    normal = unit_direction(direction)
    across = np.eye(3) - normal[..., :, None] * normal[..., None, :]
    return LIGHT_SPEED * np.sqrt(eigenvalues(across @ inverse @ across)[..., :0:-1])


def horizontal_anisotropy(a2: Array) -> Array:
    """The difference between the eigenvalues of the x-y block."""
    return np.hypot(a2[..., 0, 0] - a2[..., 1, 1], 2 * a2[..., 0, 1])


def radar_delay(depth: Array, a2: Array) -> Array:
    """By which the slow vertical wave lags on its way down to each depth and back, in ns."""
    fast, slow = np.moveaxis(radar_speeds(PERPENDICULAR * np.eye(3) + ANISOTROPY * a2), -1, 0)
    lag = 2e9 * (1 / slow - 1 / fast)
    parts = np.diff(depth) * (lag[..., 1:] + lag[..., :-1]) / 2
    return np.concatenate([np.zeros_like(lag[..., :1]), parts.cumsum(axis=-1)], axis=-1)


def radar_returns(
    permittivity: ArrayLike,
    thickness: ArrayLike,
    azimuths: ArrayLike,
    frequency: float = FREQUENCY,
    reflector: ArrayLike = ((1, 0), (0, 1)),
) -> dict[str, NDArray]:
    """Echoes from the base of each layer, by Fujita, Maeno and Matsuoka's (2006) matrix model.

    The layers start from the top. H points along each azimuth, and V 90 degrees further. Gives
    (layers, azimuths) arrays: the complex `hh`, `hv` and `vv`; `hh_anomaly` and `hv_anomaly` in dB,
    from the mean amplitude over the azimuths; and `phase`, arg(HH conj(VV)) in radians.
    """
    layers = checked_tensor("permittivity", permittivity, 2)
    heights, mirror = np.asarray(thickness, dtype=float), np.asarray(reflector)
    if layers.ndim != 3 or heights.shape not in ((), layers.shape[:1]) or not (heights >= 0).all():
        raise InputError(
            "give permittivity as (layers, 3, 3), and a thickness of 0 or more for each"
        )
    if mirror.shape[-2:] != (2, 2) or not 0 < frequency < np.inf:
        raise InputError("give the reflector as a 2 x 2 matrix, and a frequency above 0, in Hz")
    seen = layers[:, :2, :2] - layers[:, :2, 2:] * layers[:, 2:, :2] / layers[:, 2:, 2:]
    squares, axes = np.linalg.eigh(seen)
    turns = 2 * np.pi * frequency / LIGHT_SPEED * np.sqrt(squares) * heights[..., None]
    down = (axes * np.exp(1j * turns)[:, None]) @ axes.swapaxes(1, 2)
    for layer in range(1, len(down)):
        down[layer] = down[layer] @ down[layer - 1]
    scattering = down.swapaxes(1, 2) @ mirror @ down
    angles = np.radians(np.atleast_1d(azimuths))
    h, v = np.array([np.cos(angles), np.sin(angles)]), np.array([-np.sin(angles), np.cos(angles)])
    hh, hv, vv = (
        (scattering @ sent * heard).sum(axis=1) for sent, heard in ((h, h), (h, v), (v, v))
    )
    anomalies = {"hh_anomaly": _anomaly(hh), "hv_anomaly": _anomaly(hv)}
    return {"hh": hh, "hv": hv, "vv": vv, **anomalies, "phase": np.angle(hh * vv.conj())}


def _anomaly(echo: NDArray) -> Array:
    """NaN where nothing returns at any azimuth, as for HV without horizontal anisotropy."""
    mean = abs(echo).mean(axis=1, keepdims=True)
    with np.errstate(divide="ignore"):
        return 20 * np.log10(abs(echo) / np.where(mean > _NO_RETURN, mean, np.nan))
