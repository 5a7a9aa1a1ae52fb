"""The table `[output]`: its keys, its rules, and what it asks to be shown."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pydantic_core import core_schema

from caffe_fem.case import keys
from caffe_fem.case.geometry import dimension
from caffe_fem.case.keys import REQUIRED, Document, Range, flag, number, table, without_effect
from caffe_fem.case.ranges import COORDINATE, FIRN_AIR, SPEED
from caffe_fem.case.site import site_of
from caffe_fem.errors import InputError
from caffe_fem.inputs.crs import LONGITUDE_LATITUDE, reprojected
from caffe_fem.inputs.measurements import read_measurements
from caffe_fem.messages import about, note
from caffe_fem.parameters.output import Output

_DEGREES = table(
    longitude=number(Range(-180, 360, "degrees east"), REQUIRED),
    latitude=number(Range(-90, 90, "degrees north"), REQUIRED),
)
# Like a bare x, a table of degrees comes in a list of its own.
_COORDINATE = replace(
    number(COORDINATE),
    keys=_DEGREES.keys,
    schema=core_schema.tagged_union_schema(
        {"<metres>": number(COORDINATE).schema, "<degrees>": _DEGREES.schema},
        lambda value: "<degrees>" if isinstance(value, dict) else "<metres>",
    ),
)

OUTPUT = table(
    "What the figures show besides the run itself.",
    cores=keys.list_of(
        keys.list_of(_COORDINATE, 1, 2, "[x] or [x, y]"),
        0,
        100,
        "a list of x, of [x, y], or of { longitude = ..., latitude = ... }",
        default=[],
        meaning="Places to drill and draw, in a flow run",
    ),
    errors=flag(False, "Gives the cores of a flow run error bars, at up to four times the cost"),
    measured=keys.path(
        "A [measured fabric or profile](radar.md#measured-profiles) to compare with"
    ),
    measured_columns=keys.column_names("What its columns hold, as for `--columns`"),
    reference=keys.list_of(
        table(label=keys.text("text", REQUIRED), value=number(SPEED, REQUIRED)),
        0,
        100,
        "a list of { label = ..., value = ... }",
        default=[],
        meaning="Published surface speeds in m/yr, to draw beside the run's",
    ),
    firn_air=number(
        FIRN_AIR, 0.0, "The firn's air content, which gives a flow's cores real depths"
    ),
    anisotropy=flag(False, "Sections and maps also show the horizontal anisotropy"),
)


class LongitudeLatitude(NamedTuple):
    """A place in degrees, on WGS 84."""

    longitude: float
    latitude: float

    def on_map(self, crs: str | None, dimension: int | None) -> tuple[float, ...]:
        if dimension == 2:
            raise InputError("a 2-D run has no place on the map; give the core's x in metres")
        if crs is None:
            raise InputError(
                "longitude and latitude need the run's coordinate system, and it has none; run it "
                "with geometry.crs, or give the core's x and y in metres"
            )
        if not (-180 <= self.longitude <= 360 and abs(self.latitude) <= 90):
            raise InputError(
                f"no place has longitude {self.longitude:g} and latitude {self.latitude:g}; "
                "give them in decimal degrees, and check which is which"
            )
        return tuple(reprojected(np.array(self), LONGITUDE_LATITUDE, crs).round(3).tolist())


def check_output(document: Document) -> None:
    """Also fills in the x and y of cores that are given in degrees."""
    output = document["output"]
    if "measured" not in output:
        without_effect(document, "output", OUTPUT, ("measured_columns",), "without output.measured")
    if document["kind"] != "flow":
        unused = ("cores", "errors", "anisotropy")
        without_effect(document, "output", OUTPUT, unused, "outside flow runs")
        if output["firn_air"]:
            raise InputError("output.firn_air: it is for flows; a column takes column.firn_air")
        return
    geometry, size = document["geometry"], dimension(document)
    output["cores"] = [_in_metres(document, place) for place in output["cores"]]
    for place in output["cores"]:
        if size and len(place) != size - 1:
            form = "[x1, x2]" if size == 2 else "[[x1, y1], [x2, y2]]"
            raise InputError(f"output.cores: expected places as in {form}, not {place}")
        for axis, value in zip("xy", place, strict=False):
            if axis in geometry and not geometry[axis][0] <= value <= geometry[axis][1]:
                raise InputError(
                    f"output.cores: {axis} = {value:g} lies outside geometry.{axis} = "
                    f"{geometry[axis]}; move it inside"
                    + ", or give degrees as { longitude = ..., latitude = ... }"
                    * (len(place) == 2 and max(map(abs, place)) <= 360)
                )


def _in_metres(document: Document, given: list) -> list[float]:
    if not isinstance(place := _place(given), LongitudeLatitude):
        return given
    crs = site_of(document).crs
    with about("output.cores"):
        x, y = place.on_map(crs, dimension(document))
    note(
        f"The core at longitude {place.longitude:.8g}, latitude {place.latitude:.8g} lies at "
        f"x = {x:.0f} m, y = {y:.0f} m."
    )
    return [x, y]


def _place(given: list) -> tuple[float, ...]:
    if not any(isinstance(part, dict) for part in given):
        return tuple(given)
    if len(given) > 1:
        raise InputError("output.cores: write { longitude = ..., latitude = ... } without brackets")
    return LongitudeLatitude(**given[0])


def build_output(given: Document, kind: str) -> Output:
    measured = None
    if "measured" in given:
        with about("output.measured"):
            columns = given.get("measured_columns")
            measured = read_measurements(given["measured"], columns, of_parcel=kind == "parcel")
    return Output(
        cores=tuple(map(_place, given.get("cores", ()))),
        measured=measured,
        reference=tuple((one["label"], one["value"]) for one in given.get("reference", ())),
        **{name: given[name] for name in ("errors", "firn_air", "anisotropy") if name in given},
    )
