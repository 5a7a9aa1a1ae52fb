"""Everything that a flow run leaves in its folder, but the checkpoint."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from caffe_fem.messages import note
from caffe_fem.parallel import Comm, together
from caffe_fem.parameters.fabric import MeasuredFabric
from caffe_fem.results.fields import write_fields
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.paraview import TimeSeries, write_paraview
from caffe_fem.results.snapshot import Snapshot
from caffe_fem.results.surface import write_surface
from caffe_fem.results.tables import write_csv

__all__ = ["TimeSeries", "draw_flow", "draw_isochrone_comparison", "write_flow_results"]

_FASTEST_GLACIER = 1e5  # m/yr, well above any surge


def write_flow_results(
    folder: OutputFolder, comm: Comm | None, snapshot: Snapshot, convergence: Mapping[str, list]
) -> None:
    """Write the stored fields, the ParaView files and the two tables. Collective."""
    write_surface(folder, comm, snapshot)
    write_paraview(folder, comm, snapshot, "fields.pvtu", "paraview/fields")
    with together(comm):
        write_csv(folder, "convergence.csv", convergence)
    write_fields(folder, comm, snapshot)
    _note_runaway(comm, snapshot)


def _note_runaway(comm: Comm | None, snapshot: Snapshot) -> None:
    speed = float(np.linalg.norm(snapshot.nodal["velocity"], axis=-1).max(initial=0.0))
    if comm is not None:
        speed = comm.allreduce(speed, op=max)
    if speed > _FASTEST_GLACIER and (comm is None or comm.rank == 0):
        note(
            f"The ice reaches {speed:.2g} m/yr, far faster than any glacier. Check the units, and "
            "look for a tall free cliff, a bed with too little friction, or ice out of flotation."
        )


def draw_flow(
    folder: OutputFolder,
    measured: MeasuredFabric | None = None,
    cores: Sequence[tuple[float, ...]] = (),
    reference: Sequence[tuple[str, float]] = (),
) -> None:
    """Draw a finished run from its stored files, on the calling rank alone.

    `cores` are the places of virtual cores; without any, one is drilled near the middle.
    `reference` holds the labels and values of published surface speeds.
    """
    from caffe_fem.results.figures.flow import draw_all

    draw_all(folder, measured, cores, reference)


def draw_isochrone_comparison(folder: OutputFolder, runs: Mapping[str, Path]) -> None:
    """Draw the isochrones of finished flow runs over each other, as `isochrones.png`."""
    from caffe_fem.results.figures.sections import isochrones_figure
    from caffe_fem.results.figures.style import save

    save(isochrones_figure(runs), folder, "isochrones")
