"""The fabric equation at one place, on the sphere mesh.

Migration lets only the positive part of f grow, as it would otherwise amplify the mesh's
undershoots: its source is Gamma ((a* - 5/2) f + s max(f, 0)), with the s that conserves mass.
Where f is positive throughout, that is the model's Gamma (a* - a) f.

Rotation about a peak far sharper than the mesh makes the undershoots grow without bound. So once
the negative mass is large, the faces are blended towards plain upwind values, which stops that.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from caffe_fem.parameters.fields import Array
from caffe_fem.physics.anisotropy import LARGEST_DEFORMABILITY
from caffe_fem.sphere import moments
from caffe_fem.sphere.mesh import Indices, Sphere

# The reciprocal of a stable three-stage step, for each unit of a cell's rate of loss.
ROTATION_STIFFNESS = 0.55
DIFFUSION_STIFFNESS = 0.65
MIGRATION_STIFFNESS = 4.0  # for each unit of Gamma; accuracy sets this one
BLEND_START, BLEND_END = 0.1, 0.3  # negative masses between which the faces turn upwind

_A2, _A4 = moments.a2_of(np.eye(15)), moments.a4_of(np.eye(15))
SHEAR_FORM = 5 * (np.einsum("mil,jk->mijkl", _A2, np.eye(3)) - _A4).reshape(15, 81).T
_MASS_FORM = np.einsum("mii->m", _A2)


def deformability_form(strain_rate: Array) -> Array:
    """The vector (..., 15) whose product with a fabric's moments is its deformability."""
    entries = strain_rate.reshape(*strain_rate.shape[:-2], 9)
    size = np.sum(entries**2, axis=-1, keepdims=True)
    pairs = (entries[..., :, None] * entries[..., None, :]).reshape(*entries.shape[:-1], 81)
    return np.where(size > 1e-200, pairs @ SHEAR_FORM / np.maximum(size, 1e-200), _MASS_FORM)


@dataclass(frozen=True, eq=False)
class Outlets:
    """The mesh as six outlets from each direction; spare ones carry nothing."""

    sphere: Sphere
    ring: Indices  # (7, n)
    target: Indices  # (6, n)
    inlet: Indices  # (6, n): the flat index of the outlet that faces this one
    flux_table: Array  # (9, 6, n)
    conductance: Array  # (6, n)
    face_weights: Array  # (7, 6, n), on the ring
    crystal_moments: Array  # (15, n)
    diffusive_loss: Array  # (n,), for unit diffusivity

    def net_gain(self, leaving: Array) -> Array:
        """df/dt, from what leaves through each outlet."""
        return (leaving.take(self.inlet) - leaving).sum(axis=0) / self.sphere.weights


@cache
def outlets_of(sphere: Sphere) -> Outlets:
    size, count = sphere.size, len(sphere.edges)
    source, target = sphere.edges.T.ravel(), sphere.edges[:, ::-1].T.ravel()
    order = np.argsort(source, kind="stable")
    slot = np.empty_like(order)
    slot[order] = np.arange(2 * count) - np.searchsorted(source[order], source[order])
    flat = slot * size + source

    def laid_out(values: NDArray, spare: NDArray | float = 0.0) -> NDArray:
        table = np.empty((*values.shape[1:], 6 * size), values.dtype)
        table[...] = spare
        table[..., flat] = values.T
        return table.reshape(*values.shape[1:], 6, size)

    own = np.arange(6 * size)
    conductance = laid_out(np.tile(sphere.conductance, 2))
    return Outlets(
        sphere=sphere,
        ring=np.ascontiguousarray(sphere.neighbours.T, dtype=np.intp),
        target=laid_out(target, own % size),
        inlet=laid_out(np.roll(flat, count), own),
        flux_table=laid_out(np.vstack([sphere.flux_table, -sphere.flux_table])),
        conductance=conductance,
        face_weights=laid_out(sphere.face_weights.swapaxes(0, 1).reshape(-1, 7)),
        crystal_moments=np.ascontiguousarray(sphere.moment_table.T / sphere.weights),
        diffusive_loss=conductance.sum(axis=0) / sphere.weights,
    )


