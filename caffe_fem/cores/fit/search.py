"""Least squares over several sites: a survey of the whole range, then descents from its best.

Both use the sites' sketches. The real solver then gives the sketches' defect at the best place,
and the descent is repeated with that defect added, until it stays put. Every site weighs the same,
however many samples it has.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from caffe_fem.parameters.fields import Array

_SURVEYED = 32  # candidates for each unknown
_STARTS = 4
_DIFFERENCE = 0.02  # of a parameter's scale: wide enough to span the sketches' small steps
_MOST_ITERATIONS, _MOST_CORRECTIONS = 30, 4
_SETTLED = 1e-3  # of the sum of squares, that a further correction may still gain
_DRAWS = 96


@dataclass(frozen=True, kw_only=True)
class Unknown:
    name: str
    start: float  # one candidate among many
    low: float
    high: float
    usual: tuple[float, float]  # the part of that range which is surveyed
    scale: float  # a change that matters


class Site(Protocol):
    def sketched(self, candidates: Array) -> list[Array]:
        """The residuals of each measured quantity, as (candidates, samples), in order of depth."""

    def solved(self, values: Array) -> list[Array]:
        """The same from the real solver, as (samples,)."""

    @property
    def freedom(self) -> float:
        """The share of the residuals that are not fixed by the others."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Fit:
    values: Array
    standard_errors: Array  # infinite for what the measurements say nothing about
    correlation: Array
    at_bound: NDArray[np.bool_]
    draws: Array  # (draws, unknowns), from that uncertainty and within the bounds
    left_out: list[Array]  # for each site, the values that the others alone give
    independent_samples: list[float]
    evaluations: int
    converged: bool


@dataclass(frozen=True, eq=False)
class _Descent:
    values: Array
    cost: float
    slopes: Array  # (residuals, unknowns)
    converged: bool


