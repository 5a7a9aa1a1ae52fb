"""A virtual core: profiles against depth, and pole figures at several depths."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.output import Measurements
from caffe_fem.physics.firn import real_depth
from caffe_fem.results.core import describe, sample_core
from caffe_fem.results.distributions import fabric_name
from caffe_fem.results.drilling import drill
from caffe_fem.results.fields import StoredFields
from caffe_fem.results.figures.fabric import pole_row
from caffe_fem.results.figures.profiles import draw_profile, other_quantities
from caffe_fem.results.figures.scales import age_unit, caption
from caffe_fem.results.figures.style import COLOURS, PAGE_WIDTH, new_figure
from caffe_fem.results.tables import bounded_a2
from caffe_fem.sphere import exact, moments
from caffe_fem.sphere.mesh import sphere_mesh

_POLE_SHARES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])


def core_figure(
    fields: StoredFields, at: tuple[float, ...], measured: Measurements | None = None
) -> Figure:
    core = drill(fields, at)[0]
    painters = [_enhancement, _velocity]
    painters += [_age] if (np.isfinite(core["age"]) & (core["age"] > 0)).any() else []
    compared = other_quantities(measured)
    painters += [_temperature] if np.ptp(core["temperature"]) > 1e-6 else []
    heights = [3.5, 1.5] if core["eigenvalue_1"].max() > 1 / 3 + 1e-4 else [3.5]
    figure, _ = new_figure(0, size=(PAGE_WIDTH + 1.3 * len(compared), sum(heights)))
    upper, *lower = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
    widths = [1.7] + [1] * (len(painters) + len(compared))
    first, *others = upper.subplots(1, len(widths), sharey=True, width_ratios=widths)
    draw_profile(first, core, measured)
    for paint, axes in zip(painters, others, strict=False):
        paint(axes, core)
    for name, axes in zip(compared, others[len(painters) :], strict=True):
        draw_profile(axes, core, measured, [name])
    bands = {"eigenvalue_1": first, **dict(zip(("enhancement", "vx"), others, strict=False))}
    for name, axes in (bands | ({"age": others[2]} if _age in painters else {})).items():
        _band(axes, core, name)
    remarks = ["bands are error bars"] if "vx_error" in core else []
    if "from_side" in core and (rows := core["from_side"] > 0.5).sum() > 1:
        remarks.append("grey ice entered through a side")
        for axes in (first, *others):
            span = {"transform": axes.get_yaxis_transform(), "color": "0.9", "lw": 0, "zorder": 0}
            axes.fill_betweenx(core["depth"], 0, 1, where=rows, **span)
    if lower:  # isotropic ice has nothing to show there
        _pole_figures(lower[0], fields, at)
    caption(figure, fields, "; ".join([f"core at {describe(at)}", *remarks]))
    return figure


def _band(axes: Any, core: dict[str, Array], name: str) -> None:
    if (error := core.get(f"{name}_error")) is None:
        return
    limits, value = axes.get_xlim(), core[name]
    with np.errstate(invalid="ignore"):  # infinite ages
        low, high = value - error, value + error
        if name in ("age", "enhancement"):  # their errors are factors
            low = value**2 / np.maximum(high, 1e-30)
    unit = age_unit(_typical_age(core))[0] if name == "age" else 1.0
    axes.fill_betweenx(core["depth"], low / unit, high / unit, color=COLOURS[0], alpha=0.25, lw=0)
    axes.set_xlim(limits)


def _typical_age(core: dict[str, Array]) -> float:
    return float(np.median(core["age"][np.isfinite(core["age"]) & (core["age"] > 0)]))


def _pole_figures(row: Any, fields: StoredFields, at: tuple[float, ...]) -> None:
    name = fabric_name(set(fields.names) - {"moments"})
    found, label = sample_core(fields, at, (name,), _POLE_SHARES), "c-axis density"
    if name == "distribution":
        sphere = sphere_mesh(fields.attributes["refinement"], fields.attributes["mirrored"])
        densities = found[name]
    else:
        sphere, tensors = sphere_mesh(4), moments.unpack(found[name])
        if name == "a2":  # no distribution was carried, so show the Gaussian that has this a2
            tensors, label = exact.log_covariance_of(bounded_a2(tensors)[0]), "density from a₂"
        densities = exact.density(tensors, sphere.directions)
    depths = real_depth(found["depth"], fields.attributes.get("firn_air", 0))
    titles = [f"{depth:.0f} m" if depth >= 10 else f"{depth:.2g} m" for depth in depths]
    pole_row(row, titles, densities, sphere, label)


def _enhancement(axes: Any, core: dict[str, Array]) -> None:
    values = np.maximum(core["enhancement"], 1e-3)
    axes.axvline(1, color="0.7", linewidth=0.6)
    axes.plot(values, core["depth"])
    reach = 1.3 * max(10, values.max())
    axes.set(xscale="log", xlim=(min(1 / reach, values.min()), reach), xlabel="enhancement E")
    _plain_decades(axes)


def _velocity(axes: Any, core: dict[str, Array]) -> None:
    for name in ("vx", "vy", "vz"):
        if name != "vy" or core[name].any():
            axes.plot(core[name], core["depth"], label=name)
    axes.set_xlabel("velocity (m/yr)")
    axes.locator_params(axis="x", nbins=2)
    axes.legend(loc="best", handlelength=0.8, handletextpad=0.4, borderaxespad=0.2)


def _age(axes: Any, core: dict[str, Array]) -> None:
    age = np.where(np.isfinite(core["age"]), core["age"], np.nan)
    typical = _typical_age(core)
    years, unit = age_unit(typical)
    axes.plot(age / years, core["depth"])
    axes.set_xlabel(f"age ({unit})")
    if np.nanmax(age) > 8 * typical:
        axes.set(xscale="log", xlim=(typical / years / 30, 1.5 * np.nanmax(age) / years))
        _plain_decades(axes)
    else:
        axes.set_xlim(left=0)
        axes.locator_params(axis="x", nbins=3)


def _temperature(axes: Any, core: dict[str, Array]) -> None:
    axes.plot(core["temperature"], core["depth"])
    axes.set_xlabel("temperature (°C)")
    axes.locator_params(axis="x", nbins=3)


def _plain_decades(axes: Any) -> None:
    low, high = np.log10(axes.get_xlim())
    decades = np.arange(np.ceil(low), np.floor(high) + 1)
    axes.set_xticks(10 ** decades[:: int(np.ceil((high - low) / 3)) or 1])
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_xticks(10**decades, [""] * len(decades), minor=True)
