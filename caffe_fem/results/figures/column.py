"""A column's fabric, softness and speed, with any measurements over them."""

from collections.abc import Mapping, Sequence

from matplotlib.axes import Axes

from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.output import Measurements
from caffe_fem.results.figures.fabric import pole_row
from caffe_fem.results.figures.profiles import draw_profile, other_quantities
from caffe_fem.results.figures.style import PAGE_WIDTH, new_figure, save
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.pole_densities import Pictures

FLUIDITY_LABEL = "fluidity (1 / (MPa yr))"


def draw_column(
    folder: OutputFolder,
    profile: Mapping[str, Array],
    pictures: Pictures,
    several_roots: Sequence[Sequence[float]],
    measured: Measurements | None,
) -> None:
    figure, _ = new_figure(0, size=(PAGE_WIDTH, 5.2))
    figure.set_layout_engine("none")
    edges = {"left": 0.085, "right": 0.98, "bottom": 0.37, "top": 0.95, "wspace": 0.13}
    if compared := other_quantities(measured):
        edges |= {"top": 0.93, "wspace": 0.25}
    widths = [3] + [2] * (3 + len(compared))
    panels = figure.subplots(1, len(widths), sharey=True, width_ratios=widths, gridspec_kw=edges)
    for name, axes in zip(compared, panels[4:], strict=True):
        draw_profile(axes, profile, measured, [name])
    depth = profile["depth"]
    draw_profile(panels[0], profile, measured)
    for axes, name, label in (
        (panels[1], "enhancement", "enhancement E"),
        (panels[2], "fluidity", FLUIDITY_LABEL.replace(" ", "\n", len(compared) > 1)),
        (panels[3], "vx", "vx (m/yr)"),
    ):
        axes.plot(profile[name], depth, color="black", linewidth=1)
        axes.set_xlabel(label)
        for top, bottom in several_roots:
            axes.axhspan(top, bottom, color="0.88", linewidth=0, zorder=0, label="several roots")
    panels[1].set_xlim(left=0)
    if several_roots:
        panels[1].legend(handles=panels[1].patches[:1], loc="upper right", handlelength=1)
    logarithmic(panels[2], profile["fluidity"])
    panels[3].set_xlim(0, 1.08 * profile["vx"][0] or 1)
    panels[3].set_title(f"surface {profile['vx'][0]:.3g} m/yr", size="medium")
    titles = [f"{below:.0f} m" for below in depth[pictures.rows]]
    pole_row(figure, titles, pictures.density, pictures.sphere)
    save(figure, folder, "column.png")


def logarithmic(axes: Axes, values: Array) -> None:
    """A logarithmic x axis, over at most five decades of the values."""
    if (values > 0).any():
        axes.set_xscale("log")
        axes.set_xlim(max(values[values > 0].min(), 1e-5 * values.max()) / 2, 2 * values.max())
        axes.minorticks_off()
