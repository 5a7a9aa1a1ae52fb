"""How far a given flow is from carrying off its snow, and how noisy it is."""

from dataclasses import dataclass

import numpy as np

from caffe_fem.flow.given.maps import Maps
from caffe_fem.messages import note
from caffe_fem.parameters.fields import Array

_ROUGH = 0.1  # of the strain rate
_FAR = 0.3  # of the accumulation
_EMERGING = 0.05  # of the area
_TRACE = 1e-6  # m/yr


@dataclass(frozen=True)
class Balance:
    """Maps in m/yr. `snow` is NaN where none is given. Collective."""

    maps: Maps
    measured: Array
    speed: Array  # after smoothing
    divergence: Array  # of the flux
    melt: Array
    snow: Array

    def details(self, thickness: float) -> dict[str, float]:
        maps = self.maps
        divergence, melt, snow = (
            v @ maps.shapes.T for v in (self.divergence, self.melt, self.snow)
        )
        needed = divergence + melt
        found = {
            "flux_divergence": maps.mean(divergence),
            "basal_melt": maps.mean(melt),
            "emerging_share": maps.mean(needed < -_TRACE),
            "roughness": self._roughness(thickness),
            "smoothed_by": self._size(maps.shapes @ (self.speed - self.measured)),
        }
        if maps.mean(~np.isnan(snow)):
            snow = np.where(np.isnan(snow), needed, snow)
            size, imbalance = self._size(snow), self._size(snow - needed)
            found |= {
                "accumulation": maps.mean(snow),
                "imbalance": imbalance,
                "relative_imbalance": imbalance / max(size, _TRACE),
            }
        return found

    def note(self, found: dict[str, float], smoothing: float, is_held: bool) -> None:
        """Only the first doubt, as noise causes the others too."""
        cure = f"a velocity.smoothing longer than {smoothing:g} m"
        cure = cure if smoothing else "velocity.smoothing, such as a thickness or two"
        needed = found["flux_divergence"] + found["basal_melt"]
        if found["roughness"] > _ROUGH:
            note(
                f"The given velocity is rough: {found['roughness']:.0%} of its gradient jumps from "
                f"cell to cell, and the fabric takes that for strain. If it is noise, give {cure}; "
                "if not, use more cells."
            )
        elif is_held and "imbalance" not in found and found["emerging_share"] > _EMERGING:
            note(
                f"The given flow brings ice up through {found['emerging_share']:.0%} of the "
                "surface. Unless that is an ablation area, it is far from balance, and the ages "
                f"and fabrics are wrong: give velocity.accumulation, or {cure}."
            )
        if is_held and found.get("relative_imbalance", 0) > _FAR:
            note(
                f"The given flow is far from balance: it carries off {needed:.3g} m of ice a year "
                f"on average where {found['accumulation']:.3g} m fall, and the two differ by "
                f"{found['imbalance']:.3g} m/yr as a root mean square. The ages follow the "
                "accumulation, and the fabric the strain of the given velocity. Check "
                f"velocity.profile, the thickness and the tube's width, or give {cure}."
            )

    def _size(self, at_points: Array) -> float:
        """The root mean square, of a number or a vector."""
        squares = at_points**2 if at_points.ndim == 2 else (at_points**2).sum(axis=2)
        return self.maps.mean(squares) ** 0.5

    def _roughness(self, thickness: float) -> float:
        """The share of the velocity's gradient that no continuous function holds."""
        maps = self.maps
        slopes = np.concatenate([maps.slope(v) for v in np.moveaxis(self.speed, -1, 0)], axis=2)
        even = np.stack([maps.projected(s) @ maps.shapes.T for s in np.moveaxis(slopes, -1, 0)], -1)
        rounding = 1e-6 * self._size(maps.shapes @ self.speed) / thickness + 1e-300
        return self._size(slopes - even) / (self._size(slopes) + rounding)
