"""The table `[fabric]`: its keys, its rules, and the model that it describes."""

from dataclasses import replace
from typing import Any

from caffe_fem.case import keys
from caffe_fem.case.fields import FieldMaker, arguments_of
from caffe_fem.case.keys import (
    PLACE,
    Document,
    Range,
    choice,
    field,
    flag,
    number,
    table,
    without_effect,
)
from caffe_fem.case.ranges import RATE
from caffe_fem.errors import InputError
from caffe_fem.inputs.fabrics import read_fabric
from caffe_fem.messages import about, note
from caffe_fem.parameters.fabric import SIX_BY_ROWS, VERTICALS, FabricModel, MeasuredFabric
from caffe_fem.parameters.fields import Field
from caffe_fem.parameters.presets import PRESETS
from caffe_fem.sphere.given_fabric import checked_a2
from caffe_fem.sphere.rates import check_model

_A2_FORMS = "three fields [xx, yy, zz], or six [xx, yy, zz, xy, xz, yz]"
_PLACING = ("girdle", "below", "vertical")

FABRIC = table(
    "How the fabric starts and evolves.",
    model=choice(
        ("sphere", "exact", "prescribed", "isotropic"),
        FabricModel.model,
        "`exact` solves grain rotation alone, without a sphere mesh",
    ),
    preset=choice(
        tuple(PRESETS),
        meaning="A [named set](presets.md) of these keys. Keys beside it override it",
    ),
    iota=field(Range(0, 5), FabricModel.iota, "Strength of grain rotation", (*PLACE, "T", "d")),
    diffusivity=field(RATE, 0.0, "Rotation recrystallisation, lambda", (*PLACE, "T", "d")),
    migration_rate=field(RATE, 0.0, "Migration recrystallisation, Gamma", (*PLACE, "T", "d")),
    crystal_hardness=choice(("constant", "inverse"), "constant", "H = 1, or 1 / (a* + epsilon)"),
    crystal_hardness_offset=number(
        Range(0, 100, above_low=True), FabricModel.crystal_hardness_offset, "That epsilon"
    ),
    refinement=keys.integer(
        Range(1, 6, if_high="4 already gives 1281 directions, and each step four times as many"),
        meaning="Subdivisions of the sphere: 2, 3, 4 give 81, 321, 1281 directions. "
        "By default 3 in a flow, otherwise 4",
    ),
    a2=keys.or_word(
        "isotropic",
        keys.list_of(
            field(Range(0, 1)),
            3,
            6,
            _A2_FORMS,
            meaning="The prescribed fabric, or that of new and inflowing ice. The first three sum "
            "to 1, and the last three may be negative. It is never turned",
        ),
    ),
    file=keys.path("A measured fabric, in place of `a2`"),
    columns=keys.column_names("What the columns of `file` hold, as for `--columns`"),
    girdle=choice(
        ("x", "y", "as-measured"),
        "y",
        "The axis that gets the greater horizontal eigenvalue of `file`. `as-measured` leaves "
        "grains and whole tensors in their own frame",
    ),
    vertical=keys.later(choice(VERTICALS, "largest", "The eigenvalue of `file` that lies on z")),
    below=choice(
        ("hold", "isotropic"), "hold", "Under the last sample: hold it, or fade to the bed"
    ),
    feedback=flag(True, "If false, the fabric evolves but E stays 1"),
    inflow=keys.later(
        choice(
            ("given", "column"),
            "given",
            "Ice that enters through a side has the fabric `a2` and age 0; or, with `column`, "
            "those of ice that sank along that vertical",
        )
    ),
)


_RECRYSTALLISATION = (
    "diffusivity",
    "migration_rate",
    "crystal_hardness",
    "crystal_hardness_offset",
)
_UNUSED_BY_MODEL = {
    "sphere": (),
    "exact": ("crystal_hardness", "crystal_hardness_offset"),
    "prescribed": ("iota", *_RECRYSTALLISATION),
    "isotropic": ("iota", *_RECRYSTALLISATION, "a2", "file", "feedback"),
}


