"""One case of a fit: its samples, its sketch, and its real solutions."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from caffe_fem.case.loading import Case
from caffe_fem.cores.column import solve_column
from caffe_fem.cores.fit.search import Unknown
from caffe_fem.cores.fit.sketches import ColumnSketch, ParcelSketch
from caffe_fem.cores.parcels import solve_parcel
from caffe_fem.errors import InputError
from caffe_fem.messages import about, note, silenced
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.output import Measurements
from caffe_fem.parameters.problems import ColumnProblem, ParcelProblem
from caffe_fem.results.misfit import at_places, inside, residuals
from caffe_fem.results.tables import EIGENVALUE_COLUMNS
from caffe_fem.runs.column import profile_table
from caffe_fem.runs.fit.unknowns import Parameters
from caffe_fem.runs.parcel import history_table

_BAND = (5, 95)  # percentiles
_BAND_DEPTH = 0.95  # of the thickness, unless samples lie deeper
Table = dict[str, Array]


def require_fit(case: Case) -> None:
    if case.kind == "flow":
        raise InputError('kind: is "flow", and only a "column" or a "parcel" can be fitted')
    if not case.problem.fabric.evolves:
        raise InputError(
            f'fabric.model: "{case.problem.fabric.model}" has no parameters to fit; use "sphere" '
            'or "exact", and give the measurements with --measured'
        )


class FittedCase:
    """Without measurements, it is only predicted."""

    def __init__(self, case: Case, unknowns: list[Unknown], depths: tuple[float, float]) -> None:
        self.case, self.parameters = case, Parameters(case, unknowns)
        self._tables: dict[bytes, Table] = {}
        self.before = _solved(case)
        self.measured = self._chosen(case.output.measured, depths) if case.output.measured else None

    @property
    def freedom(self) -> float:
        assert self.measured
        return 2 / 3 if "eigenvalue_1" in self.measured.columns else 1.0  # they sum to 1

    def sketched(self, candidates: Array) -> list[Array]:
        assert self.measured
        table = self._sketch(self.parameters.candidates(candidates), self.measured.columns)
        return residuals(table, self.measured)

    def solved(self, values: Array) -> list[Array]:
        assert self.measured
        return residuals(self.table(values), self.measured)

    def table(self, values: Array) -> Table:
        if (key := values.tobytes()) not in self._tables:
            with silenced():
                self._tables[key] = _solved(
                    self.case.with_overrides(self.parameters.settings(values))
                )
        return self._tables[key]

    def band(self, values: Array, draws: Array) -> Table:
        """The prediction, and the range that the draws give it."""
        table, sketch = self.table(values), self._sketch_to(_BAND_DEPTH)
        names = [*EIGENVALUE_COLUMNS, "horizontal_anisotropy", "sonic_vp"]
        names += ["radar_delay"] * ("depth" in table)
        sketched = sketch(self.parameters.candidates(np.vstack([values, draws])), names)
        band, along = dict(sketch.axes), next(iter(sketch.axes))
        for name in names:
            band[name] = at_places(table[along], table[name], band[along])
            ends = band[name] + np.percentile(sketched[name][1:] - sketched[name][0], _BAND, axis=0)
            most = 1 if name in (*EIGENVALUE_COLUMNS, "horizontal_anisotropy") else None
            band[f"{name}_low"], band[f"{name}_high"] = ends.clip(0, most)
        return band

    @cached_property
    def _sketch(self) -> ColumnSketch | ParcelSketch:
        return self._sketch_to(0.01)

    def _sketch_to(self, least_share: float) -> ColumnSketch | ParcelSketch:
        with silenced():  # the fitted case's own run has the same notes
            if isinstance(problem := self.case.problem, ParcelProblem):
                return ParcelSketch(problem)
            assert isinstance(problem, ColumnProblem)
            deepest = self.measured.places[-1] if self.measured else 0
            return ColumnSketch(problem, max(deepest, least_share * problem.thickness))

    def _chosen(self, measured: Measurements, depths: tuple[float, float]) -> Measurements:
        places, along = measured.places, self.before[measured.along]
        if measured.along == "depth":
            wanted, within = (places >= depths[0]) & (places <= depths[1]), places < along[-1]
            cause = "at or below the bed, and are left out; check column.thickness"
        else:
            wanted = np.ones(len(places), dtype=bool)
            within = inside(along, measured) & inside(self._sketch.axes[measured.along], measured)
            cause = f"beyond the parcel's {measured.along}, and are left out; check the stages"
        if lost := int((wanted & ~within).sum()):
            note(f"{self.case.path.name}: {lost} samples lie {cause}")
        if not (rows := wanted & within).any():
            raise InputError("no sample lies within it and --depths, which is too few; widen them")
        columns = {name: values[rows] for name, values in measured.columns.items()}
        return replace(measured, places=places[rows], columns=columns)


def _solved(case: Case) -> Table:
    with silenced(), about(case.path):
        if isinstance(case.problem, ColumnProblem):
            return profile_table(solve_column(case.problem))
        assert isinstance(case.problem, ParcelProblem)
        return history_table(solve_parcel(case.problem).history)
