"""The `[velocity]` table: a flow that is given, not solved."""

from dataclasses import replace

from caffe_fem.case.fields import FieldMaker, arguments_of
from caffe_fem.case.keys import REQUIRED, Document, Range, choice, field, number, table
from caffe_fem.case.ranges import LENGTH, ON_SURFACE, SNOW, SPEED
from caffe_fem.errors import InputError
from caffe_fem.messages import listed, note
from caffe_fem.parameters.problems import GivenVelocity

SNOWFALL = Range(-100, 100, "m/yr", if_high=SNOW, if_low=SNOW)
VELOCITY = table(
    "Gives the flow, so that it is not solved for.",
    vx=field(SPEED, REQUIRED, "At the surface", ON_SURFACE),
    vy=field(SPEED, meaning="At the surface, in 3-D", variables=ON_SURFACE),
    profile=choice(
        ("plug", "shallow-ice"),
        GivenVelocity.profile,
        "The speed is the same at all depths, or falls to 0 at the bed",
    ),
    accumulation=field(
        SNOWFALL,
        meaning="Of ice. If given, the ice sinks by it, not by the divergence of the flux",
        variables=ON_SURFACE,
    ),
    smoothing=number(
        replace(LENGTH, above_low=False),
        GivenVelocity.smoothing,
        "Waves in vx and vy that are 2 pi times as long are halved, and shorter ones removed",
    ),
)


def build_velocity(given: Document, fields: FieldMaker) -> GivenVelocity:
    keys, rest = VELOCITY.keys or {}, dict(given)
    pair: Document = {}
    if "vy" in given and "y" in fields.variables:
        values = rest.pop("vx"), rest.pop("vy")
        pair["vx"], pair["vy"] = fields.vector(("velocity.vx", "velocity.vy"), values, keys["vx"])
    return GivenVelocity(**pair, **arguments_of("velocity.", rest, keys, fields))


def check_velocity(document: Document) -> None:
    velocity, boundaries = document["velocity"], document["boundaries"]
    snows = {
        "velocity.accumulation": "accumulation" in velocity,
        "time.accumulation": "accumulation" in document.get("time", {}),
        "boundaries.surface.inflow": boundaries.get("surface", {}).get("type") == "slip",
    }
    if len(given := [name for name, is_given in snows.items() if is_given]) > 1:
        raise InputError(
            f"{given[0]}: {given[1]} gives the snow too; keep one. Only time.accumulation moves "
            "the surface"
        )
    is_plug = velocity["profile"] == "plug"
    idle = ["solver.petsc"] if document["solver"]["petsc"] else []
    for name, boundary in boundaries.items():
        kind, where = boundary["type"], f"boundaries.{name}"
        if kind == "slip":
            is_side = "mesh" not in document["geometry"] and name not in ("bed", "surface")
            idle += [
                f"{where}.{key}" for key in ("friction", "inflow")[: 1 + is_side] if boundary[key]
            ]
        elif (name, kind) != ("surface", "free") and (
            is_plug or (name, kind) != ("bed", "no_slip")
        ):
            idle.append(where)
    if idle:
        note(f"{listed(idle)} {'has' if len(idle) == 1 else 'have'} no effect with [velocity]")
    if is_plug and document.get("heat", {}).get("frictional_heating"):
        note(
            "A given flow has no drag, so its sliding does not warm the bed. Add that heat to "
            "heat.geothermal_flux; heat.frictional_heating = false ends this note."
        )
