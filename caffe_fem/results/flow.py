"""Everything that a flow run leaves in its folder, but the checkpoint."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from caffe_fem.parallel import Comm, together
from caffe_fem.parameters.output import Output
from caffe_fem.results.core import as_drilled, core_columns
from caffe_fem.results.fields import StoredFields, write_fields
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.misfit import misfit
from caffe_fem.results.paraview import write_paraview
from caffe_fem.results.places import core_places
from caffe_fem.results.snapshot import Snapshot
from caffe_fem.results.surface import write_surface
from caffe_fem.results.tables import write_csv


def write_flow_results(
    folder: OutputFolder, comm: Comm | None, snapshot: Snapshot, convergence: Mapping[str, list]
) -> None:
    """Write the stored fields, the ParaView files and the two tables. Collective."""
    write_surface(folder, comm, snapshot)
    write_paraview(folder, comm, snapshot, "fields.pvtu", "paraview/fields")
    with together(comm):
        write_csv(folder, "convergence.csv", convergence)
    write_fields(folder, comm, snapshot)


def flow_misfit(folder: Path, output: Output) -> dict[str, Any]:
    """For `summary.json`: the misfit of the first core that `draw_flow` draws, and that of each."""
    assert output.measured
    fields, entries = StoredFields(folder), []
    for place in core_places(fields, output.cores).values():
        core = as_drilled(fields, core_columns(fields, place, trace=False))
        entries.append({"at": place, **misfit(core, output.measured)})
    return {"misfit": next((entry["misfit"] for entry in entries), None), "cores": entries}


def draw_flow(folder: OutputFolder, output: Output) -> None:
    """Draw a finished run from its stored files, on the calling rank alone."""
    from caffe_fem.results.figures.flow import draw_all

    draw_all(folder, output)


def draw_isochrone_comparison(folder: OutputFolder, runs: Mapping[str, Path]) -> None:
    """Draw the isochrones of finished flow runs over each other, as `isochrones.png`."""
    from caffe_fem.results.figures.sections import isochrones_figure
    from caffe_fem.results.figures.style import save

    save(isochrones_figure(runs), folder, "isochrones")
