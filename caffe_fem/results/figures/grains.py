"""Pole figures of measured samples, in their own frame."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from caffe_fem.messages import note
from caffe_fem.parameters.fabric import FabricSample, MeasuredFabric
from caffe_fem.parameters.fields import Array
from caffe_fem.results.figures.fabric import density_bar, on_the_page, pole_figure
from caffe_fem.results.figures.style import PAGE_WIDTH, new_figure, plain
from caffe_fem.sphere import projection
from caffe_fem.sphere.mesh import Sphere, sphere_mesh
from caffe_fem.sphere.placing import placed_grains

_MOST_SAMPLES, _IN_A_ROW = 20, 4
_MOST_DOTS = 3000
_SHARPEST = 150.0  # of the smoothing, which then spreads a grain over about 5 degrees


def grains_figure(samples: Sequence[FabricSample], title: str) -> Figure:
    """Each sample must have its grains or its whole a2."""
    if len(samples) > _MOST_SAMPLES:
        note(f"the figure shows {_MOST_SAMPLES} of the {len(samples)} samples, evenly chosen")
        samples = [samples[round(i)] for i in np.linspace(0, len(samples) - 1, _MOST_SAMPLES)]
    columns = min(len(samples), _IN_A_ROW)
    rows, side = -(-len(samples) // columns), min(3.0, (PAGE_WIDTH - 0.9) / columns)
    size = (side * columns + 0.9, (side + 0.35) * rows + 0.25)
    figure, panels = new_figure(rows, columns, size=size, squeeze=False)
    sphere, own = sphere_mesh(4), MeasuredFabric(samples=tuple(samples), girdle="as-measured")
    for axes in panels.flat:
        axes.set_axis_off()
    for axes, sample in zip(panels.flat, samples, strict=False):
        words = [] if sample.depth is None else [f"{sample.depth:.6g} m"]
        if sample.axes is None:
            pole_figure(axes, projection.of_tensors(np.array([sample.a2]), sphere)[0], sphere)
            words.append("from a₂")
        else:
            grains, weights = placed_grains(own, sample)
            pole_figure(axes, _smoothed(grains, weights, sphere), sphere)
            words.append(f"{len(sample.axes):,} c-axes")
            if len(sample.axes) <= _MOST_DOTS:
                dots = on_the_page(np.where(grains[:, 2:] < 0, -grains, grains))
                area = side * np.clip(20 / len(grains) ** 0.5, 0.3, 3)
                axes.scatter(*dots.T, s=area, c="black", edgecolors="white", linewidths=0.15)
        eigenvalues = ", ".join(f"{value:.2f}" for value in sample.eigenvalues)
        axes.set_title(f"{', '.join(words)}\nλ = {eigenvalues}", size="medium")
    density_bar(figure, "c-axis density", ax=panels, shrink=0.7 / rows, aspect=18)
    figure.suptitle(f"{plain(title)}: upper hemisphere, equal area", size="medium")
    return figure


def _smoothed(axes: Array, weights: Array, sphere: Sphere) -> Array:
    """Each grain is spread out, the more widely the fewer of them count."""
    sharpness = min(2 + 2 / (9 * float(weights @ weights)), _SHARPEST)
    density = np.zeros(sphere.size)
    for start in range(0, len(axes), 1000):
        cosines = abs(axes[start : start + 1000] @ sphere.directions.T)
        density += weights[start : start + 1000] @ np.exp(sharpness * (cosines - 1))
    return density / (density @ sphere.weights)