def with_preset(given: Any) -> Any:
    """The table as given, and the keys that only its preset gives. Faults are left for later."""
    name = given.get("preset") if isinstance(given, dict) else None
    if not isinstance(name, str) or name not in PRESETS:
        return given
    model, keys = given.get("model", "sphere"), dict(PRESETS[name])
    if model == "exact":
        note(
            'The model "exact" leaves out the recrystallisation of fabric.preset, so the errors '
            "that the preset has on real cores do not hold"
        )
        keys |= {"diffusivity": 0.0, "migration_rate": 0.0}
    elif model != "sphere":
        note(f'fabric.preset has no effect with model = "{model}"')
        keys = {}
    return {key: value for key, value in keys.items() if key != "a2" or "file" not in given} | given


def check_fabric(document: Document) -> None:
    fabric = document["fabric"]
    model = fabric["model"]
    if "file" in fabric and "a2" in fabric:
        raise InputError("fabric.file: it stands in place of fabric.a2; give only one of them")
    without_effect(document, "fabric", FABRIC, _UNUSED_BY_MODEL[model], f'with model = "{model}"')
    if "file" not in fabric:
        without_effect(document, "fabric", FABRIC, ("columns", *_PLACING), "without fabric.file")
        if model == "prescribed" and fabric["a2"] == "isotropic":
            note(
                "the prescribed fabric is isotropic, as neither fabric.a2 nor fabric.file is given"
            )
    elif fabric["girdle"] == "as-measured":
        without_effect(document, "fabric", FABRIC, ("vertical",), 'with girdle = "as-measured"')
    if model == "sphere" and fabric["diffusivity"] == 0:
        without_effect(
            document, "fabric", FABRIC, ("crystal_hardness",), "without fabric.diffusivity"
        )
    if model == "sphere" and fabric["crystal_hardness"] == "constant":
        why = 'unless crystal_hardness = "inverse"'
        without_effect(document, "fabric", FABRIC, ("crystal_hardness_offset",), why)


def build_fabric(document: Document, fields: FieldMaker) -> FabricModel:
    given = dict(document["fabric"])
    a2, file, columns = (given.pop(name, None) for name in ("a2", "file", "columns"))
    given.pop("preset", None)
    placing = {name: given.pop(name) for name in _PLACING}
    arguments = arguments_of("fabric.", given, FABRIC.keys, fields)
    if file:
        with about("fabric.file"):
            start: Any = MeasuredFabric(samples=read_fabric(file, columns), **placing)
            if document["kind"] == "parcel" and len({s.depth for s in start.samples}) > 1:
                raise InputError(
                    f"{file} holds several depths, and a parcel has none; "
                    "give a file with one sample, or fabric.a2"
                )
    else:
        start = a2_fields(a2, fields) if isinstance(a2, list) else None
    model = FabricModel(**arguments, a2=None if given["model"] == "isotropic" else start)
    check_model(model)
    return model


def a2_fields(given: list, fields: FieldMaker) -> tuple[Field, ...]:
    """The diagonal of a2, or all its entries by rows. Their sum is checked where they are used."""
    if len(given) not in (3, 6, 9):
        raise InputError(f"fabric.a2: expected {_A2_FORMS}, not {len(given)} values")
    key = (FABRIC.keys or {})["a2"].item
    assert key
    signed = replace(key, range=Range(-1, 1))
    parts = tuple(
        fields(f"fabric.a2[{i}]", value, signed if i > 3 or len(given) == 9 else key)
        for i, value in enumerate(given, 1)
    )
    if len(parts) == 6:
        parts = tuple(parts[i] for row in SIX_BY_ROWS for i in row)
    if not any(map(callable, parts)):
        checked_a2(parts, {})
    return parts
