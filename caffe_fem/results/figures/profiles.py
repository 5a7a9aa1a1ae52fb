"""Columns of a result table against depth, or along a parcel's way, with measurements over them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.output import Measurements
from caffe_fem.results.figures.style import COLOURS
from caffe_fem.results.misfit import at_places, gaps_of, misfit
from caffe_fem.results.tables import EIGENVALUE_COLUMNS

_LABELS = {
    "depth": "depth (m)",
    "time": "time (yr)",
    "strain": "strain",
    "eigenvalue_1": "eigenvalues of a₂",
    "horizontal_anisotropy": "horizontal anisotropy",
    "radar_delay": "radar delay (ns)",
    "sonic_vp": "sonic speed (m/s)",
}
_DOTS: dict[str, Any] = {"linestyle": "none", "marker": "o", "markersize": 2, "alpha": 0.55}


def other_quantities(measured: Measurements | None) -> list[str]:
    """Those that need a panel beside the eigenvalues."""
    return [name for name in (measured.columns if measured else ()) if "eigenvalue" not in name]


def draw_profile(
    axes: Axes,
    table: Mapping[str, Array],
    measured: Measurements | None = None,
    names: Sequence[str] = EIGENVALUE_COLUMNS,
    along: str = "depth",
) -> None:
    """Depth runs down, and anything else across. Columns NAME_low and NAME_high make a band."""
    places, is_upright = table[along], along == "depth"

    def plot(where: Array, values: Array, **style: Any) -> None:
        axes.plot(*((values, where) if is_upright else (where, values)), **style)

    are_eigenvalues = len(names) > 1
    for name, colour, index in zip(names, COLOURS, "₁₂₃", strict=False):
        plot(places, table[name], color=colour, label=f"λ{index}", zorder=3)
        if f"{name}_low" in table:
            fill = axes.fill_betweenx if is_upright else axes.fill_between
            fill(places, table[f"{name}_low"], table[f"{name}_high"], fc=colour, alpha=0.25, lw=0)
        if measured and name in measured.columns:
            where = at_places(table[measured.along], places, measured.places)
            if along == measured.along:
                where = np.where(np.isinf(measured.places), where, measured.places)
            offset = _sonic_offset(table, measured) if name == "sonic_vp" else 0.0
            plot(where, measured.columns[name] + offset, color=colour, markeredgewidth=0, **_DOTS)
    if measured and names[0] in measured.columns:
        axes.plot([], [], color="0.3", label="data", **_DOTS)
        axes.set_title(_title(table, measured, names[0]), size="medium")
    across, length = "xy" if is_upright else "yx"
    ends = places[[-1, 0] if is_upright else [0, -1]]
    axes.set(**{f"{across}label": _LABELS[names[0]], f"{length}lim": tuple(ends)})
    if are_eigenvalues or not is_upright or axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
        axes.set(**{f"{length}label": _LABELS[along]})
    if are_eigenvalues:
        axes.set(**{f"{across}lim": (0, 1)})
        corner: Any = "upper right" if is_upright else "upper left"
        axes.legend(loc=corner, handlelength=1, handletextpad=0.4, borderaxespad=0.1)
    else:
        axes.locator_params(axis=across, nbins=3)  # type: ignore[arg-type]


def _sonic_offset(table: Mapping[str, Array], measured: Measurements) -> float:
    return float(np.mean(gaps_of(table, measured).get("sonic_vp", 0.0)))


def _title(table: Mapping[str, Array], measured: Measurements, name: str) -> str:
    found = misfit(table, measured)
    if name not in found["misfits"]:
        return ""
    if name == "eigenvalue_1":
        return f"RMS misfit {found['misfit']:.3f} ({found['samples']} samples)"
    shift = f"\ndata {_sonic_offset(table, measured):+.0f} m/s" if name == "sonic_vp" else ""
    return f"RMS misfit {found['misfits'][name]:.3g}{shift}"
