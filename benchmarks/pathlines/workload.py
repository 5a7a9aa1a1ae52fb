"""Write the histories of 1000 parcels, and their reference a2: `python -m ... FOLDER`."""

import sys
from itertools import accumulate
from pathlib import Path

import numpy as np
from scipy.linalg import expm
from scipy.special import elliprd

from benchmarks.pathlines.harmonics import Harmonics

PARCELS, INTERVALS, STRAIN = 1000, 100, 10.0
EVERY = 10  # intervals between the reported a2


def histories():
    """Parcels that pass from thinning to shear as they warm, each at its own pace and heading."""
    random = np.random.default_rng(0)

    def each(low, high):
        return random.uniform(low, high, (PARCELS, 1))

    along = (np.arange(INTERVALS) + 0.5) / INTERVALS
    spreading, shear = each(0.5, 1), 1 / (1 + np.exp((each(0.1, 0.6) - along) / each(0.03, 0.15)))
    local = np.zeros((PARCELS, INTERVALS, 3, 3))
    local[..., 0, 0], local[..., 1, 1] = spreading * (1 - shear), (1 - spreading) * (1 - shear)
    local[..., 2, 2], local[..., 0, 2] = shear - 1, 2 * shear
    local[..., 0, 1] = each(-0.5, 0.5) * np.sin(np.pi * along)
    heading, dip = each(0, 2 * np.pi) + each(-1, 1) * along, each(-0.3, 0.3) * along
    turn = _rotation(heading, 0, 1) @ _rotation(dip, 0, 2)
    gradient = turn @ local @ turn.swapaxes(-1, -2)
    rate = 1e-4 * 10 ** (each(-0.5, 0.5) + along)
    size = np.linalg.norm(gradient + gradient.swapaxes(-1, -2), axis=(-1, -2)) / 8**0.5
    durations = STRAIN / INTERVALS / rate
    temperature = each(-45, -25) * (1 - along) + each(-15, -5) * along
    return {
        "times": np.column_stack([np.zeros(PARCELS), np.cumsum(durations, axis=1)]),
        "gradient": gradient * (rate / size)[..., None, None],
        "temperature": temperature,
        "rate": rate,
    }


def _rotation(angle, first, second):
    matrix = np.tile(np.eye(3), (*angle.shape, 1, 1))
    matrix[..., first, first] = matrix[..., second, second] = np.cos(angle)
    matrix[..., second, first], matrix[..., first, second] = np.sin(angle), -np.sin(angle)
    return matrix


def smooth_reference(paths, degree=14):
    """iota = 1, lambda = 0.1 d, and Gamma = 4 d at -10 C, halving with each 14 K of cooling."""
    harmonics = Harmonics(degree)
    state, found = harmonics.isotropic(len(paths["rate"])), []
    migration = 4 * paths["rate"] * np.exp(0.05 * (paths["temperature"] + 10))
    for step, duration in enumerate(np.diff(paths["times"]).T):
        rates = 0.1 * paths["rate"][:, step], migration[:, step]
        state = harmonics.advance(state, duration, paths["gradient"][:, step], 1.0, *rates)
        if (step + 1) % EVERY == 0:
            found.append(harmonics.a2(state))
    return np.stack(found, axis=1)


def sharp_reference(paths):
    """iota = 1 without recrystallisation, whose a2 is an elliptic integral of Carlson's."""
    factors = expm(-np.diff(paths["times"])[..., None, None] * paths["gradient"].swapaxes(-1, -2))
    products = list(accumulate(factors.swapaxes(0, 1), lambda so_far, factor: factor @ so_far))
    axes, stretches, _ = np.linalg.svd(np.stack(products[EVERY - 1 :: EVERY], axis=1))
    inverse = stretches**-2
    eigenvalues = elliprd(np.roll(inverse, 1, axis=-1), np.roll(inverse, 2, axis=-1), inverse)
    eigenvalues /= 3 * stretches.prod(axis=-1, keepdims=True)
    return (axes * eigenvalues[..., None, :]) @ axes.swapaxes(-1, -2)


if __name__ == "__main__":
    folder, paths = Path(sys.argv[1]), histories()
    np.savez(folder / "paths.npz", **paths)
    np.save(folder / "smooth.npy", smooth_reference(paths))
    np.save(folder / "sharp.npy", sharp_reference(paths))
