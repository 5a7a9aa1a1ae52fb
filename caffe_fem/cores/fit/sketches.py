"""Rough, quick solutions of a column or a parcel, for many candidates at once.

They take fixed steps on a coarse sphere. The search corrects them by the real solver.
"""

from collections.abc import Collection

import numpy as np

from caffe_fem.cores.column import forcing
from caffe_fem.cores.column.shear import SHEAR, shear_law
from caffe_fem.cores.column.sinking import UNIAXIAL
from caffe_fem.cores.fit.ensemble import Candidates, Ensemble
from caffe_fem.cores.parcels.stages import row_times
from caffe_fem.observables.radar import horizontal_anisotropy, radar_delay
from caffe_fem.observables.sound import sonic_speed
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.problems import ColumnProblem, ParcelProblem
from caffe_fem.physics import effective_strain_rate
from caffe_fem.physics.algebra import scaled, symmetric
from caffe_fem.physics.firn import ice_equivalent
from caffe_fem.physics.ice_state import given_temperature
from caffe_fem.results.tables import EIGENVALUE_COLUMNS
from caffe_fem.sphere import moments

_LAYERS = 80


class ColumnSketch:
    """From the surface to the real depth `bottom`."""

    def __init__(self, problem: ColumnProblem, bottom: float) -> None:
        self._problem, self._law = problem, shear_law(problem)
        # Layers are even in depth and in strain, half and half.
        deepest = float(ice_equivalent(min(bottom, 0.9999 * problem.thickness), problem.firn_air))
        fine = deepest * np.linspace(0, 1, 2001)
        strain = np.log(problem.accumulation / forcing.vertical_motion(problem, fine)[1])
        progress = fine / deepest + strain / strain[-1]
        self._depth = depth = np.interp(np.linspace(0, 2, _LAYERS + 1), progress, fine)
        middles = (depth[1:] + depth[:-1]) / 2
        self._given = forcing.setting(problem, middles)
        self._at = {**forcing.place(problem, middles), "T": self._given.temperature}
        self._durations = np.diff(forcing.age(problem, depth))
        self._thinning = np.diff(np.interp(depth, fine, strain)) / self._durations
        self.axes = {"depth": np.append(forcing.place(problem, depth[:-1])["depth"], bottom)}

    def __call__(self, candidates: Candidates, names: Collection[str]) -> dict[str, Array]:
        problem, given = self._problem, self._given
        ensemble = Ensemble(candidates, forcing.place(problem, 0.0), stays_mirrored=True)
        found = [ensemble.moments[:, None]]
        is_uniaxial = problem.symmetry == "vertical"
        stretching = scaled(self._thinning, UNIAXIAL if is_uniaxial else self._law.stretching)
        if is_uniaxial or not problem.slope:
            found.append(ensemble.advance(self._durations, stretching, self._at))
        else:
            for layer in range(_LAYERS):
                load = self._thinning[layer], given.shear_stress[layer], given.softness[layer]
                shear = scaled(self._law.shear_rate(ensemble.moments, *load)[:, None], SHEAR)
                at = {name: values[[layer]] for name, values in self._at.items()}
                found.append(
                    ensemble.advance(self._durations[[layer]], stretching[layer] + shear, at)
                )
        fabric = np.concatenate(found, axis=1)
        table = self.axes | _columns(fabric, names)
        if "radar_delay" in names:
            table["radar_delay"] = radar_delay(self._depth, moments.a2_of(fabric))
        return table


class ParcelSketch:
    def __init__(self, problem: ParcelProblem) -> None:
        self._start, stages = {"t": np.asarray(problem.start)}, row_times(problem)
        middles = [(times[1:] + times[:-1]) / 2 for times in stages]
        pairs = zip(problem.stages, middles, strict=True)
        self._gradients = np.concatenate([stage.gradient_at(times) for stage, times in pairs])
        self._durations = np.concatenate([np.diff(times) for times in stages])
        self._at = {"t": np.concatenate(middles)}
        self._at["T"] = given_temperature(problem.ice, self._at, 0.0)
        strains = self._durations * effective_strain_rate(symmetric(self._gradients))
        self.axes = {
            "time": problem.start + np.append(0, self._durations.cumsum()),
            "strain": np.append(0, strains.cumsum()),
        }

    def __call__(self, candidates: Candidates, names: Collection[str]) -> dict[str, Array]:
        is_plane = not self._gradients[:, [0, 1, 1, 2], [1, 0, 2, 1]].any()
        ensemble = Ensemble(candidates, self._start, stays_mirrored=is_plane)
        found = [ensemble.moments[:, None]]
        found.append(ensemble.advance(self._durations, self._gradients, self._at))
        return self.axes | _columns(np.concatenate(found, axis=1), names)


def _columns(fabric: Array, names: Collection[str]) -> dict[str, Array]:
    a2 = moments.a2_of(fabric)
    table = {"horizontal_anisotropy": horizontal_anisotropy(a2)}
    if "eigenvalue_1" in names:
        table |= zip(
            EIGENVALUE_COLUMNS, np.moveaxis(np.linalg.eigvalsh(a2), -1, 0)[::-1], strict=True
        )
    if "sonic_vp" in names:
        table["sonic_vp"] = sonic_speed(a2, moments.unpack(moments.a4_zz_of(fabric)))
    return table
