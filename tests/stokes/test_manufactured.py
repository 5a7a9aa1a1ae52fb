"""Convergence to manufactured solutions. Their forces come from finite differences, not UFL."""

import numpy as np
import pytest

pytest.importorskip("dolfinx")

from caffe_fem.parameters.boundaries import Slip, Velocity
from caffe_fem.parameters.geometry import Extrusion
from caffe_fem.stokes.quadrature import Interior
from tests.stokes.setups import Flow, simplices

STEP = 2e-4


def gradient(function, points):
    """Central differences; the last axis is the derivative's."""
    shifts = STEP * np.eye(3)
    return np.stack([function(points + s) - function(points - s) for s in shifts], -1) / (2 * STEP)


def points_of(at):
    return np.stack([at["x"], at["y"], at["z"]], axis=-1)


def bed(x):
    return 0.08 * np.sin(3 * x)


class Solution:
    """A flow along the curved bed, on the unit square or cube."""

    def __init__(self, dimension, widening=0.0):
        self.axes = [0, 2] if dimension == 2 else [0, 1, 2]
        self.is_3d, self.widening = dimension == 3, widening

    def width(self, x):
        return 1 + self.widening * x

    def velocity(self, points):
        x, y, z = np.moveaxis(points, -1, 0)
        height, slope = z - bed(x), 0.24 * np.cos(3 * x)
        swell = 1 + 0.3 * np.sin(2 * x + self.is_3d * y)
        along = np.exp(1.5 * height) * swell  # from the stream function (e^(1.5 h) - 1) swell / 1.5
        up = along * slope - np.expm1(1.5 * height) * 0.4 * np.cos(2 * x + self.is_3d * y)
        across = self.is_3d * np.sin(x + z)
        return np.stack([along, across, up], axis=-1) / self.width(x)[..., None]

    def softness(self, points):
        return np.exp(2 * np.sin(2 * points[..., 0]) * np.cos(3 * points[..., 2]))

    def pressure(self, points):
        return np.cos(2 * points[..., 0] + points[..., 2])

    def stress(self, points):
        velocity_gradient = gradient(self.velocity, points)
        spreading = self.widening / self.width(points[..., 0])
        velocity_gradient[..., 1, 1] += self.velocity(points)[..., 0] * spreading
        rate = (velocity_gradient + velocity_gradient.swapaxes(-1, -2)) / 2
        size = np.sqrt((rate**2).sum(axis=(-1, -2)) / 2)
        factor = self.softness(points) ** (-1 / 3) * size ** (-2 / 3)
        return factor[..., None, None] * rate - self.pressure(points)[..., None, None] * np.eye(3)

    def force(self, points):
        stress, spreading = self.stress(points), self.widening / self.width(points[..., 0])
        divergence = np.einsum("...ijj->...i", gradient(self.stress, points))
        divergence += stress[..., 0] * spreading[..., None]
        divergence[..., 0] -= stress[..., 1, 1] * spreading
        return -divergence[..., self.axes]

    def friction(self, at):
        """What Weertman's law needs to give the bed's drag."""
        points, slope = points_of(at), 0.24 * np.cos(3 * at["x"])
        tangent = np.stack([1 + 0 * slope, 0 * slope, slope], -1) / np.hypot(1, slope)[..., None]
        inward = tangent[..., ::-1] * [-1, 0, 1]
        drag = np.einsum("...i,...ij,...j", tangent, self.stress(points), inward)
        return drag / np.linalg.norm(self.velocity(points), axis=-1) ** (1 / 3)

    def errors(self, geometry, slides=False):
        """The root-mean-square errors of velocity and pressure, and the mesh size."""
        exact = Velocity(
            tuple(lambda at, k=k: self.velocity(points_of(at))[..., k] for k in self.axes)
        )
        base = Slip(friction=self.friction, exponent=3.0) if slides else exact
        boundaries = {"bed": base, "surface": exact, "sides": exact}
        flow = Flow(geometry, boundaries, lambda at: self.softness(points_of(at)))
        interior, equations = Interior(flow.domain), flow.stokes.equations
        points = points_of(flow.domain.variables(interior.points))
        load = interior.shapes.T @ (interior.weights[..., None] * self.force(points))
        unloaded = equations.residual

        def residual():
            forces, sources = unloaded()
            np.subtract.at(forces, flow.stokes.velocity.function_space.dofmap.list, load)
            return forces, sources

        equations.residual = residual
        flow.solve()
        weights = interior.weights / interior.weights.sum()
        velocity = interior.shapes @ flow.velocity - self.velocity(points)[..., self.axes]
        pressure = flow.pressure @ interior.shapes.T - self.pressure(points)
        pressure += (weights * self.pressure(points)).sum()  # the solver's has a mean of zero
        squares = [(weights * (velocity**2).sum(axis=-1)).sum(), (weights * pressure**2).sum()]
        return *np.sqrt(squares), len(points) ** (-1 / len(self.axes))


