"""The table `[output]`: its keys, its rules, and what it asks to be shown."""

from dataclasses import dataclass
from pathlib import Path

from caffe_fem.case import keys
from caffe_fem.case.geometry import dimension
from caffe_fem.case.keys import REQUIRED, Document, flag, number, table, without_effect
from caffe_fem.case.ranges import COORDINATE, SPEED
from caffe_fem.errors import InputError
from caffe_fem.inputs.fabrics import read_fabric
from caffe_fem.messages import about
from caffe_fem.parameters.fabric import MeasuredFabric

OUTPUT = table(
    "What the figures show besides the run itself.",
    cores=keys.list_of(
        keys.list_of(number(COORDINATE), 1, 2, "[x] or [x, y]"),
        0,
        100,
        "a list of x or of [x, y]",
        default=[],
        meaning="Places to drill and draw, in a flow run",
    ),
    errors=flag(False, "Gives the cores of a flow run error bars, at up to four times the cost"),
    measured=keys.path("A measured fabric to lay over the column or the cores"),
    measured_columns=keys.column_names("What its columns hold, as for `--columns`"),
    reference=keys.list_of(
        table(label=keys.text("text", REQUIRED), value=number(SPEED, REQUIRED)),
        0,
        100,
        "a list of { label = ..., value = ... }",
        default=[],
        meaning="Published surface speeds in m/yr, to draw beside the run's",
    ),
)


@dataclass(frozen=True)
class Output:
    """The `[output]` table."""

    cores: tuple[tuple[float, ...], ...] = ()
    measured: MeasuredFabric | None = None
    reference: tuple[tuple[str, float], ...] = ()
    errors: bool = False


def check_output(document: Document) -> None:
    output = document["output"]
    if "measured" not in output:
        without_effect(document, "output", OUTPUT, ("measured_columns",), "without output.measured")
    if document["kind"] != "flow":
        without_effect(document, "output", OUTPUT, ("cores", "errors"), "outside flow runs")
        return
    geometry, size = document["geometry"], dimension(document)
    for place in output["cores"]:
        if size and len(place) != size - 1:
            form = "[x1, x2]" if size == 2 else "[[x1, y1], [x2, y2]]"
            raise InputError(f"output.cores: expected places as in {form}, not {place}")
        for axis, value in zip("xy", place, strict=False):
            if axis in geometry and not geometry[axis][0] <= value <= geometry[axis][1]:
                raise InputError(
                    f"output.cores: {axis} = {value:g} lies outside geometry.{axis} = "
                    f"{geometry[axis]}; move it inside"
                )


def build_output(given: Document) -> Output:
    measured = None
    if "measured" in given:
        with about("output.measured"):
            measured = read_measured(given["measured"], given.get("measured_columns"))
    return Output(
        cores=tuple(tuple(place) for place in given.get("cores", ())),
        measured=measured,
        errors=given.get("errors", False),
        reference=tuple((one["label"], one["value"]) for one in given.get("reference", ())),
    )


def read_measured(file: Path | str, columns: str | None) -> MeasuredFabric:
    """A measured fabric to lay over a profile."""
    measured = MeasuredFabric(samples=read_fabric(file, columns))
    if measured.samples[0].depth is None:
        raise InputError(f"{file} gives no depths to draw it at; add a column of depths")
    return measured
