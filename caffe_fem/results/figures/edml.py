"""The figures of the EDML study in Greve, Placidi and Seddik (2009)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from caffe_fem.parameters.fields import Array
from caffe_fem.results.figures.column import FLUIDITY_LABEL, logarithmic, over_the_turns
from caffe_fem.results.figures.profiles import draw_profile
from caffe_fem.results.figures.style import COLOURS, PAGE_WIDTH, new_figure, save
from caffe_fem.results.folder import OutputFolder

Profile = Mapping[str, Array]
DRAWN = ("depth", "vx", "fluidity", "vertical_strain_rate", "homologous_temperature")
_LINES = {
    "isotropic": ("isotropic", "black"),
    "r13": ("{source}, girdle along x (R13)", COLOURS[0]),
    "r23": ("{source}, girdle along y (R23)", COLOURS[1]),
    "transverse": ("modelled, transversely isotropic", COLOURS[2]),
    "full": ("modelled, full equation", COLOURS[3]),
}


def draw_edml(
    folder: OutputFolder, profiles: Mapping[str, Profile], summary: Mapping[str, Any]
) -> None:
    is_idealised = summary.get("idealised", False)
    averaged_below = summary.get("variants", {}).get("full", {}).get("averaged_below")
    source = "idealised" if is_idealised else "measured"
    _draw_setting(folder, profiles["r23"], source)
    figure, panels = new_figure(1, 3, size=(PAGE_WIDTH, 4.6), sharey=True)
    for name, (label, colour) in _LINES.items():
        profile = over_the_turns(profiles[name], averaged_below if name == "full" else None)
        if name == "full" and averaged_below:
            label += f" (mean of its turns below {averaged_below:.0f} m)"
        style = {"linewidth": 0.8, "zorder": 1.5} if name == "full" else {}
        for axes, column in zip(panels, ("enhancement", "fluidity", "vx"), strict=True):
            (line,) = axes.plot(profile[column], profile["depth"], color=colour, **style)
        line.set_label(f"{label.format(source=source)}: {profile['vx'][0]:.2f} m/yr")
    panels[0].set(xlabel="enhancement factor E", ylabel="depth (m)")
    panels[0].set(xlim=(0, None), ylim=(profile["depth"][-1], 0))
    panels[1].set_xlabel(FLUIDITY_LABEL)
    logarithmic(panels[1], np.concatenate([profile["fluidity"] for profile in profiles.values()]))
    panels[2].set(xlabel="vx (m/yr)", xlim=(0, None))
    figure.legend(loc="outside lower center", ncols=2)
    if is_idealised:
        figure.suptitle(
            "R13 and R23 use a fabric idealised from the paper's words, not measurements"
        )
    save(figure, folder, "edml.png")


def _draw_setting(folder: OutputFolder, profile: Profile, source: str) -> None:
    figure, panels = new_figure(1, 3, size=(PAGE_WIDTH, 3.2), sharey=True)
    depth = profile["depth"]
    panels[0].plot(1e5 * profile["vertical_strain_rate"], depth, color="black")
    panels[0].set(xlabel="vertical strain rate ($10^{-5}$ / yr)", ylabel="depth (m)")
    panels[1].plot(profile["homologous_temperature"], depth, color="black")
    panels[1].set_xlabel("homologous temperature (°C)")
    draw_profile(panels[2], profile)
    panels[2].set(xlabel=f"{source} eigenvalues of a₂", ylabel="")
    save(figure, folder, "edml-setting.png")
