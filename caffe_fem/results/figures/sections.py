"""Vertical sections of a flow run, with isochrones."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from caffe_fem.parameters.fields import Array
from caffe_fem.results.fields import StoredFields
from caffe_fem.results.figures.raster import Section, cut
from caffe_fem.results.figures.scales import age_unit, caption, length_unit, scale_for
from caffe_fem.results.figures.style import COLOURS, PAGE_WIDTH, mark_unconverged, new_figure, plain

_ISOTROPIC = {"enhancement": 1, "eigenvalue": 1 / 3}
_DASHES = ("solid", "dashed", "dashdot", "dotted")
_ROUND_AGES = np.outer(10.0 ** np.arange(-3, 10), [1, 1.5, 2, 3, 5, 7]).ravel()


def sections_figure(
    fields: StoredFields, through: tuple[float, ...], more: tuple[str, ...] = ()
) -> Figure:
    """One row for each field; in 3-D, the cuts along x and y through a place, side by side."""
    names: tuple[str, ...] = ("speed", "enhancement", "eigenvalue", *more)
    names += ("temperature",) if fields.attributes.get("heat") else ()
    if fields.dimension == 2:
        cuts = [cut(fields, (*names, "age"), pixels=(1000, 280))]
    else:
        cuts = [
            cut(fields, (*names, "age"), axis, through[1 - axis], (500, 280)) for axis in (0, 1)
        ]
    shown = [name for name in names if any(_tells_something(name, each) for each in cuts)]
    size = (PAGE_WIDTH, 0.9 + 1.55 * len(shown))
    figure, grid = new_figure(len(shown), len(cuts), size=size, sharex="col", squeeze=False)
    levels = _isochrone_ages(cuts, fields)
    for name, row in zip(shown, grid, strict=True):
        scale = scale_for(name, *(each.values[name] for each in cuts))
        for axes, section in zip(row, cuts, strict=True):
            along = section.along / length_unit(fields)[0]
            image = scale.paint(axes, along, section.z, section.values[name])
            _frame(axes, fields, section, lowest=name == shown[-1])
            if name == "speed":
                _isochrones(axes, along, section, levels, labelled=True, colors="white")
            else:
                _isochrones(axes, along, section, levels, colors="black", alpha=0.35)
        scale.add_bar(image, row[-1], ax=row[-1], aspect=11, pad=0.015 * len(cuts))
    for axes, section in zip(grid[0], cuts, strict=True):
        if section.across is not None:
            axes.set_title(_whereabouts(fields, section))
    lines = f"isochrones in {age_unit(levels[-1])[1]}" if len(levels) else ""
    caption(figure, fields, f"sections, with {lines}" if lines else "")
    return figure


def isochrones_figure(runs: Mapping[str, Path]) -> Figure:
    """The same ages in each run, along x; a 3-D run is cut through its middle."""
    stored = [StoredFields(path) for path in runs.values()]
    cuts = [
        cut(
            each, ("age",), 0, each.extent[:, 1].mean() if each.dimension == 3 else None, (900, 500)
        )
        for each in stored
    ]
    levels = _isochrone_ages(cuts[:1], stored[0])
    figure, axes = new_figure(size=(PAGE_WIDTH, 3.6))
    for index, (label, section) in enumerate(zip(runs, cuts, strict=True)):
        along = section.along / length_unit(stored[0])[0]
        colour, dashes = COLOURS[index % len(COLOURS)], _DASHES[index % len(_DASHES)]
        _frame(axes, stored[0], section, lowest=True)
        style = {"colors": colour, "linestyles": dashes, "linewidths": 1.0}
        _isochrones(axes, along, section, levels, labelled=index == 0, **style)
        axes.plot([], [], color=colour, linestyle=dashes, label=plain(label))
    figure.legend(loc="outside lower center", ncols=min(len(runs), 4))
    title = f"Isochrones, in {age_unit(levels[-1])[1]}" if len(levels) else "No ice has an age"
    if failed := [plain(n) for n, each in zip(runs, stored, strict=True) if not each.converged]:
        mark_unconverged(figure, ", ".join(failed))
    axes.set_title(title)
    return figure


def _tells_something(name: str, section: Section) -> bool:
    """An isotropic run's fabric panels would be blank."""
    if name not in _ISOTROPIC:
        return True
    return bool((np.abs(section.values[name] - _ISOTROPIC[name]) > 1e-4).any())