class Search:
    def __init__(
        self,
        sites: Sequence[Site],
        unknowns: Sequence[Unknown],
        improved: Callable[[int, float], None],
    ) -> None:
        self._sites, self._unknowns, self._improved = sites, unknowns, improved
        self._low, self._high, self._scale = (
            np.array([getattr(each, name) for each in unknowns])
            for name in ("low", "high", "scale")
        )
        self._defects: list[Array | float] = [0.0] * len(sites)
        self._evaluations, self._best = 0, np.inf

    def run(self) -> Fit:
        every, surveyed = list(range(len(self._sites))), self._survey()
        costs = np.array([np.sum(self._residuals([site], surveyed) ** 2, axis=1) for site in every])

        def from_survey(chosen: list[int], starts: int) -> _Descent:
            best = surveyed[np.argsort(costs[chosen].sum(axis=0))[:starts]]
            return min((self._descend(chosen, start) for start in best), key=lambda d: d.cost)

        found, solved = self._corrected(from_survey(every, _STARTS))
        others = [every[:site] + every[site + 1 :] for site in every] if len(every) > 1 else []
        left_out = [from_survey(chosen, _STARTS // 2).values for chosen in others]
        covariance, counts = self._covariance(found.slopes * self._scale, solved)
        spread, margin = np.sqrt(np.diagonal(covariance)), 1e-3 * self._scale
        return Fit(
            values=found.values,
            standard_errors=np.where(spread < 1e4, spread * self._scale, np.inf),
            correlation=covariance / np.outer(spread, spread),
            at_bound=(found.values <= self._low + margin) | (found.values >= self._high - margin),
            draws=self._draws(found.values, covariance),
            left_out=left_out,
            independent_samples=counts,
            evaluations=self._evaluations,
            converged=found.converged,
        )

    def _survey(self) -> Array:
        from scipy.stats.qmc import Halton

        count = len(self._unknowns)
        shares = Halton(count, seed=0).random(_SURVEYED * count - 1)
        least, most = np.clip(
            [u.usual for u in self._unknowns], self._low[:, None], self._high[:, None]
        ).T
        least, most = np.where(least < most, [least, most], [self._low, self._high])
        # A rate that may be 0 matters by its order of magnitude.
        spread = least + (most - least) * np.where(least == 0, shares**2.5, shares)
        return np.vstack([[each.start for each in self._unknowns], spread])

    def _residuals(self, chosen: list[int], candidates: Array) -> Array:
        self._evaluations += len(candidates) * len(chosen)
        sketches = (_joined(self._sites[site].sketched(candidates)) for site in chosen)
        return np.hstack([own + self._defects[s] for s, own in zip(chosen, sketches, strict=True)])

    def _descend(self, chosen: list[int], start: Array) -> _Descent:
        from scipy.optimize import least_squares

        low, high, scale, slopes = self._low, self._high, self._scale, {}

        def residuals(scaled: Array) -> Array:
            """The candidates for the slopes come at no cost, as they share the kernel's lanes."""
            values = np.clip(scaled * scale, low, high)
            steps = np.diag(_DIFFERENCE * np.maximum(scale, abs(values)))
            above, below = np.minimum(values + steps, high), np.maximum(values - steps, low)
            found = self._residuals(chosen, np.vstack([values, above, below]))
            rises = np.subtract(*np.split(found[1:], 2))
            slopes[scaled.tobytes()] = rises.T / np.diagonal(above - below) * scale
            size = float(np.sqrt(found[0] @ found[0] / len(chosen)))
            if len(chosen) == len(self._sites) and size < 0.98 * self._best:
                self._best = size
                self._improved(self._evaluations, size)
            return found[0]

        result = least_squares(
            residuals,
            start / scale,
            lambda scaled: slopes[scaled.tobytes()],
            bounds=(low / scale, high / scale),
            method="dogbox",  # it lands on a bound, where the default only creeps towards it
            ftol=3e-4,
            xtol=3e-3,
            gtol=1e-10,
            max_nfev=_MOST_ITERATIONS,
        )
        values = np.clip(result.x * scale, low, high)
        return _Descent(values, 2 * result.cost, result.jac / scale, result.status > 0)

    def _corrected(self, found: _Descent) -> tuple[_Descent, list[list[Array]]]:
        """The best of the places that the real solver has seen, and its residuals there."""
        seen = []
        for _ in range(_MOST_CORRECTIONS):
            solved = [site.solved(found.values) for site in self._sites]
            cost = sum(float(np.sum(_joined(own) ** 2)) for own in solved)
            self._defects = [
                _joined(own) - _joined(site.sketched(found.values[None]))[0]
                for site, own in zip(self._sites, solved, strict=True)
            ]
            seen.append((cost, found, solved, self._defects))
            found = self._descend(list(range(len(solved))), found.values)
            if found.cost > (1 - _SETTLED) * cost:
                break
        _, best, solved, self._defects = min(seen, key=lambda each: each[0])
        return _Descent(best.values, best.cost, best.slopes, found.converged), solved

    def _covariance(self, slopes: Array, solved: list[list[Array]]) -> tuple[Array, list[float]]:
        """That of the linearised problem, and each site's number of independent samples.

        A model's errors persist from one sample to the next, which leaves fewer independent ones,
        as in a first-order autoregression.
        """
        variances, counts = [], []
        for site, parts in zip(self._sites, solved, strict=True):
            size, samples = sum(map(len, parts)), max(map(len, parts))
            squares = max(sum(float(part @ part) for part in parts), 1e-300)
            persistence = max(sum(float(part[1:] @ part[:-1]) for part in parts) / squares, 0.0)
            counts.append(max(samples * (1 - persistence) / (1 + persistence), 1.0))
            free = max(site.freedom * size - slopes.shape[1] / len(solved), 1)
            variances.append(np.full(size, squares / size / free * samples / counts[-1]))
        left, strengths, directions = np.linalg.svd(slopes, full_matrices=False)
        # Below a part in 10^4, a slope is only the kernel's round-off.
        is_felt = strengths > 1e-4 * strengths.max()
        noise = (left.T * np.concatenate(variances)) @ left
        noise = np.where(np.outer(is_felt, is_felt), noise, np.diag(~is_felt * 1e12))
        response = directions.T / np.where(is_felt, strengths, 1)
        response[:, ~is_felt] *= abs(response[:, ~is_felt]) > 1e-2
        return response @ noise @ response.T + 1e-30 * np.eye(len(strengths)), counts

    def _draws(self, values: Array, covariance: Array) -> Array:
        """What the measurements leave open is drawn from its usual range."""
        widths = np.ptp([each.usual for each in self._unknowns], axis=1) / self._scale / 4
        narrowed = np.linalg.inv(np.linalg.inv(covariance) + np.diag(widths**-2.0))
        draws = np.random.default_rng(0).multivariate_normal(0 * values, narrowed, _DRAWS // 2)
        return np.clip(values + self._scale * np.vstack([draws, -draws]), self._low, self._high)


def _joined(parts: list[Array]) -> Array:
    """Scaled so that their sum of squares is the square of the site's misfit."""
    residuals = np.concatenate(parts, axis=-1)
    return residuals / np.sqrt(residuals.shape[-1])
