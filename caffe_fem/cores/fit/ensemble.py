"""The fabrics of many candidates for the parameters, advanced side by side."""

from dataclasses import dataclass, replace

import numpy as np

from caffe_fem.cores.parcels.segments import Segments, distributions_along
from caffe_fem.parameters.fabric import FabricModel
from caffe_fem.parameters.fields import Array, Variables
from caffe_fem.sphere import batch, exact, projection, rates
from caffe_fem.sphere.deformation import ExactFabric, propagator, unit
from caffe_fem.sphere.equation import deformability_form
from caffe_fem.sphere.given_fabric import given_distribution, is_mirror_symmetric

_FINEST = 3  # a search's refinement
_MOST_ACTIVITY = 2.0  # of a segment. Beyond that the fabric is in balance, and only the cost grows


@dataclass(frozen=True)
class Candidates:
    """`fabric` has rates that give (candidates, segments). `surfaces` stand in for its a2."""

    count: int
    fabric: FabricModel
    surfaces: Array | None = None  # (candidates, 3, 3), diagonal


class Ensemble:
    """`moments` are those reached, as (candidates, 15)."""

    def __init__(self, candidates: Candidates, at: Variables, stays_mirrored: bool) -> None:
        fabric, surfaces, count = candidates.fabric, candidates.surfaces, candidates.count
        self._fabric, self._exact = fabric, None
        if fabric.model == "exact":
            self._exact = ExactFabric(fabric.a2 if surfaces is None else None, at)
            self._state = np.tile(np.eye(3), (count, 1, 1))
            if surfaces is not None:
                self._state *= np.exp(exact.log_covariance_of(surfaces) / 2)
            self.moments = self._exact.moments(self._state)
            return
        coarse = replace(fabric, refinement=min(rates.sphere_of(fabric).refinement, _FINEST))
        self._sphere = rates.sphere_of(coarse, stays_mirrored and is_mirror_symmetric(fabric.a2))
        if surfaces is None:
            self._state = np.tile(given_distribution(fabric.a2, at, self._sphere), (count, 1))
        else:
            self._state = projection.of_tensors(surfaces, self._sphere)
        self.moments = self._state @ self._sphere.moment_table

    def advance(self, durations: Array, gradients: Array, at: Variables) -> Array:
        """Give the moments after each segment. Arguments broadcast to (candidates, segments)."""
        shape = len(self._state), len(durations)
        gradients = np.broadcast_to(gradients, (*shape, 3, 3))
        segments = Segments.of(self._fabric, np.broadcast_to(durations, shape), gradients, at)
        found = self._deformed(segments) if self._exact else self._on_sphere(_slowed(segments))
        self.moments = found[:, -1]
        return found

    def _deformed(self, segments: Segments) -> Array:
        assert self._exact
        reached = []
        for factor in np.moveaxis(propagator(segments.turning), 1, 0):
            self._state = unit(factor @ self._state)
            reached.append(self._state)
        return self._exact.moments(np.stack(reached, axis=1))

    def _on_sphere(self, segments: Segments) -> Array:
        sphere, state, (count, length) = self._sphere, self._state, segments.strain.shape
        found, offset = np.empty((count, length, 15)), rates.hardness_offset(self._fabric)
        if not batch.kernel():
            for one in range(count):
                _, *reached = distributions_along(segments[one], state[one], sphere, offset)
                found[one], state[one] = np.array(reached) @ sphere.moment_table, reached[-1]
            return found
        forms, kept = deformability_form(segments.strain_rate), np.ones(length, dtype=bool)
        for some in batch.split(np.argsort(segments.activity.sum(axis=1))):
            own = segments.turning[some], forms[some], segments.diffusion[some]
            found[some], _, state[some] = batch.advance(
                sphere, state[some], *own, segments.migration[some], offset, kept
            )
        return found


def _slowed(segments: Segments) -> Segments:
    pace = _MOST_ACTIVITY / np.maximum(segments.activity, _MOST_ACTIVITY)
    return replace(
        segments,
        turning=pace[..., None, None] * segments.turning,
        diffusion=pace * segments.diffusion,
        migration=pace * segments.migration,
    )
