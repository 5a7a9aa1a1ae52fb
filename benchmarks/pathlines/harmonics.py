"""The fabric equation in spherical harmonics: a reference that shares no code with caffe-fem."""

import numpy as np
from scipy.special import gammaln, lpmv


class Harmonics:
    """Galerkin's method on the real harmonics of even degree, with exact quadrature."""

    def __init__(self, degree):
        heights, weights = np.polynomial.legendre.leggauss(degree + 4)
        upper = heights > 0  # f is the same at n and -n
        count = 2 * degree + 6
        theta, phi = np.meshgrid(np.arccos(heights[upper]), 2 * np.pi * np.arange(count) / count)
        theta, phi = theta.ravel(), phi.ravel()
        self.weights = np.tile(weights[upper], count) / count
        sin, cos, zero = np.sin(theta), np.cos(theta), 0 * theta
        self.axes = np.column_stack([sin * np.cos(phi), sin * np.sin(phi), cos])
        south = np.column_stack([cos * np.cos(phi), cos * np.sin(phi), -sin])
        east = np.column_stack([-np.sin(phi), np.cos(phi), zero])
        self.pairs = [
            (first[:, :, None] * self.axes[:, None, :]).reshape(-1, 9).T
            for first in (self.axes, south, east)
        ]
        ells, orders = np.array(
            [(ell, m) for ell in range(0, degree + 1, 2) for m in range(-ell, ell + 1)]
        ).T[:, :, None]
        size = abs(orders)
        scale = np.exp((gammaln(ells - size + 1) - gammaln(ells + size + 1)) / 2)
        scale *= np.sqrt((2 * ells + 1) * np.where(orders == 0, 1, 2))
        legendre = scale * lpmv(size, ells, cos)
        slope = scale * lpmv(size, ells, np.cos(theta + 1e-6))
        slope = (slope - scale * lpmv(size, ells, np.cos(theta - 1e-6))) / 2e-6
        phase = size * phi - np.pi / 2 * (orders < 0)
        self.values = legendre * np.cos(phase)
        tests = self.values, slope * np.cos(phase), -size * legendre * np.sin(phase) / sin
        self.tests = [(test * self.weights).T for test in tests]
        self.laplacian = -(ells * (ells + 1.0)).ravel()
        self.degree = degree

    def isotropic(self, parcels=1):
        return np.eye(1, len(self.values)).repeat(parcels, axis=0)

    def a2(self, state):
        return ((state @ self.values * self.weights) @ self.pairs[0].T).reshape(-1, 3, 3)

    def a4(self, state):
        return np.einsum(
            "pq,qi,qj,qk,ql->pijkl", state @ self.values * self.weights, *[self.axes] * 4
        )

    def advance(self, state, duration, gradient, iota, diffusivity=0, migration=0, offset=None):
        """Advance parcels, each under a constant velocity gradient (parcels, 3, 3)."""
        duration, iota, diffusivity, migration = (
            np.reshape(value, (-1, 1)) for value in (duration, iota, diffusivity, migration)
        )
        strain_rate = (gradient + gradient.swapaxes(1, 2)) / 2
        turning = (gradient - strain_rate).reshape(-1, 9) - iota * strain_rate.reshape(-1, 9)
        south, east = turning @ self.pairs[1], turning @ self.pairs[2]
        squared = (strain_rate @ strain_rate).reshape(-1, 9)
        crystal = squared @ self.pairs[0] - (strain_rate.reshape(-1, 9) @ self.pairs[0]) ** 2
        crystal *= 5 / squared[:, ::4].sum(axis=1, keepdims=True)

        def change(state):
            f = state @ self.values
            hardened = state if offset is None else (f / (crystal + offset)) @ self.tests[0]
            return duration * (
                (f * south) @ self.tests[1]
                + (f * east) @ self.tests[2]
                + migration * ((f * (crystal - 1.5)) @ self.tests[0])
                + diffusivity * self.laplacian * hardened
            )

        fastest = self.degree * np.hypot(south, east).max(axis=1, keepdims=True) + 5 * migration
        fastest = fastest - diffusivity * self.laplacian[-1] / (offset or 1)
        steps = int(np.ceil((duration * fastest).max() / 2.2))
        for _ in range(steps):
            trial = state
            for order in (4, 3, 2, 1):
                trial = state + change(trial) / (order * steps)
            state = trial / trial[:, :1]  # the equation is linear up to this factor
        return state
