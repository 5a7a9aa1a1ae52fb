"""The set of figures that a flow run gets."""

from caffe_fem.parameters.output import Output
from caffe_fem.results.fields import StoredFields
from caffe_fem.results.figures.convergence import convergence_figure
from caffe_fem.results.figures.core import core_figure
from caffe_fem.results.figures.maps import maps_figure, speed_figure
from caffe_fem.results.figures.raster import surface_plan
from caffe_fem.results.figures.sections import sections_figure
from caffe_fem.results.figures.style import save
from caffe_fem.results.folder import OutputFolder
from caffe_fem.results.places import core_places, middle
from caffe_fem.results.tables import read_csv


def draw_all(folder: OutputFolder, output: Output) -> None:
    fields = StoredFields(folder.path)
    fields.attributes["firn_air"] = output.firn_air  # the stored case may have been edited
    more = ("anisotropy",) if output.anisotropy else ()
    surface = surface_plan(fields, 1000 if fields.dimension == 2 else 240)
    places = core_places(fields, output.cores)
    through = next(iter(places.values()), None) or middle(fields)

    save(sections_figure(fields, through, more), folder, "sections")
    save(speed_figure(fields, surface, through, output.reference), folder, "surface")
    if fields.dimension == 3:
        save(maps_figure(fields, surface, list(places.values()), more), folder, "maps")
    for name, place in places.items():
        save(core_figure(fields, place, output.measured), folder, name)
    if not fields.attributes.get("interrupted"):
        table = read_csv(folder.path / "convergence.csv")
        if "change" in table:
            save(convergence_figure(fields, table), folder, "convergence")
