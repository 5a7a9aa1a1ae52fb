"""A run's results, as a script reads them."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from caffe_fem.errors import InputError
from caffe_fem.messages import note
from caffe_fem.parameters.fields import Array
from caffe_fem.results.drilling import doubt_about_state
from caffe_fem.results.pole_densities import Pictures, read_pictures
from caffe_fem.results.probe import Probe, Vertical
from caffe_fem.results.summary import read_summary
from caffe_fem.results.tables import read_csv, with_later_columns
from caffe_fem.runs.stored_runs import TABLES, flow_fields
from caffe_fem.sphere.distribution import Distribution


@dataclass(frozen=True)
class Result:
    """A run's folder, and the contents of its `summary.json`.

    Points are given by `x`, in 3-D `y`, and either `z` or `depth`: numbers or arrays that
    broadcast. No call needs DOLFINx, and none is collective.
    """

    folder: Path
    summary: dict[str, Any] = field(repr=False)

    @property
    def converged(self) -> bool:
        return self.summary["converged"]

    def table(self, name: str) -> dict[str, Array]:
        """The columns of one of the run's tables, such as `"profile.csv"`."""
        table = read_csv(self.folder / name)
        if "a_zz" in table and "sonic_vp" not in table:
            note(
                f"{self.folder / name} is from an earlier release, so its sonic_vp is estimated "
                "from a2 alone. With recrystallisation or measured grains that can be 30 m/s off; "
                "run its case.toml again for the true one"
            )
        return with_later_columns(table)

    def fields(
        self,
        x: ArrayLike,
        y: ArrayLike | None = None,
        *,
        z: ArrayLike | None = None,
        depth: ArrayLike | None = None,
    ) -> dict[str, Array]:
        """A core's columns but `radar_delay`, at any points of a flow. Outside the ice, NaN."""
        probe, shape, points = self._points(x, y, z, depth)
        columns = probe.columns(*points)
        _note_outside(np.isnan(columns["z"]))
        return {name: values.reshape(shape) for name, values in columns.items()}

    def pathlines(
        self,
        x: ArrayLike,
        y: ArrayLike | None = None,
        *,
        z: ArrayLike | None = None,
        depth: ArrayLike | None = None,
        forward: bool = False,
    ) -> list[dict[str, Array]]:
        """For each point of a steady flow, the columns along its ice's way there, or onward."""
        probe, _, points = self._points(x, y, z, depth)
        paths = probe.paths(*points, forward)
        _note_outside(np.array([not len(path["time"]) for path in paths]))
        return paths

    def distribution(
        self,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        *,
        z: ArrayLike | None = None,
        depth: ArrayLike | None = None,
    ) -> Distribution:
        """The density of c-axes, which is 1 in isotropic ice.

        That of a flow is at the points; that of a parcel or a column at `distribution_rows`.
        """
        if self.summary["kind"] == "flow":
            probe, shape, points = self._points(x, y, z, depth)
            found = probe.distribution(*points)
            _note_outside(np.isnan(found.values[:, 0]))
            return found._replace(values=found.values.reshape(*shape, -1))
        if any(value is not None for value in (x, y, z, depth)):
            raise InputError(
                f"a {self.summary['kind']} keeps its distribution at the rows "
                "`distribution_rows` of its table; call distribution() without points"
            )
        pictures = self._pictures()
        return Distribution.on(pictures.sphere, pictures.density.astype(float))

    @property
    def distribution_rows(self) -> NDArray:
        """The rows of a parcel's or a column's table at which it keeps its distribution."""
        return self._pictures().rows

    def _pictures(self) -> Pictures:
        if (kind := self.summary["kind"]) == "flow":
            raise InputError(f"{self.folder} holds a flow, which has a distribution at any point")
        return read_pictures(self.folder, len(read_csv(self.folder / TABLES[kind])["a_zz"]))

    def _points(
        self, x: Any, y: Any, z: Any, depth: Any
    ) -> tuple[Probe, tuple[int, ...], tuple[Array, Array, Vertical]]:
        fields = flow_fields(self.folder, self.summary)
        wanted = "x" if fields.dimension == 2 else "x, y"
        if x is None or (z is None) == (depth is None) or (y is None and fields.dimension == 3):
            raise InputError(f"the run is {fields.dimension}-D, so give {wanted}, and z= or depth=")
        given = x, 0 if y is None else y, depth if z is None else z
        try:
            x, y, levels = np.broadcast_arrays(*(np.asarray(v, dtype=float) for v in given))
        except (TypeError, ValueError):
            raise InputError(f"{wanted} and z or depth must be numbers of one shape") from None
        if not (x.size and np.isfinite([x, y]).all()):
            raise InputError(f"{wanted}: expected finite numbers, and at least one")
        if fields.dimension == 2 and y.any():
            raise InputError("the run is 2-D, so leave out y, and name the other as z= or depth=")
        if doubt := doubt_about_state(fields):
            note(f"In {self.folder}, {doubt}")
        places = np.column_stack([x.ravel(), y.ravel()])[:, : fields.dimension - 1]
        vertical: Vertical = "depth" if z is None else "z"
        return Probe(fields), x.shape, (places, levels.reshape(1, -1), vertical)


def load_result(folder: Path | str) -> Result:
    """The results that a run left in a folder."""
    return Result(Path(folder), read_summary(Path(folder)))


def _note_outside(outside: NDArray) -> None:
    if outside.any():
        note(f"{outside.sum()} of {outside.size} points lie outside the ice, and get no values")