def _frame(axes: Any, fields: StoredFields, section: Section, lowest: bool) -> None:
    metres, unit = length_unit(fields)
    along = section.along / metres
    for outline in (section.top, section.bottom):
        axes.plot(along, outline, color="black", linewidth=0.8)
    low = np.nanmin(section.bottom, initial=section.z[-1])
    high = np.nanmax(section.top, initial=section.z[0])
    margin = 0.04 * (high - low)
    axes.set(xlim=along[[0, -1]], ylim=(low - margin, high + margin))
    axes.locator_params(axis="x", nbins=5 if fields.dimension == 3 else 8)
    axes.locator_params(axis="y", nbins=4)
    if section.axis == 0:
        axes.set_ylabel("z (m)")
    if lowest:
        axes.set_xlabel(f"{'xy'[section.axis]} ({unit})")


def _whereabouts(fields: StoredFields, section: Section) -> str:
    metres, unit = length_unit(fields)
    along, other = "xy"[section.axis], "yx"[section.axis]
    return f"along {along}, at {other} = {(section.across or 0) / metres:.7g} {unit}"


def _isochrone_ages(cuts: list[Section], fields: StoredFields) -> Array:
    """Round ages that divide the sections about evenly."""
    ages = np.concatenate([section.values["age"][::3, ::3].ravel() for section in cuts])
    pixels, ages = len(ages), ages[np.isfinite(ages) & (ages > 0)]
    # All the first ice of a run in time has this age, and its contour would be noise.
    if oldest := fields.attributes.get("oldest", fields.time):
        ages = ages[np.abs(ages - oldest) > 0.05 * oldest]
    if len(ages) <= 0.01 * pixels:  # too little to draw a line through
        return np.empty(0)
    wanted = np.quantile(ages, [0.15, 0.3, 0.45, 0.6, 0.72, 0.82, 0.9])
    levels = np.unique(_ROUND_AGES[np.abs(np.log(wanted[:, None] / _ROUND_AGES)).argmin(axis=1)])
    levels = levels[np.abs(levels - oldest) > 0.1 * oldest] if oldest else levels
    return levels[(levels > ages.min()) & (levels < np.quantile(ages, 0.98))]


def _isochrones(
    axes: Any, along: Array, section: Section, levels: Array, labelled: bool = False, **style: Any
) -> None:
    if not len(levels):
        return
    years, _ = age_unit(levels[-1])
    ages = np.ma.masked_invalid(section.values["age"] / years)
    lines = axes.contour(along, section.z, ages, levels / years, **{"linewidths": 0.5, **style})
    if labelled:
        _label(axes, lines, style["colors"])


def _label(axes: Any, lines: Any, colour: str) -> None:
    """Label the longest piece of each line, staggered, where no other label is in the way."""
    box = {"boxstyle": "round,pad=0.12", "fc": "0.15" if colour == "white" else "white", "lw": 0}
    style = {"color": colour, "size": 6, "ha": "center", "va": "center"}
    inches = axes.get_position().size * axes.figure.get_size_inches()
    taken: list[Array] = []
    for index, (level, pieces) in enumerate(zip(lines.levels, lines.allsegs, strict=True)):
        line = max([np.empty((0, 2)), *pieces], key=len)
        if len(line) < 60:
            continue
        shares = 0.1 + (0.45 + 0.05 * index + np.arange(0, 0.8, 0.05)) % 0.8
        for place in line[np.argsort(line[:, 0])[(shares * len(line)).astype(int)]]:
            on_page = axes.transLimits.transform(place) * inches
            if all((np.abs(on_page - other) > (0.28, 0.12)).any() for other in taken):
                axes.text(*place, f"{level:g}", bbox={**box, "alpha": 0.75}, clip_on=True, **style)
                taken.append(on_page)
                break
