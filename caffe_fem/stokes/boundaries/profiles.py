"""The speed and the shear stress with which ice would pass a side, if the mesh went on.

On each vertical line of the side, the shear stress grows in proportion to the depth. It is as
large as it must be for the ice's own softness and sliding to carry the flux.
"""

from dataclasses import dataclass

import numpy as np

from caffe_fem.parameters.fields import Array
from caffe_fem.stokes.quadrature import Face, unit

SLIDING_SPEEDS = np.geomspace(1e-6, 1e6, 25)  # m/yr, at which the bed's drag is tabulated
_HEIGHTS = np.linspace(0, 1, 129) ** 1.5  # shares of the thickness
_HALF_STEPS = np.diff(_HEIGHTS) / 2
_LOG_STRESSES = -45.0, 3.0  # the range of the bed's, in MPa
_USUAL_LOG_STRESS = -3.0
_MOST_STEPS = 60
_NEAR = 1e-6


@dataclass(frozen=True)
class Columns:
    """Vertical lines of ice. Arrays are (lines,) or (lines, heights)."""

    thickness: Array
    log_softness: Array
    exponent: float
    log_drag: Array  # (lines, sliding speeds)
    thinning: float  # the mean vertical strain rate, which softens the ice too

    def carrying(self, speed: Array) -> tuple[Array, Array]:
        """The speed at each height over this mean speed, and the shear stress at the bed."""
        shape, guess = np.ones_like(self.log_softness), np.full(len(speed), _USUAL_LOG_STRESS)
        slope = np.full(len(speed), self.exponent)
        for _ in range(2 if self.exponent > 1 and self.thinning else 1):
            low, high = (np.full(len(speed), end) for end in _LOG_STRESSES)
            thinning, last = abs(self.thinning) * shape, None
            for step in range(_MOST_STEPS):  # the secant method, kept within a bracket
                profile = self._speeds(guess, thinning)
                mean = _integral(profile)[:, -1]
                miss = np.log(mean / speed)
                low, high = np.where(miss < 0, guess, low), np.where(miss < 0, high, guess)
                if (is_found := (abs(miss) < _NEAR) | (high - low < _NEAR)).all():
                    break
                if last:
                    np.divide(miss - last[1], guess - last[0], out=slope, where=~is_found)
                last, secant = (guess, miss), guess - miss / np.maximum(slope, 1e-9)
                # A plastic bed makes a kink, at which secants may creep.
                is_sound = (low < secant) & (secant < high) & (step < 6 or step % 2 == 1)
                guess = np.where(is_found, guess, np.where(is_sound, secant, (low + high) / 2))
            shape = profile / mean[:, None]
        return shape, np.exp(guess)

    def _speeds(self, log_stress: Array, thinning: Array) -> Array:
        n, shear = self.exponent, np.exp(log_stress)[:, None] * (1 - _HEIGHTS) + 1e-30
        # Newton's method for the stress s that thins, where s (s^2 + shear^2)^((n-1)/2) is known.
        known = np.log(thinning + 1e-30) - self.log_softness
        normal = np.minimum(known / n, known - (n - 1) * np.log(shear))
        for _ in range(3):
            part = np.exp(2 * normal)
            squared = part + shear**2
            normal -= (normal + (n - 1) / 2 * np.log(squared) - known) / (
                1 + (n - 1) * part / squared
            )
        squared = np.exp(2 * normal) + shear**2
        rate = 2 * np.exp(self.log_softness) * squared ** ((n - 1) / 2) * shear
        return self._sliding(log_stress)[:, None] + self.thickness[:, None] * _integral(rate)

    def _sliding(self, log_stress: Array) -> Array:
        table, speeds = np.maximum.accumulate(self.log_drag, axis=1), np.log(SLIDING_SPEEDS)
        upper = (table < log_stress[:, None]).sum(axis=1).clip(1, len(speeds) - 1)
        low, high = (table[np.arange(len(table)), index] for index in (upper - 1, upper))
        share = (log_stress - low) / np.maximum(high - low, 1e-9)
        return np.exp((speeds[upper - 1] + share * (speeds[1] - speeds[0])).clip(-200, 30))


def _integral(values: Array) -> Array:
    """From the bed up, over shares of the thickness."""
    sums = np.zeros_like(values)
    sums[:, 1:] = ((values[:, 1:] + values[:, :-1]) * _HALF_STEPS).cumsum(axis=1)
    return sums


class Lines:
    """One vertical line under each of a side's nodes on the surface. Collective.

    Every rank holds all the lines. `is_whole` tells whether the side runs from surface to bed.
    """

    def __init__(self, face: Face) -> None:
        from scipy.spatial import KDTree

        self._comm, at = face.comm, face.at_nodes
        self.heights = 1 - at["depth"] / at["thickness"]
        own = face.coordinates[..., :-1]
        places, heights = self._gathered(own), self._gathered(self.heights)
        is_upright = not self._comm.allreduce((face.is_top | face.is_bottom).sum())
        self.is_whole = bool(is_upright and np.ptp(heights) > 1 - _NEAR)
        if not self.is_whole:
            return
        tree, reach = KDTree(places), np.ptp(own, axis=1).max(initial=0)
        reach = self._comm.allreduce(reach, op=max) / 2 + 1e-3
        tops = places[heights > 1 - _NEAR]
        self.places = tops[np.unique(tops.round(3), axis=0, return_index=True)[1]]
        self.of_nodes = KDTree(self.places).query(own)[1]
        self._members = []
        for place in self.places:
            members = tree.query_ball_point(place, 1e-3)
            if np.ptp(heights[members]) < 1 - _NEAR:  # a mesh without columns
                members = tree.query_ball_point(place, reach)
            levels, which = np.unique(heights[members].round(9), return_inverse=True)
            self._members.append((members, levels, which))
        normals = self._gathered(face.node_normals[..., :-1])
        self.normals = unit(np.array([normals[each].sum(axis=0) for each, _, _ in self._members]))

    def _gathered(self, values: Array) -> Array:
        return np.concatenate(self._comm.allgather(values.reshape(-1, *values.shape[2:])))

    def profiles(self, at_nodes: Array) -> Array:
        """From (facets, nodes) to (lines, heights)."""
        values = self._gathered(at_nodes)
        return np.array(
            [
                np.interp(
                    _HEIGHTS, levels, np.bincount(which, values[members]) / np.bincount(which)
                )
                for members, levels, which in self._members
            ]
        )

    def at_nodes(self, profiles: Array) -> Array:
        """The way back."""
        position = np.interp(self.heights, _HEIGHTS, np.arange(len(_HEIGHTS)))
        below = position.astype(int).clip(max=len(_HEIGHTS) - 2)
        low, high = profiles[self.of_nodes, below], profiles[self.of_nodes, below + 1]
        return low + (position - below) * (high - low)
