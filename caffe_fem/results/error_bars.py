"""A core's error bars, from the same core in the run's companions (see `flow/companions.py`)."""

from collections.abc import Mapping, Sequence

import numpy as np

from caffe_fem.parameters.fields import Array
from caffe_fem.results.core import NoIceError, core_columns
from caffe_fem.results.fields import Fields

QUANTITIES = ("vx", "age", "eigenvalue_1", "enhancement")
_RELATIVE = ("age", "enhancement")  # these span decades, so their logarithms are compared
_CAUSES = ("mesh", "sphere", "smoothing")
_NEARBY = 1.5  # layers
_YOUNGEST = 0.01  # of a core's median age; keeps the surface's logarithm finite


class ErrorBars:
    """`parts` holds what each cause does to each quantity, or to its logarithm."""

    def __init__(
        self, fields: Fields, at: float | Sequence[float], core: Mapping[str, Array], trace: bool
    ) -> None:
        self._about, self._core = fields.attributes["errors"], core
        shares = core["depth"] / core["depth"][-1]
        ages = core["age"][np.isfinite(core["age"])]
        self._offsets = {"age": _YOUNGEST * np.median(ages) + 1e-3 if len(ages) else 1.0}
        cores = {None: self._measures(core)}
        for name in self._about["runs"]:
            try:
                other = core_columns(fields.companion(name), at, shares, trace)
                rows = np.searchsorted(other["depth"] / other["depth"][-1], shares - 1e-9)
                cores[name] = self._measures(other)[:, rows.clip(max=len(other["depth"]) - 1)]
            except NoIceError:  # a coarser outline may miss a place at its edge
                cores[name] = np.full_like(cores[None], np.nan)
        # Two curves that cross are not thereby right, so nearby depths have a say. Rows lie
        # exactly at the limit, where rounding must not decide.
        is_near = abs(shares[:, None] - shares) <= _NEARBY * self._about["layer"] + 1e-9
        self.parts: dict[str, Array] = {}
        for name, about in self._about["runs"].items():
            ours, theirs = cores[name], cores[about["against"]]
            with np.errstate(invalid="ignore"):  # infinite ages
                gaps = np.where(ours == theirs, 0.0, abs(ours - theirs))
            nearby = np.sqrt(np.where(np.isinf(gaps), 0, gaps) ** 2 @ is_near / is_near.sum(axis=0))
            part = about["factor"] * np.maximum(gaps, nearby)
            self.parts[about["cause"]] = np.maximum(part, self.parts.get(about["cause"], 0))

    def _measures(self, core: Mapping[str, Array]) -> Array:
        return np.array(
            [
                np.log(core[name] + self._offsets.get(name, 1e-6))
                if name in _RELATIVE
                else core[name]
                for name in QUANTITIES
            ]
        )

    def columns(self, causes: Sequence[str] = _CAUSES) -> dict[str, Array]:
        """Half-widths, as the sum of these causes' parts."""
        none = np.zeros((len(QUANTITIES), len(self._core["depth"])))
        total = sum((self.parts.get(cause, none) for cause in causes), none)
        columns = {}
        for name, size in zip(QUANTITIES, total, strict=True):
            if name in _RELATIVE:
                value = self._core[name] + self._offsets.get(name, 0)
                with np.errstate(invalid="ignore", over="ignore"):
                    size = np.where(np.isinf(value), np.inf, value * np.expm1(size))
            columns[f"{name}_error"] = size
        return columns

    def verdict(self) -> str:
        """One sentence on the largest cause, from the upper nine tenths of the core."""
        upper = self._core["depth"] <= 0.9 * self._core["depth"][-1]
        speed = max(max(abs(self._core[name]).max() for name in ("vx", "vy", "vz")), 1e-12)
        scales = np.array([speed, 1, 1, 3])[:, None]  # E acts on the speed through its cube root
        sizes = {
            cause: np.nan_to_num(part / scales, posinf=0)[:, upper].mean(axis=1)
            for cause, part in self.parts.items()
        }
        cause = max(sizes, key=lambda cause: sizes[cause].sum())
        index = int(sizes[cause].argmax())
        most = float(np.nan_to_num(self.parts[cause][index, upper], posinf=0).max())
        factor = np.exp(min(most, 20))
        relative = f"{factor - 1:.0%}" if factor < 2 else f"a factor of {float(f'{factor:.2g}'):g}"
        amount = [
            f"{most:.2g} m/yr in vx",
            f"{relative} in the age",
            f"{most:.2g} in the largest eigenvalue",
            f"{relative} in E",
        ][index]
        cure = next(run["cure"] for run in self._about["runs"].values() if run["cause"] == cause)
        return f"the largest error comes from the {cause}, up to {amount}. {cure}"
