"""Find the parameters with which a column's eigenvalues match measured ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray

from caffe_fem.cores.column.sinking import sink
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.problems import ColumnProblem
from caffe_fem.sphere import moments

_LEVELS = 60  # depths that the steps always hit, which keeps the misfit smooth
_DIFFERENCE = 0.004  # of a parameter's scale: well above the noise of adaptive steps
_MOST_ITERATIONS = 30


@dataclass(frozen=True, kw_only=True)
class Unknown:
    name: str
    guesses: tuple[float, ...]  # every combination is tried, and the best is refined
    low: float
    high: float
    scale: float  # a change that matters


@dataclass(frozen=True, kw_only=True, eq=False)
class Fit:
    values: Array
    standard_errors: Array  # infinite for what the measurements say nothing about
    correlation: Array
    at_bound: NDArray[np.bool_]
    eigenvalues: Array  # the model's, at the samples
    independent_samples: float
    evaluations: int
    converged: bool


def eigenvalues_at(problem: ColumnProblem, depths: Array) -> Array:
    """An evolving column's eigenvalues, largest first, at depths above its bed."""
    stops = np.union1d(depths, np.linspace(0, depths.max(), _LEVELS))
    found = sink(problem, stops).moments[np.searchsorted(stops, depths)]
    return np.linalg.eigvalsh(moments.a2_of(found))[:, ::-1]


def misfit(model: Array, measured: Array) -> float:
    """The root-mean-square difference of the eigenvalues."""
    return float(np.sqrt(np.mean((model - measured) ** 2)))


def fit_column(
    problem_at: Callable[[Array], ColumnProblem],
    unknowns: Sequence[Unknown],
    depths: Array,
    measured: Array,
    improved: Callable[[int, float], None] = lambda evaluations, misfit: None,
) -> Fit:
    """Least squares within bounds, for samples in order of depth."""
    from scipy.optimize import least_squares

    low, high, scale = (
        np.array([getattr(u, n) for u in unknowns]) for n in ("low", "high", "scale")
    )
    known: dict[bytes, Array] = {}
    best = np.inf

    def residuals(values: Array) -> Array:
        nonlocal best
        if (key := values.tobytes()) not in known:
            model = eigenvalues_at(problem_at(values), depths)
            known[key] = (model - measured).ravel()
            if (now := misfit(model, measured)) < 0.98 * best:
                best = now
                improved(len(known), now)
        return known[key]

    def slopes(values: Array) -> Array:
        steps = _DIFFERENCE * np.maximum(scale, abs(values))
        steps = np.where(values + steps > high, -steps, steps)
        moved = [residuals(values + step) for step in np.diag(steps)]
        return (np.transpose(moved) - residuals(values)[:, None]) / steps

    guesses = np.clip(list(product(*(unknown.guesses for unknown in unknowns))), low, high)
    start = min(guesses, key=lambda values: float(np.sum(residuals(values) ** 2)))
    result = least_squares(
        lambda scaled: residuals(np.clip(scaled * scale, low, high)),
        start / scale,
        lambda scaled: slopes(np.clip(scaled * scale, low, high)) * scale,
        bounds=(low / scale, high / scale),
        method="dogbox",  # it lands on a bound, where the default only creeps towards it
        ftol=3e-4,
        xtol=1e-3,
        gtol=1e-10,
        max_nfev=_MOST_ITERATIONS,
    )
    errors, correlation, count = _uncertainty(result.jac, result.fun.reshape(-1, 3))
    values, margin = np.clip(result.x * scale, low, high), 1e-3 * scale
    return Fit(
        values=values,
        standard_errors=errors * scale,
        correlation=correlation,
        at_bound=(values <= low + margin) | (values >= high - margin),
        eigenvalues=measured + result.fun.reshape(-1, 3),
        independent_samples=count,
        evaluations=len(known),
        converged=result.status > 0,
    )


def _uncertainty(slopes: Array, residuals: Array) -> tuple[Array, Array, float]:
    """Linearised standard errors and correlations, and the number of independent samples.

    Eigenvalues sum to 1, so a sample holds two numbers. A model's errors persist from one sample
    to the next, which leaves fewer independent ones, as in a first-order autoregression.
    """
    squares = max(float(np.sum(residuals**2)), 1e-300)
    persistence = max(float(np.sum(residuals[1:] * residuals[:-1])) / squares, 0.0)
    count = max(len(residuals) * (1 - persistence) / (1 + persistence), 1.0)
    variance = squares / (2 * len(residuals) - slopes.shape[1]) * len(residuals) / count
    _, strengths, directions = np.linalg.svd(slopes, full_matrices=False)
    inverse = (directions.T / np.maximum(strengths, 1e-9) ** 2) @ directions
    spread = np.sqrt(np.diagonal(inverse))
    errors = np.where(spread < 1e6, np.sqrt(variance) * spread, np.inf)
    return errors, inverse / np.outer(spread, spread), count
