"""How a flow run's iteration went."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from caffe_fem.parameters.fields import Array
from caffe_fem.results.fields import StoredFields
from caffe_fem.results.figures.scales import caption
from caffe_fem.results.figures.style import new_figure


def convergence_figure(fields: StoredFields, table: Mapping[str, Array]) -> Figure:
    """The change in each Picard step, against the model time if there is one."""
    change = table["change"]
    in_time = "time" in table and np.isfinite(table["time"]).any()
    steps = table["time"] if in_time else table.get("iteration", 1 + np.arange(len(change)))
    figure, axes = new_figure(size=(3.6, 2.8))
    positive = np.isfinite(change) & (change > 0)
    if positive.any():
        axes.set_yscale("log")
        axes.minorticks_off()
        change = np.where(positive, change, np.nan)
        tolerance = fields.attributes.get("tolerance")
        if tolerance:
            axes.axhline(tolerance, color="0.4", linestyle="--", linewidth=0.8, label="tolerance")
            axes.legend(loc="best")
    size = 3 if len(change) <= 60 else 1.5
    axes.plot(steps, change, marker="o", markersize=size, linestyle="none" if in_time else "solid")
    if not in_time:
        axes.xaxis.set_major_locator(
            MaxNLocator(7, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
        )
    axes.set(xlabel="time (yr)" if in_time else "Picard step", ylabel="RMS change of ln E")
    if positive.any():  # whole decades, so that there are ticks to read
        low, high = axes.dataLim.intervaly * [0.9, 1.1]
        axes.set_ylim(10 ** np.floor(np.log10(low)), 10 ** np.ceil(np.log10(high)))
    caption(figure, fields)
    return figure
