"""Advance the parcels with specfab: `with_specfab.py FOLDER smooth|sharp METHOD SIZE STEPS COUNT`.

METHOD is one of:
  spectral   its operators to degree SIZE, assembled once for each interval
  tabulated  the same, assembled once for unit tensors and then combined by NumPy
  grains     its discrete rotation of SIZE evenly spread grains

STEPS is the number of time steps in an interval, and COUNT the number of parcels to advance.
"""

import sys

import numpy as np
from specfabpy import specfab

folder, kind, method = sys.argv[1:4]
size, steps, count = map(int, sys.argv[4:])
paths = np.load(f"{folder}/paths.npz")
durations = np.diff(paths["times"])[:count]
gradient = paths["gradient"][:count] * (durations / steps)[..., None, None]
strain_rate = (gradient + gradient.swapaxes(-1, -2)) / 2
spin = gradient - strain_rate
strain = paths["rate"][:count] * durations / steps
migration = 4 * strain * np.exp(0.05 * (paths["temperature"][:count] + 10))
found = np.empty((count, 10, 3, 3))


def with_grains():
    height = (np.arange(size) + 0.5) / size
    phi, radius = np.pi * (3 - 5**0.5) * np.arange(size), np.sqrt(1 - height**2)
    start = np.column_stack([radius * np.cos(phi), radius * np.sin(phi), height])
    for parcel in range(count):
        rates = (np.repeat(t[parcel], [steps] * 99 + [steps + 1], 0) for t in (strain_rate, spin))
        axes = specfab.ri_LROT(start, 1.0, 100 * steps + 1, *rates, 1.0)[10 * steps :: 10 * steps]
        axes /= np.linalg.norm(axes, axis=-1, keepdims=True)
        found[parcel] = axes.swapaxes(1, 2) @ axes / size


def with_harmonics():
    start = np.zeros(specfab.init(size)[1], complex)
    start[0] = (4 * np.pi) ** -0.5
    precision = np.complex64 if method == "tabulated" else complex
    operators = (assembled if method == "spectral" else tabulated)(start)
    for parcel in range(count):
        state = start.astype(precision)
        for interval, operator in enumerate(operators(parcel)):
            for _ in range(steps):
                trial = state
                for share in (1 / 3, 1 / 2, 1):
                    trial = state + share * (operator @ trial)
                state = trial
            if interval % 10 == 9:
                state /= state[0] * (4 * np.pi) ** 0.5
                found[parcel, interval // 10] = specfab.a2(state)


def assembled(start):
    diffusion, diagonal = 0.1 * specfab.M_CDRX(start).diagonal(), np.diag_indices(len(start))

    def operators(parcel):
        for interval in range(100):
            at = parcel, interval
            operator = specfab.M_LROT_new(start, strain_rate[at], spin[at], 1.0)
            if kind == "smooth":
                operator += migration[at] * specfab.M_DDRX_src(start, strain_rate[at])
                operator[diagonal] += strain[at] * diffusion - 1.5 * migration[at]
            else:
                operator += specfab.M_REG(start, strain_rate[at])
            yield operator

    return operators


def tabulated(start):
    """Rotation is linear in the gradient, and migration quadratic in the strain rate."""
    random = np.random.default_rng(0)
    probes = random.normal(size=(60, 3, 3))
    probes -= np.einsum("pii", probes)[:, None, None] * np.eye(3) / 3
    stretch = (probes + probes.swapaxes(1, 2)) / 2

    def linear(tensor):
        return tensor.reshape(-1, 9)[:, :8]

    def quadratic(tensor):
        entries = tensor.reshape(-1, 9)[:, [0, 1, 2, 4, 5]]
        first, second = np.triu_indices(5)
        return entries[:, first] * entries[:, second] / np.sum(tensor**2, axis=(1, 2))[:, None]

    def table(terms, matrices):
        return np.linalg.pinv(terms) @ np.reshape(matrices, (len(terms), -1))

    pairs = zip(stretch, probes - stretch, strict=True)
    rotation = table(linear(probes), [specfab.M_LROT_new(start, *pair, 1.0) for pair in pairs])
    source = [specfab.M_DDRX_src(start, d) - 1.5 * np.eye(len(start)) for d in stretch]
    basis = np.vstack([rotation, table(quadratic(stretch), source), specfab.M_CDRX(start).ravel()])
    basis = basis.astype(np.complex64).view(np.float32)

    def operators(parcel):
        sources = migration[parcel, :, None] * quadratic(strain_rate[parcel])
        terms = np.column_stack([linear(gradient[parcel]), sources, 0.1 * strain[parcel]])
        return (terms.astype(np.float32) @ basis).view(np.complex64).reshape(100, len(start), -1)

    return operators


with_grains() if method == "grains" else with_harmonics()
reference = np.load(f"{folder}/{kind}.npy")[:count]
print("error", abs(found - reference).max())
