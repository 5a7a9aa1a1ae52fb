"""Polarimetric radar returns against azimuth and depth."""

from collections.abc import Mapping

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from caffe_fem.parameters.fields import Array
from caffe_fem.results.figures.style import PAGE_WIDTH, new_figure

_PANELS = {
    "hh_anomaly": ("HH anomaly (dB)", "RdBu_r", 10.0),
    "hv_anomaly": ("HV anomaly (dB)", "RdBu_r", 10.0),
    "phase": ("HH-VV phase (rad)", "twilight_shifted", np.pi),
}


def radar_figure(returns: Mapping[str, Array], title: str) -> Figure:
    figure, panels = new_figure(1, 3, size=(PAGE_WIDTH, 4.2), sharey=True)
    for axes, name in zip(panels, _PANELS, strict=True):
        image = paint_returns(axes, returns, name)
        figure.colorbar(image, ax=axes, location="top", label=_PANELS[name][0], aspect=14)
        axes.label_outer()
    figure.suptitle(title)
    return figure


def paint_returns(axes: Axes, returns: Mapping[str, Array], name: str) -> AxesImage:
    """Grey is where nothing returns."""
    _, colours, most = _PANELS[name]
    image = axes.imshow(
        np.clip(returns[name], -most, most),
        extent=(0, 180, returns["depth"][-1, 0], 0),
        aspect="auto",
        interpolation="nearest",
        cmap=colormaps[colours].with_extremes(bad="0.8"),
        vmin=-most,
        vmax=most,
    )
    axes.set(xticks=range(0, 181, 45), xlabel="azimuth of H (degrees)", ylabel="depth (m)")
    return image
