"""A case before it is solved: its mesh, its boundaries, and each field that varies."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from caffe_fem.errors import InputError
from caffe_fem.parameters.fields import Array
from caffe_fem.results.figures.style import COLOURS, PAGE_WIDTH, new_figure, plain
from caffe_fem.results.setup import Curve, Drawing, History, Map, Quantity

_COLUMNS = 2
_MOST_LINES = 60_000  # more would be a grey sheet
_MOST_CURVED_FACETS = 20_000
# By a facet's number of nodes: the triangles between them all, and between its corners alone.
_TRIANGLES = {
    6: ([[0, 5, 4], [1, 3, 5], [2, 4, 3], [3, 4, 5]], [[0, 1, 2]]),
    9: (
        [[0, 4, 8], [4, 1, 8], [1, 6, 8], [6, 3, 8], [3, 7, 8], [7, 2, 8], [2, 5, 8], [5, 0, 8]],
        [[0, 1, 3], [0, 3, 2]],
    ),
}


def setup_figure(title: str, drawing: Drawing | None, quantities: Sequence[Quantity]) -> Figure:
    panels = [(each, view) for each in quantities for view in each.views if _varies(view)]
    if not (drawing or panels):
        raise InputError("--figure: no field of this case varies, so there is nothing to draw")
    rows = -(-len(panels) // _COLUMNS)
    heights = [3.0 if drawing.is_plan else 2.4] if drawing else []
    heights += [2.0 * rows] if panels else []
    figure, _ = new_figure(0, size=(PAGE_WIDTH, 0.4 + sum(heights)))
    figure.suptitle(plain(title))
    parts = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    length = (1.0, "m")
    if drawing:
        extent = np.ptp(drawing.lines, axis=(0, 1))[: 1 + drawing.is_plan]
        length = (1000.0, "km") if extent.max() >= 2000 else length
        _mesh(parts[0].subplots(), drawing, length)
    for number, (quantity, view) in enumerate(panels, 1):
        axes = parts[-1].add_subplot(rows, min(_COLUMNS, len(panels)), number)
        unit = quantity.unit.replace("degrees Celsius", "°C")
        axes.set_title(plain(quantity.name), fontsize=8)
        if isinstance(view, Map):
            _map(axes, view, unit, length)
        elif isinstance(view, History):
            _history(axes, view, unit)
        else:
            _curve(axes, view, unit, length)
        axes.locator_params(nbins=3 if isinstance(view, Map) else 4)
    return figure


def _varies(view: Curve | Map | History) -> bool:
    values = np.ravel(view[1:] if isinstance(view, History) else view.values)
    values = values[np.isfinite(values)]
    return bool(len(values) and np.ptp(values) > 1e-5 * abs(values).max())


def _mesh(axes: Any, drawing: Drawing, length: tuple[float, str]) -> None:
    metres, unit = length
    scale = (metres, metres if drawing.is_plan else 1)
    if len(drawing.lines) <= _MOST_LINES:
        axes.add_collection(
            LineCollection(list(drawing.lines / scale), colors="0.75", linewidths=0.3)
        )
    axes.update_datalim(np.array([drawing.lines.min((0, 1)), drawing.lines.max((0, 1))]) / scale)
    colours = cycle(COLOURS)
    for name, condition, lines in drawing.edges:
        label = plain(f"{name}: {condition}" if condition else name)
        if not len(lines):  # a plan cannot show surface and bed
            axes.plot([], [], " ", label=label)
            continue
        style: Any = {
            "colors": next(colours),
            "linewidths": 1.6,
            "capstyle": "round",
            "clip_on": False,
        }
        axes.add_collection(LineCollection(list(lines / scale), label=label, **style))
    for number, place in enumerate(drawing.cores):
        label = "" if number else "cores"
        if drawing.is_plan:
            axes.plot(*np.divide(place, metres), "o", mfc="white", mec="black", ms=4, label=label)
        else:
            axes.axvline(place[0] / metres, color="black", ls="--", lw=0.8, label=label)
    axes.autoscale_view()
    axes.set(xlabel=f"x ({unit})", ylabel=f"y ({unit})" if drawing.is_plan else "z (m)")
    if drawing.is_plan:
        _keep_shape(axes, np.ptp(drawing.lines, axis=(0, 1)))
    axes.locator_params(nbins=5)
    axes.legend(loc="center left", bbox_to_anchor=(1.02, 0.5))


def _keep_shape(axes: Any, extent: Array) -> None:
    """Only very long or narrow maps are stretched."""
    axes.set_box_aspect(float(np.clip(extent[1] / extent[0], 0.3, 1.6)))


def _map(axes: Any, view: Map, unit: str, length: tuple[float, str]) -> None:
    count, nodes = view.values.shape
    pattern = np.array(_TRIANGLES[nodes][count > _MOST_CURVED_FACETS])
    triangles = (nodes * np.arange(count)[:, None, None] + pattern).reshape(-1, 3)
    places, values = view.places.reshape(-1, 2) / length[0], view.values.ravel()
    mesh = Triangulation(
        places[:, 0], places[:, 1], triangles, np.isnan(values[triangles]).any(axis=1)
    )
    image = axes.tripcolor(mesh, values, shading="gouraud", rasterized=True)
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.05, 1)), label=unit)
    bar.ax.locator_params(nbins=4)
    axes.set(xlabel=f"x ({length[1]})", ylabel=f"y ({length[1]})")
    axes.margins(0)
    _keep_shape(axes, np.ptp(places, axis=0))


def _history(axes: Any, view: History, unit: str) -> None:
    """Its least and greatest values over all places."""
    times, label = _in_years(view.times)
    axes.fill_between(times, view.least, view.greatest, alpha=0.25, linewidth=0)
    axes.plot(times, np.transpose([view.least, view.greatest]), color=COLOURS[0], linewidth=0.7)
    axes.set(xlabel=label, ylabel=unit)


def _curve(axes: Any, view: Curve, unit: str, length: tuple[float, str]) -> None:
    order = np.argsort(view.positions, kind="stable")
    positions, values = view.positions[order], view.values[order]
    if view.along in ("t", "x"):
        along_x = positions / length[0], f"x ({length[1]})"
        positions, label = _in_years(positions) if view.along == "t" else along_x
        axes.plot(positions, values)
        axes.set(xlabel=label, ylabel=unit)
        return
    axes.plot(values, positions, ".", markersize=2, rasterized=True)
    axes.set(xlabel=unit, ylabel=f"{view.along} (m)")
    axes.yaxis.set_inverted(view.along == "depth")


def _in_years(times: Array) -> tuple[Array, str]:
    return (times / 1000, "t (kyr)") if np.ptp(times) >= 5000 else (times, "t (yr)")
