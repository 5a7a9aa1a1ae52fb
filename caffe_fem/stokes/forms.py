"""The weak form of the Stokes equations inside the ice."""

from collections.abc import Callable
from typing import Any

import ufl

from caffe_fem.physics.algebra import Scalar, Tensor, in_three_dimensions


def strain_rate(velocity: Any, width: Any | None) -> Tensor:
    """D. In a flow tube it is 3 x 3, as the ice spreads across the section at vx w'/w."""
    plane = ufl.sym(ufl.grad(velocity))
    if width is None:
        return plane
    across = velocity[0] * width.dx(0) / width
    return ufl.as_matrix(
        [[plane[0, 0], 0, plane[0, 1]], [0, across, 0], [plane[0, 1], 0, plane[1, 1]]]
    )


def driving_force(gravity: Any, surface: Any) -> Any:
    """The weight of the ice, less the gradient of the overburden. `gravity` is rho g, a vector.

    With the overburden left in, a pressure of degree 1 could not hold it on curved cells.
    """
    along = ufl.as_vector([gravity[i] for i in range(len(gravity) - 1)] + [0])
    return along + gravity[len(gravity) - 1] * ufl.grad(surface)


def momentum(
    velocity: Any, pressure: Any, stress: Callable[[Tensor], Tensor], force: Any, width: Any | None
) -> Scalar:
    """S(D(v)) : D(w) - p div w - f . w, for the test function w."""
    test = ufl.TestFunction(velocity.function_space)
    rate, virtual = (in_three_dimensions(strain_rate(v, width)) for v in (velocity, test))
    work = ufl.inner(stress(rate), virtual) - pressure * ufl.tr(virtual) - ufl.dot(force, test)
    return work if width is None else work * width


def continuity(velocity: Any, pressure: Any, width: Any | None) -> Scalar:
    """The integrand of the mass balance."""
    loss = -ufl.TestFunction(pressure.function_space) * ufl.tr(strain_rate(velocity, width))
    return loss if width is None else loss * width
