"""The same cores under several flow laws."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from caffe_fem.results.core import describe
from caffe_fem.results.drilling import drill
from caffe_fem.results.fields import StoredFields
from caffe_fem.results.figures.radar import paint_returns
from caffe_fem.results.figures.style import COLOURS, PAGE_WIDTH, mark_unconverged, new_figure, save
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.places import core_places
from caffe_fem.results.radar import returns_through

_LABELS = {
    "vx": "vx (m/yr)",
    "vz": "vz (m/yr)",
    "age": "age (yr)",
    "eigenvalue_1": "largest eigenvalue",
    "enhancement": "enhancement E",
}
_DEEPEST = 0.95  # of the thickness; the age grows without bound below


def draw_laws(
    folder: OutputFolder, runs: Mapping[str, Path], cores: Sequence[tuple[float, ...]]
) -> None:
    """Profiles at the first and the last core, and the radar's phase at the first."""
    stored = {name: StoredFields(path) for name, path in runs.items()}
    places = list(core_places(next(iter(stored.values())), cores).values())
    places = list(dict.fromkeys(places[:1] + places[-1:]))
    if not places:
        return
    figure, _ = new_figure(0, size=(PAGE_WIDTH, 2.5 * (len(places) + 1)))
    *rows, foot = figure.subfigures(len(places) + 1, 1, squeeze=False)[:, 0]
    echoes = foot.subplots(1, len(runs), sharey=True)
    for row, place in zip(rows, places, strict=True):
        panels = row.subplots(1, len(_LABELS), sharey=True)
        for colour, echo, (law, fields) in zip(COLOURS, echoes, stored.items(), strict=False):
            core = drill(fields, place)[0]
            if place == places[0]:
                image = paint_returns(echo, returns_through(core), "phase")
                echo.set(title=law, xlabel="azimuth (degrees)", xticks=(0, 90, 180))
                echo.label_outer()
            upper = {n: v[core["depth"] <= _DEEPEST * core["depth"][-1]] for n, v in core.items()}
            for axes, name in zip(panels, _LABELS, strict=True):
                axes.plot(upper[name], upper["depth"], color=colour, linewidth=1, label=law)
                if (error := upper.get(f"{name}_error")) is not None:
                    low, high = upper[name] - error, upper[name] + error
                    if name in ("age", "enhancement"):  # their errors are factors
                        low = upper[name] ** 2 / np.maximum(high, 1e-30)
                    axes.fill_betweenx(upper["depth"], low, high, fc=colour, alpha=0.15, lw=0)
        for axes, (name, label) in zip(panels, _LABELS.items(), strict=True):
            axes.set(xlabel=label, ylim=(core["depth"][-1], 0))
            shown = np.concatenate([line.get_xdata() for line in axes.lines])
            if name in ("age", "enhancement") and (known := shown[np.isfinite(shown)]).any():
                ends = (np.median(known) / 10, 1.5 * known.max()) if name == "age" else (0.07, 14)
                axes.set(xscale="log", xlim=ends)
                axes.minorticks_off()
            else:
                axes.locator_params(axis="x", nbins=3)
        panels[0].set_ylabel("depth (m)")
        row.suptitle(f"Core at {describe(place)}", size="medium")
    foot.colorbar(image, ax=echoes, label="HH-VV phase (rad)")
    foot.suptitle(f"Radar at {describe(places[0])}", size="medium")
    figure.legend(handles=list(panels[0].lines), loc="outside upper center", ncols=len(runs))
    if failed := [law for law, fields in stored.items() if not fields.converged]:
        mark_unconverged(figure, ", ".join(failed))
    save(figure, folder, "laws")
