"""The set of figures that a flow run gets."""

from collections.abc import Sequence

import numpy as np

from caffe_fem.messages import note
from caffe_fem.parameters.fabric import MeasuredFabric
from caffe_fem.results.core import NoIceError, sample_core
from caffe_fem.results.fields import StoredFields
from caffe_fem.results.figures.convergence import convergence_figure
from caffe_fem.results.figures.core import core_figure
from caffe_fem.results.figures.maps import maps_figure, speed_figure
from caffe_fem.results.figures.raster import Plan, surface_plan
from caffe_fem.results.figures.sections import sections_figure
from caffe_fem.results.figures.style import save
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.tables import read_csv


def draw_all(
    folder: OutputFolder,
    measured: MeasuredFabric | None,
    cores: Sequence[tuple[float, ...]],
    reference: Sequence[tuple[str, float]],
) -> None:
    fields = StoredFields(folder.path)
    surface = surface_plan(fields, 1000 if fields.dimension == 2 else 240)
    places = {}
    for number, place in enumerate(cores, start=1):
        if len(place) != fields.dimension - 1:  # a mesh file's dimension is known only by now
            form = "[x1, x2]" if fields.dimension == 2 else "[[x1, y1], [x2, y2]]"
            note(
                f"Core {number} is not drawn. The run is {fields.dimension}-D, so give "
                f"output.cores as in {form}."
            )
            continue
        try:
            sample_core(fields, place, ())
            places["core" if len(cores) == 1 else f"core-{number}"] = tuple(place)
        except NoIceError as error:  # the other figures are still worth having
            note(f"Core {number} is not drawn. {error}")
    through = next(iter(places.values()), None) or _middle(fields, surface)
    if not cores:
        places["core"] = through

    save(sections_figure(fields, through), folder, "sections")
    save(speed_figure(fields, surface, through, reference), folder, "surface")
    if fields.dimension == 3:
        save(maps_figure(fields, surface, list(places.values())), folder, "maps")
    for name, place in places.items():
        save(core_figure(fields, place, measured), folder, name)
    table = read_csv(folder.path / "convergence.csv")
    if "change" in table:
        save(convergence_figure(fields, table), folder, "convergence")


def _middle(fields: StoredFields, surface: Plan) -> tuple[float, ...]:
    """The middle of the mesh; or, if the ice is thin or absent there, its thickest place."""
    thickness = np.nan_to_num(surface.values["thickness"])
    at: tuple = tuple(count // 2 for count in thickness.shape)
    if thickness[at] < 0.25 * thickness.max():
        at = np.unravel_index(thickness.argmax(), thickness.shape)
    exact = tuple(float(grid[index]) for grid, index in zip(surface.grids, at, strict=True))
    digits = 3 - int(np.log10(np.ptp(surface.grids[0])) + 0.5)
    rounded = tuple(round(value, digits) for value in exact)
    try:
        sample_core(fields, rounded, ())
    except NoIceError:
        return exact
    return rounded
