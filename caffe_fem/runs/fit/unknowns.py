"""What a fit may vary, and how values of those unknowns become the keys of a case."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from caffe_fem.case.loading import Case
from caffe_fem.cores.fit.ensemble import Candidates
from caffe_fem.cores.fit.search import Unknown
from caffe_fem.errors import InputError
from caffe_fem.messages import about, listed, nearest, quoted, silenced
from caffe_fem.parameters.fields import Array, Field, Variables, evaluate
from caffe_fem.sphere.rates import PARAMETERS

_SURFACE = "surface_a_zz"
_WARMING: Any = {"start": 0, "low": -0.2, "high": 0.2, "usual": (-0.05, 0.2), "scale": 0.05}
# The rates are multiples of d, unless the case gives them another form.
_UNKNOWNS = {
    unknown.name: unknown
    for unknown in (
        Unknown(name="iota", start=1, low=0, high=5, usual=(0.5, 3), scale=1),
        Unknown(name="diffusivity", start=0.05, low=0, high=10, usual=(0, 0.6), scale=0.1),
        Unknown(name="migration_rate", start=1, low=0, high=100, usual=(0, 20), scale=1),
        Unknown(name="diffusivity_warming", **_WARMING),
        Unknown(name="migration_rate_warming", **_WARMING),
        Unknown(name=_SURFACE, start=1 / 3, low=0.1, high=0.9, usual=(0.33, 0.55), scale=0.1),
    )
}


def unknowns_of(cases: Sequence[Case], vary: Sequence[str]) -> list[Unknown]:
    is_exact = any(case.settings["fabric"]["model"] == "exact" for case in cases)
    unknowns: dict[str, Unknown] = {}
    for text in vary or (PARAMETERS[:1] if is_exact else PARAMETERS):
        name, _, numbers = (part.strip() for part in text.removeprefix("fabric.").partition("="))
        if name not in _UNKNOWNS:
            close = nearest(name, _UNKNOWNS)
            guess = f"did you mean {close}? Choose" if close else "choose"
            raise InputError(f"--vary: {quoted(name)} is unknown; {guess} from {listed(_UNKNOWNS)}")
        if is_exact and name not in ("iota", _SURFACE):
            raise InputError(f'--vary {name}: the model "exact" has only iota; use "sphere"')
        if name == _SURFACE and not any(c.kind == "column" and c.output.measured for c in cases):
            raise InputError(f"--vary {name}: only a column has a surface; give one with samples")
        unknown = _for_cases(cases, _UNKNOWNS[name])
        unknowns[name] = _with_numbers(unknown, numbers) if numbers else unknown
    for key in PARAMETERS[1:]:
        is_zero = any(not _form(case, key)[0] for case in cases)
        if f"{key}_warming" in unknowns and key not in unknowns and is_zero:
            raise InputError(f"--vary {key}_warming: fabric.{key} is 0; vary that too, or set it")
    return list(unknowns.values())


class Parameters:
    """The unknowns in one case. A parcel keeps its own first fabric."""

    def __init__(self, case: Case, unknowns: Sequence[Unknown]) -> None:
        self._names = names = [unknown.name for unknown in unknowns]
        self._has_surface = _SURFACE in names and case.kind == "column"
        varied = [key for key in PARAMETERS if key in names or f"{key}_warming" in names]
        self._forms = {key: _form(case, key) for key in varied}
        with silenced():
            units = {f"fabric.{key}": form or 1.0 for key, (_, form) in self._forms.items()}
            self._unit_fabric = case.with_overrides(units).problem.fabric

    def settings(self, values: Array) -> dict[str, Any]:
        """The keys of the case that these values stand for."""
        known = dict(zip(self._names, values.tolist(), strict=True))
        settings: dict[str, Any] = {}
        for key, (given, form) in self._forms.items():
            value, warming = float(f"{known.get(key, given):.7g}"), known.get(f"{key}_warming")
            factors = [form, "" if warming is None else f"exp({warming:.7g} * (T + 20))"]
            formula = " * ".join([repr(value), *filter(None, factors)])
            settings[f"fabric.{key}"] = formula if value and any(factors) else value
        if self._has_surface:
            across = round((1 - known[_SURFACE]) / 2, 7)
            settings["fabric.a2"] = [across, across, round(1 - 2 * across, 7)]
        return settings

    def candidates(self, values: Array) -> Candidates:
        """For (candidates, unknowns)."""
        known = dict(zip(self._names, values.T[..., None], strict=True))
        rates: Any = {
            key: partial(
                _rate,
                getattr(self._unit_fabric, key),
                known.get(key, given),
                known.get(f"{key}_warming", 0),
            )
            for key, (given, _) in self._forms.items()
        }
        surfaces = None
        if self._has_surface:
            surfaces = ([0.5, 0.5, 0] + known[_SURFACE] * [-0.5, -0.5, 1])[..., None] * np.eye(3)
        return Candidates(len(values), replace(self._unit_fabric, **rates), surfaces)


def _rate(form: Field, factor: Any, warming: Any, at: Variables) -> Array:
    return factor * evaluate(form, at) * np.exp(warming * (at["T"] + 20))


def _form(case: Case, key: str) -> tuple[float, str]:
    """The case's value of a key, as a coefficient and the formula that it multiplies."""
    value = case.settings["fabric"][key]
    if isinstance(value, dict):
        with about(case.path):
            raise InputError(f"fabric.{key}: a table cannot be fitted; give a number or a formula")
    if not isinstance(value, str):
        return float(value), "" if value or key == "iota" else "d"
    if multiple := re.fullmatch(r"\s*(\d*\.?\d+(?:[eE][-+]?\d+)?)\s*\*\s*d\s*", value):
        return float(multiple[1]), "d"
    return 1.0, f"({value})"


def _for_cases(cases: Sequence[Case], unknown: Unknown) -> Unknown:
    if (key := unknown.name) not in PARAMETERS:
        return unknown
    value, form = _form(cases[0], key)
    for case in cases[1:]:
        if _form(case, key)[1].replace(" ", "") != form.replace(" ", ""):
            raise InputError(
                f"fabric.{key} has one form in {cases[0].path} and another in {case.path}, so they "
                "cannot share its value; write it alike in both, or give it with --set"
            )
    if form != ("" if key == "iota" else "d"):
        most = 2.5 if key == "iota" else 100
        usual = (0.3 * value, 2 * value) if key == "iota" else (0, 5 * value)
        return replace(unknown, start=value, high=most * value, usual=usual, scale=value)
    return replace(unknown, start=value, high=max(unknown.high, value)) if value else unknown


def _with_numbers(unknown: Unknown, text: str) -> Unknown:
    try:
        start, *bounds = map(float, text.split(":"))
        low, high = bounds or (unknown.low, unknown.high)
    except ValueError:
        start = low = high = np.nan
    least = 0 if unknown.name in (*PARAMETERS, _SURFACE) else -np.inf
    if not (least <= low <= start <= high and 0 < high - low < np.inf):
        raise InputError(
            f"--vary {unknown.name}: expected START or START:LOW:HIGH, with the start between "
            f"the bounds ({unknown.low:g} and {unknown.high:g} by default), not {quoted(text)}"
        )
    return replace(unknown, start=start, low=low, high=high, scale=min(unknown.scale, high - low))
