"""The surface of a flow run: its speed along x, and maps in 3-D."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from caffe_fem.parameters.fields import Array
from caffe_fem.results.fields import StoredFields
from caffe_fem.results.figures.raster import Plan, depth_means, surface_plan
from caffe_fem.results.figures.scales import caption, length_unit, scale_for
from caffe_fem.results.figures.style import COLOURS, PAGE_WIDTH, new_figure, plain

_MEANS = {
    "enhancement": "enhancement E",
    "eigenvalue": "eigenvalue λ₁",
    "anisotropy": "horiz. anisotropy",
}


def speed_figure(
    fields: StoredFields,
    surface: Plan,
    through: tuple[float, ...],
    reference: Sequence[tuple[str, float]],
) -> Figure:
    """The horizontal surface speed along x, with a level line for each published value."""
    metres, unit = length_unit(fields)
    x, speed = surface.grids[0] / metres, surface.values["horizontal_speed"]
    figure, axes = new_figure(size=(PAGE_WIDTH, 3.0))
    label = "caffe-fem"
    if fields.dimension == 3:
        least, most = np.fmin.reduce(speed, axis=1), np.fmax.reduce(speed, axis=1)
        axes.fill_between(x, least, most, alpha=0.2, linewidth=0, label="range over y")
        line = surface_plan(fields, 1000, through[1])
        x, speed = line.grids[0] / metres, line.values["horizontal_speed"][:, 0]
        label = f"y = {through[1] / metres:.7g} {unit}"
    axes.plot(x, speed, color=COLOURS[0], label=label)
    for index, (name, value) in enumerate(reference):
        colour = COLOURS[1 + index % (len(COLOURS) - 1)]
        axes.axhline(value, color=colour, linestyle="--", linewidth=1, label=plain(name))
    low, high = axes.get_ylim()
    if high - low < 1e-3 * high:  # a uniform flow's rounding errors are no profile
        axes.set_ylim(0, 1.2 * high)
    axes.set(xlim=x[[0, -1]], xlabel=f"x ({unit})", ylabel="horizontal surface speed (m/yr)")
    if fields.dimension == 3 or reference:
        figure.legend(loc="outside lower center", ncols=2)
    caption(figure, fields)
    return figure


def maps_figure(
    fields: StoredFields,
    surface: Plan,
    cores: Sequence[tuple[float, ...]],
    more: tuple[str, ...] = (),
) -> Figure:
    """Surface speed, thickness, and the fabric's means over depth, with the cores marked."""
    metres, unit = length_unit(fields)
    x, y = (grid / metres for grid in surface.grids)
    outside = np.isnan(surface.values["z"])
    panels = {
        "horizontal_speed": ("surface speed (m/yr)", surface.values["horizontal_speed"]),
        "thickness": ("thickness and surface height (m)", surface.values["thickness"]),
    }
    if _is_level(surface.values["thickness"]) and _is_level(surface.values["z"]):
        del panels["thickness"]  # one flat colour, whose place is better spent
        more = ("anisotropy",)
    means = depth_means(fields, ("enhancement", "eigenvalue", *more), 72)
    if (means.values["eigenvalue"] > 1 / 3 + 1e-4).any():
        for name, values in means.values.items():
            fine = _enlarged(values, outside.shape)
            panels[name] = (f"{_MEANS[name]}, mean over depth", np.where(outside, np.nan, fine))
    shape = np.ptp(y) / np.ptp(x)
    drawn = float(np.clip(shape, 0.35, 1.6))  # only very long or narrow maps are stretched
    rows = (len(panels) + 1) // 2
    size = (PAGE_WIDTH, 0.5 + rows * (0.4 + 2.35 * drawn))
    figure, grid = new_figure(rows, 2, size=size, sharex=True, sharey=True, squeeze=False)
    for axes, (name, (title, values)) in zip(grid.ravel(), panels.items(), strict=False):
        scale = scale_for(name, values)
        image = scale.paint(axes, x, y, values.T)
        scale.add_bar(image, axes, label=None, cax=axes.inset_axes((1.04, 0, 0.05, 1)))
        if outside.any():
            axes.contour(x, y, outside.T, [0.5], colors="black", linewidths=0.7)
        for place in cores:
            axes.plot(*np.divide(place, metres), "o", mfc="white", mec="black", ms=4, clip_on=False)
        axes.set(title=title, xlabel=f"x ({unit})", ylabel=f"y ({unit})", box_aspect=drawn)
        axes.locator_params(nbins=4)
        axes.label_outer()
    if len(panels) % 2:
        grid[-1, -1].remove()
        grid[max(rows - 2, 0), -1].tick_params(labelbottom=True)
    _arrows(grid[0, 0], x, y, surface.values["velocity"])
    if not _is_level(surface.values["z"]):
        style = {"colors": "#8c3b00", "linewidths": 0.6, "linestyles": "solid"}
        grid[0, 1].contour(x, y, surface.values["z"].T, 6, **style).clabel(fontsize=6, fmt="%g")
    caption(figure, fields)
    return figure


def _is_level(heights: Array) -> bool:
    return bool(np.nanmax(heights) - np.nanmin(heights) < 1e-3)


def _arrows(axes: Any, x: Array, y: Array, velocity: Array) -> None:
    i, j = (slice(len(grid) // 24, None, len(grid) // 12) for grid in (x, y))
    u, v = velocity[i, j, 0].T, velocity[i, j, 1].T
    fastest = np.nanmax(np.hypot(u, v), initial=0)
    if fastest > 0:
        style = {"color": "white", "edgecolor": "0.2", "linewidth": 0.2, "width": 0.006}
        axes.quiver(x[i], y[j], u, v, angles="xy", pivot="middle", scale=14 * fastest, **style)


def _enlarged(values: Array, shape: tuple[int, ...]) -> Array:
    """Interpolate linearly onto a finer grid with the same ends, from the values that exist."""
    first, second = (
        np.maximum(1 - np.abs(np.linspace(0, old - 1, new)[:, None] - np.arange(old)), 0)
        + 1e-6 * (np.abs(np.linspace(0, old - 1, new)[:, None] - np.arange(old)) < 2)
        for old, new in zip(values.shape, shape, strict=True)
    )
    weight = first @ np.isfinite(values) @ second.T
    return first @ np.nan_to_num(values) @ second.T / np.where(weight > 0, weight, np.nan)
