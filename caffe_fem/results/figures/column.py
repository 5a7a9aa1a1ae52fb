"""A column's fabric, softness and speed, with any measurements over them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.output import Measurements
from caffe_fem.results.figures.fabric import pole_row
from caffe_fem.results.figures.profiles import draw_profile, other_quantities
from caffe_fem.results.figures.style import PAGE_WIDTH, new_figure, save
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.pole_densities import Pictures

FLUIDITY_LABEL = "fluidity (1 / (MPa yr))"
_TURN_ROWS = 30  # which span many turns of the fabric


def draw_column(
    folder: OutputFolder,
    profile: Mapping[str, Array],
    pictures: Pictures,
    summary: Mapping[str, Any],
    measured: Measurements | None,
) -> None:
    several_roots, averaged_below = summary.get("several_roots", ()), summary.get("averaged_below")
    profile, compared = over_the_turns(profile, averaged_below), other_quantities(measured)
    figure, _ = new_figure(0, size=(PAGE_WIDTH + 1.4 * len(compared), 5.2))
    figure.set_layout_engine("none")
    edges = {"left": 0.085, "right": 0.98, "bottom": 0.37, "top": 0.95, "wspace": 0.13}
    if compared:
        edges |= {"top": 0.93, "wspace": 0.25}
    widths = [3] + [2] * (3 + len(compared))
    panels = figure.subplots(1, len(widths), sharey=True, width_ratios=widths, gridspec_kw=edges)
    for name, axes in zip(compared, panels[4:], strict=True):
        draw_profile(axes, profile, measured, [name])
    depth = profile["depth"]
    draw_profile(panels[0], profile, measured)
    for axes, name, label in (
        (panels[1], "enhancement", "enhancement factor E"),
        (panels[2], "fluidity", FLUIDITY_LABEL),
        (panels[3], "vx", "vx (m/yr)"),
    ):
        axes.plot(profile[name], depth, color="black", linewidth=1)
        axes.set_xlabel(label)
        for top, bottom in several_roots:
            axes.axhspan(top, bottom, color="0.88", linewidth=0, zorder=0, label="several roots")
    panels[1].set_xlim(left=0)
    if averaged_below:
        panels[1].set_title(f"a mean below {averaged_below:.0f} m", size="medium")
        for axes in (panels[0], *panels[4:]):  # their swings are real, but not their depths
            axes.axhspan(averaged_below, depth[-1], color="white", alpha=0.7, lw=0, zorder=4)
    if several_roots:
        panels[1].legend(handles=panels[1].patches[:1], loc="upper right", handlelength=1)
    logarithmic(panels[2], profile["fluidity"])
    panels[3].set_xlim(0, 1.08 * profile["vx"][0] or 1)
    panels[3].set_title(f"surface {profile['vx'][0]:.3g} m/yr", size="medium")
    titles = [f"{below:.0f} m" for below in depth[pictures.rows]]
    pole_row(figure, titles, pictures.density, pictures.sphere)
    save(figure, folder, "column.png")


def over_the_turns(profile: Mapping[str, Array], averaged_below: float | None) -> dict[str, Array]:
    """With running means of E and the fluidity where only those have a meaning."""
    rows = np.flatnonzero(profile["depth"] >= (averaged_below or np.inf))
    weights = np.exp(-(((rows[:, None] - rows) / _TURN_ROWS) ** 2))
    smoothed = {name: profile[name].copy() for name in ("enhancement", "fluidity")}
    if len(rows):
        mean = weights @ profile["enhancement"][rows] / weights.sum(axis=1)
        # The fluidity goes as E, but for the stress's share, and grows steeply with the warmth.
        trend = profile["fluidity"][rows] / np.maximum(profile["enhancement"][rows], 1e-20)
        smoothed["enhancement"][rows], smoothed["fluidity"][rows] = mean, mean * trend
    return {**profile, **smoothed}


def logarithmic(axes: Axes, values: Array) -> None:
    """A logarithmic x axis, over at most five decades of the values."""
    if (values > 0).any():
        axes.set_xscale("log")
        axes.set_xlim(max(values[values > 0].min(), 1e-5 * values.max()) / 2, 2 * values.max())
        axes.minorticks_off()
