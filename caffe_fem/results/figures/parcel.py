"""A parcel's fabric along its way."""

from collections.abc import Mapping

import numpy as np

from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.output import Measurements
from caffe_fem.results.figures.fabric import pole_row
from caffe_fem.results.figures.profiles import draw_profile, other_quantities
from caffe_fem.results.figures.style import PAGE_WIDTH, new_figure, save
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.pole_densities import Pictures


def draw_parcel(
    folder: OutputFolder,
    history: Mapping[str, Array],
    pictures: Pictures,
    measured: Measurements | None,
) -> None:
    """Eigenvalues and E against strain, over pole figures along the way."""
    figure, _ = new_figure(0, size=(PAGE_WIDTH, 4.2))
    figure.set_layout_engine("none")  # laying out would take longer than the parcel did
    left = figure.add_axes((0.075, 0.5, 0.4, 0.44))
    right = figure.add_axes((0.575, 0.5, 0.4, 0.44))
    # Recrystallisation at rest passes no strain.
    resting = (np.diff(history["strain"]) == 0) & (np.diff(history["time"]) > 0)
    name = "time" if resting.any() else "strain"
    along = history[name]
    draw_profile(left, history, measured, along=name)
    if compared := other_quantities(measured)[:1]:
        draw_profile(right, history, measured, compared, name)
    else:
        right.plot(along, history["enhancement"], color="black")
        right.set(xlim=left.get_xlim(), ylim=(0, 1.08 * max(history["enhancement"].max(), 1)))
        right.set(xlabel=left.get_xlabel(), ylabel="enhancement factor E")
    changes = along[1:][np.diff(history["time"]) == 0]
    for axes in (left, right):
        if 0 < len(changes) < 20:
            axes.vlines(changes, *axes.get_ylim(), color="0.75", linewidth=0.6, zorder=0)
    title = "strain {:.3g}" if name == "strain" else "{:.4g} yr"
    titles = [title.format(value) for value in along[pictures.rows]]
    pole_row(figure, titles, pictures.density, pictures.sphere)
    save(figure, folder, "parcel.png")