def orders(errors):
    velocity, pressure, sizes = np.log(errors).T
    return np.polyfit(sizes, velocity, 1)[0], np.polyfit(sizes, pressure, 1)[0]


def block(cells, **more):
    return Extrusion(
        x=(0.0, 1.0),
        y=(0.0, 1.0) if len(cells) == 3 else None,
        bed=lambda at: bed(at["x"]),
        surface=1.0,
        cells=cells,
        minimum_thickness=0.1,
        **more,
    )


def check(errors, record_property, least_order=2.8):
    velocity, pressure = orders(errors)
    record_property("error", f"velocity at order {velocity:.2f}, pressure at {pressure:.2f}")
    assert velocity > least_order
    assert pressure > 1.8


@pytest.mark.verification("Stokes with a varying E, on quadrilaterals", "Manufactured solution")
def test_quadrilaterals(record_property):
    check([Solution(2).errors(block((n, n))) for n in (4, 8, 16)], record_property)


@pytest.mark.verification("Weertman sliding on a curved bed", "Manufactured solution")
def test_sliding_on_a_curved_bed(record_property):
    """A quadratic facet's normal is right to second order, which limits the velocity to 2.5."""
    errors = [Solution(2).errors(block((n, n)), slides=True) for n in (4, 8, 16)]
    check(errors, record_property, least_order=2.5)


@pytest.mark.verification("Stokes in a widening flow tube", "Manufactured solution")
def test_flow_tube(record_property):
    solution = Solution(2, widening=2.0)
    tubes = [block((n, n), width=lambda at: solution.width(at["x"])) for n in (4, 8, 16)]
    check([solution.errors(tube) for tube in tubes], record_property)


@pytest.mark.verification("Stokes with a varying E, on hexahedra", "Manufactured solution")
@pytest.mark.slow
def test_hexahedra(record_property):
    check([Solution(3).errors(block((n, n, n))) for n in (3, 6)], record_property)


@pytest.mark.verification("Stokes with a varying E, on triangles", "Manufactured solution")
@pytest.mark.slow
def test_triangles(tmp_path, record_property):
    square = "Rectangle(1) = {0, 0, 0, 1, 1}"
    meshes = [simplices(tmp_path, square, size, minimum_thickness=0.1) for size in (0.2, 0.1, 0.05)]
    check([Solution(2).errors(mesh) for mesh in meshes], record_property)


@pytest.mark.verification("Stokes with a varying E, on tetrahedra", "Manufactured solution")
@pytest.mark.slow
def test_tetrahedra(tmp_path, record_property):
    cube = "Box(1) = {0, 0, 0, 1, 1, 1}"
    meshes = [simplices(tmp_path, cube, size, minimum_thickness=0.1) for size in (0.4, 0.17)]
    check([Solution(3).errors(mesh) for mesh in meshes], record_property)