class Equation:
    """The equation's coefficients for one set of conditions.

    `turning` is W - iota D, and `form` the strain rate's `deformability_form`. `hardness_offset`
    is the inverse law's epsilon, or None for constant hardness.
    """

    def __init__(
        self,
        sphere: Sphere,
        turning: Array,
        form: Array,
        diffusivity: float = 0.0,
        migration_rate: float = 0.0,
        hardness_offset: float | None = None,
    ) -> None:
        self.outlets = outlets = outlets_of(sphere)
        self.weights = sphere.weights
        flux = turning.ravel() @ outlets.flux_table.reshape(9, -1)
        self.flux = np.maximum(flux, 0).reshape(6, -1)
        loss = ROTATION_STIFFNESS * self.flux.sum(axis=0) / sphere.weights
        self.spread: Array | float | None = None
        self.decay: Array | None = None
        if diffusivity:
            self.spread = diffusivity
            if hardness_offset is not None:
                crystal = np.maximum(form @ outlets.crystal_moments, 0)
                self.spread = diffusivity / (crystal + hardness_offset)
            loss += DIFFUSION_STIFFNESS * self.spread * outlets.diffusive_loss
        if migration_rate:
            self.decay = migration_rate * (form @ outlets.crystal_moments - LARGEST_DEFORMABILITY)
        self.stiffness = max(
            float(loss.max()) + migration_rate, MIGRATION_STIFFNESS * migration_rate
        )

    def at(self, time: float, distribution: Array) -> "Tendency":
        return Tendency(self, distribution)


class Tendency:
    """df/dt at one distribution, and what an implicit step needs to know of it."""

    def __init__(self, equation: Equation, distribution: Array) -> None:
        self.equation, self.distribution = equation, distribution
        self.stiffness = equation.stiffness
        outlets, weights = equation.outlets, equation.weights
        self.faces = np.einsum("rkn,rn->kn", outlets.face_weights, distribution[outlets.ring])
        excess = outlets.sphere.negative_mass(distribution) - BLEND_START
        self.blend = min(max(float(excess) / (BLEND_END - BLEND_START), 0.0), 1.0)
        blended = (
            self.faces + self.blend * (distribution - self.faces) if self.blend else self.faces
        )
        leaving = equation.flux * blended
        if equation.spread is not None:
            leaving += outlets.conductance * (equation.spread * distribution)
        self.rate = outlets.net_gain(leaving)
        self.growth: Array | None = None
        if equation.decay is not None:
            positive = distribution > 0
            mass = weights * distribution
            self.growth = equation.decay - positive * (mass @ equation.decay / (mass @ positive))
            self.rate += self.growth * distribution

    def fastest_growth(self) -> float:
        """The rate at which migration multiplies any population, however small it still is."""
        if self.growth is None:
            return 0.0
        alive = self.distribution > 1e-250
        actual = self.rate[alive] / self.distribution[alive]
        return float(np.minimum(actual, self.growth[alive]).max())

    def factorised(self, step: float) -> Callable[[Array], Array]:
        """Return a solver for 1 - step x the Jacobian."""
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        equation, outlets, weights = self.equation, self.equation.outlets, self.equation.weights
        leaving = outlets.face_weights * ((1 - self.blend) * equation.flux)
        leaving[0] += self.blend * equation.flux
        if equation.spread is not None:
            leaving[0] += outlets.conductance * equation.spread
        slot, outlet, source = np.nonzero(leaving)
        amount, column = step * leaving[slot, outlet, source], outlets.ring[slot, source]
        every = np.arange(len(weights))
        growth = np.zeros_like(weights) if self.growth is None else step * weights * self.growth
        values = np.concatenate([amount, -amount, weights - growth])
        rows = np.concatenate([source, outlets.target[outlet, source], every])
        matrix = csc_array((values, (rows, np.concatenate([column, column, every]))))
        factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        # The factor s adds one dense rank to the Jacobian, which just restores the mass.
        response = factors.solve(weights * np.maximum(self.distribution, 0))
        response /= weights @ response

        def solve(load: Array) -> Array:
            solution = factors.solve(weights * load)
            return solution + (weights @ (load - solution)) * response

        if not 0 < self.blend < 1:
            return solve
        # The blend adds another, through the negative mass.
        sensitivity = -step * weights * (self.distribution < 0) / (BLEND_END - BLEND_START)
        effect = solve(outlets.net_gain(equation.flux * (self.distribution - self.faces)))
        effect /= max(1 - float(sensitivity @ effect), 0.5)

        def solve_with_blend(load: Array) -> Array:
            solution = solve(load)
            return solution + (sensitivity @ solution) * effect

        return solve_with_blend
