"""A parcel's fabric along its way."""

from collections.abc import Mapping

import numpy as np

from caffe_fem.parameters.fields import Array
from caffe_fem.results.figures.fabric import pole_row
from caffe_fem.results.figures.style import PAGE_WIDTH, new_figure, save
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.pole_densities import Pictures
from caffe_fem.results.tables import EIGENVALUE_COLUMNS


def draw_parcel(folder: OutputFolder, history: Mapping[str, Array], pictures: Pictures) -> None:
    """Eigenvalues and E against strain, over pole figures along the way."""
    figure, _ = new_figure(0, size=(PAGE_WIDTH, 4.2))
    figure.set_layout_engine("none")  # laying out would take longer than the parcel did
    left = figure.add_axes((0.075, 0.5, 0.4, 0.47))
    right = figure.add_axes((0.575, 0.5, 0.4, 0.47))
    # Recrystallisation at rest passes no strain.
    resting = (np.diff(history["strain"]) == 0) & (np.diff(history["time"]) > 0)
    name, label = ("time", "time (yr)") if resting.any() else ("strain", "strain")
    along = history[name]
    for column, index in zip(EIGENVALUE_COLUMNS, "₁₂₃", strict=True):
        left.plot(along, history[column], label=f"λ{index}", clip_on=False)
    left.set(ylim=(0, 1), ylabel="eigenvalues of a₂")
    left.legend(loc="upper left", handlelength=1.2)
    right.plot(along, history["enhancement"], color="black")
    right.set(ylim=(0, 1.08 * max(history["enhancement"].max(), 1)), ylabel="enhancement factor E")
    changes = along[1:][np.diff(history["time"]) == 0]
    for axes in (left, right):
        axes.set(xlim=(along[0], along[-1]), xlabel=label)
        if 0 < len(changes) < 20:
            axes.vlines(changes, *axes.get_ylim(), color="0.75", linewidth=0.6, zorder=0)
    title = "strain {:.3g}" if name == "strain" else "{:.4g} yr"
    titles = [title.format(value) for value in along[pictures.rows]]
    pole_row(figure, titles, pictures.density, pictures.sphere)
    save(figure, folder, "parcel.png")
