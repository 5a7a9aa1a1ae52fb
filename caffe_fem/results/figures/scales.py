"""How each field of a flow run is coloured and labelled."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure

from caffe_fem.parameters.fields import Array
from caffe_fem.results.fields import StoredFields
from caffe_fem.results.figures.style import mark_unconverged

_LOOKS: dict[str, tuple[str, str | Colormap]] = {
    "speed": ("speed (m/yr)", "viridis"),
    "horizontal_speed": ("horizontal speed (m/yr)", "viridis"),
    "enhancement": ("enhancement factor E", "RdBu_r"),
    "eigenvalue": ("largest eigenvalue λ₁", "YlGnBu"),
    "anisotropy": ("horizontal anisotropy", "YlOrBr"),
    "temperature": ("temperature (°C)", "plasma"),
    "thickness": (
        "ice thickness (m)",
        ListedColormap(colormaps["Blues"](np.linspace(0.05, 0.65, 128))),
    ),
}
_ENHANCEMENT_TICKS: list[list[float]] = [
    [0.8, 0.9, 1, 1.1, 1.25],
    [0.5, 0.7, 1, 1.4, 2],
    [0.25, 0.5, 1, 2, 4],
    [0.1, 0.3, 1, 3, 10],
    [0.04, 0.2, 1, 5, 25],
]


@dataclass(frozen=True)
class Scale:
    label: str
    colours: str | Colormap
    norm: Normalize
    ticks: list[float] | None = None

    def paint(self, axes: Any, x: Array, y: Array, values: Array) -> Any:
        """Show (y, x) values, whose pixels are centred on the two even grids."""
        dx, dy = (x[1] - x[0]) / 2, (y[1] - y[0]) / 2
        return axes.imshow(
            np.clip(values, self.norm.vmin, self.norm.vmax),
            extent=(x[0] - dx, x[-1] + dx, y[0] - dy, y[-1] + dy),
            origin="lower",
            aspect="auto",
            interpolation="nearest",
            interpolation_stage="data",
            cmap=self.colours,
            norm=self.norm,
        )

    def add_bar(self, image: Any, axes: Any, **options: Any) -> None:
        options = {"label": self.label, "ticks": self.ticks, **options}
        bar = axes.figure.colorbar(image, format="%g" if self.ticks else None, **options)
        bar.minorticks_off()


def scale_for(name: str, *pictures: Array) -> Scale:
    label, colours = _LOOKS[name]
    low = min(float(np.nanmin(values, initial=np.inf)) for values in pictures)
    high = max(float(np.nanmax(values, initial=-np.inf)) for values in pictures)
    if name == "enhancement":  # as far below 1 as above, so that white is isotropic ice
        needed = max(high, 1 / max(low, 0.1))
        ticks = next((ticks for ticks in _ENHANCEMENT_TICKS if needed <= 1.001 * ticks[-1]), None)
        ticks = ticks or [10.0 ** (sign * np.ceil(np.log10(needed))) for sign in (-1, 0, 1)]
        return Scale(label, colours, LogNorm(ticks[0], ticks[-1]), ticks)
    if name == "eigenvalue":
        return Scale(label, colours, Normalize(1 / 3, 1))
    if name == "speed" or (name != "temperature" and low < 0.3 * high) or high - low < 1e-6 * high:
        low = 0.0
    return Scale(label, colours, Normalize(low, high if high > low else low + 1))


def length_unit(fields: StoredFields) -> tuple[float, str]:
    """The metres in a horizontal axis's unit, and its name."""
    return (1000.0, "km") if np.ptp(fields.extent[:, :-1], axis=0).max() >= 2000 else (1.0, "m")


def age_unit(age: float) -> tuple[float, str]:
    return (1000.0, "kyr") if age >= 5000 else (1.0, "yr")


def caption(figure: Figure, fields: StoredFields, text: str = "") -> None:
    """Title a figure, with the model time and any failure to converge."""
    time = "" if fields.time is None else f"at t = {fields.time:.6g} years"
    stopped = "interrupted" if fields.attributes.get("interrupted") else ""
    text = ", ".join(filter(None, [text, time, stopped]))
    text = text[:1].upper() + text[1:]
    if not fields.converged:
        mark_unconverged(figure, text)
    elif text:
        figure.suptitle(text)
