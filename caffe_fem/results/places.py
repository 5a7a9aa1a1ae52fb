"""Where a flow run's own cores are drilled, for its figures and its misfit."""

from collections.abc import Sequence

import numpy as np

from caffe_fem.messages import note
from caffe_fem.results.core import NoIceError, sample_core
from caffe_fem.results.fields import StoredFields
from caffe_fem.results.verticals import Verticals

Place = tuple[float, ...]


def core_places(fields: StoredFields, cores: Sequence[Place]) -> dict[str, Place]:
    """Those of `output.cores` that lie on the ice, by their figures' names; or else the middle."""
    places = {} if cores else {"core": middle(fields)}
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
        except NoIceError as error:  # the other results are still worth having
            note(f"Core {number} is not drawn. {error}")
    return places


def middle(fields: StoredFields) -> Place:
    """The middle of the mesh; or, if the ice is thin or absent there, its thickest place."""
    low, high = fields.extent[:, :-1]
    most, thickest = 0.0, (low + high) / 2
    for piece in fields.within(low, high, ("thickness",)):
        means = piece.nodal["thickness"].mean(axis=1)
        if means.max() > most:
            most, thickest = means.max(), piece.coordinates[means.argmax(), :, :-1].mean(axis=0)
    digits = 3 - int(np.log10(high[0] - low[0]) + 0.5)
    for place in (((low + high) / 2).round(digits), (low + high) / 2, thickest.round(digits)):
        line = Verticals(fields, place[None], ())
        if line.top[0] - line.bottom[0] >= 0.25 * most:
            return tuple(place.tolist())
    return tuple(thickest.tolist())
