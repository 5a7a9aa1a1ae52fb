"""Pole figures."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.patches import Circle
from matplotlib.tri import Triangulation

from caffe_fem.parameters.fields import Array
from caffe_fem.sphere.mesh import Sphere

_DENSITIES = LogNorm(0.25, 32)
_DENSITY_COLOURS = "magma_r"
_DENSITY_LEVELS = 2 ** (np.arange(-4.5, 11) / 2)  # isotropic ice lies inside a band


def pole_figure(axes: Axes, density: Array, sphere: Sphere) -> None:
    """Draw c-axis density (isotropic = 1) on the upper hemisphere, in equal-area projection.

    x points right and y up. All pole figures share one colour scale.
    """
    directions = sphere.full_directions
    upper = sphere.full_triangles[directions[sphere.full_triangles, 2].max(axis=1) > 1e-9]
    flat = on_the_page(directions)
    values = np.clip(np.nan_to_num(density), 0.22, 36)[sphere.full_to_direction]
    bands = axes.tricontourf(
        Triangulation(flat[:, 0], flat[:, 1], upper),
        values,
        levels=_DENSITY_LEVELS,
        norm=_DENSITIES,
        cmap=_DENSITY_COLOURS,
    )
    rim = Circle((0, 0), 1, fill=False, linewidth=0.7, edgecolor="black")
    axes.add_patch(rim)
    bands.set_clip_path(rim)
    axes.text(1.06, 0, "x", ha="left", va="center", style="italic", size="small")
    axes.text(0, 1.06, "y", ha="center", va="bottom", style="italic", size="small")
    axes.set(xlim=(-1.25, 1.25), ylim=(-1.05, 1.3), aspect="equal")
    axes.set_axis_off()


def on_the_page(directions: Array) -> Array:
    return directions[:, :2] / np.sqrt(np.maximum(1 + directions[:, 2:], 0.1))


def pole_row(
    figure: Any,
    titles: Sequence[str],
    densities: Array,
    sphere: Sphere,
    label: str = "c-axis density",
) -> None:
    """Draw up to five pole figures and their scale along the foot of a figure."""
    inch = figure.dpi / figure.bbox.height
    for place, (title, density) in enumerate(zip(titles, densities, strict=True)):
        axes = figure.add_axes((0.02 + 0.17 * place, 0.05 * inch, 0.17, 1.22 * inch))
        pole_figure(axes, density, sphere)
        axes.set_title(title, size="medium", y=1)
    density_bar(figure, label, cax=figure.add_axes((0.885, 0.15 * inch, 0.012, 1.14 * inch)))


def density_bar(figure: Any, label: str, **placing: Any) -> None:
    bar = figure.colorbar(
        ScalarMappable(_DENSITIES, _DENSITY_COLOURS),
        ticks=[0.25, 1, 4, 16],
        format="%g",
        label=f"{label}\n(isotropic = 1)",
        **placing,
    )
    bar.minorticks_off()
