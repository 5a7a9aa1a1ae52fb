"""What keys require of each other. A conflict is an error; a key without effect gets a note."""

import re

from caffe_fem.case import schema
from caffe_fem.case.fabric import FABRIC, check_fabric
from caffe_fem.case.geometry import check_geometry, dimension, open_sides
from caffe_fem.case.keys import Document, without_effect
from caffe_fem.case.output import check_output
from caffe_fem.case.parcel import check_stages
from caffe_fem.case.schema import COLUMN, ICE
from caffe_fem.case.validation import checked
from caffe_fem.case.velocity import check_velocity
from caffe_fem.errors import InputError
from caffe_fem.meshing.names import ENDS
from caffe_fem.messages import listed, nearest, note, quoted

MOST_STEPS = 10_000_000
MOST_OUTPUTS = 100_000


def check_rules(document: Document) -> None:
    check_ice(document)
    check_fabric(document)
    if document["kind"] == "flow":
        check_geometry(document["geometry"])
        _check_boundaries(document)
        if "time" in document:
            _check_time(document)
        if "velocity" in document:
            check_velocity(document)
    if document["kind"] == "parcel":
        check_stages(document)
    if document["kind"] == "column":
        _check_column(document)
    if "output" in document:
        check_output(document)


def _check_column(document: Document) -> None:
    column = document["column"]
    if column["basal_melt"] and column["basal_melt"] >= column["accumulation"]:
        raise InputError(
            "column.basal_melt: it must be less than column.accumulation; both are in m/yr"
        )
    if column["firn_air"] > column["thickness"] / 2:
        raise InputError("column.firn_air: it is over half of column.thickness; check both")
    if (model := document["fabric"]["model"]) in ("prescribed", "isotropic"):
        without_effect(document, "column", COLUMN, ("symmetry",), f'with fabric.model = "{model}"')
    unused = "lliboutry_exponent" if column["profile"] == "kink" else "kink_depth_fraction"
    without_effect(document, "column", COLUMN, (unused,), f'with profile = "{column["profile"]}"')
    if document["ice"]["flow_law"] != "caffe":
        without_effect(document, "column", COLUMN, ("branch",), "under a tensor law")


def check_ice(document: Document) -> None:
    ice = document["ice"]
    if ice["rate_factor"] == "arrhenius" and ice["exponent"] != 3:
        raise InputError(
            f"ice.exponent: the Arrhenius law holds only for 3, not {ice['exponent']:g}; "
            f"give ice.rate_factor too, in MPa^-{ice['exponent']:g}/yr"
        )
    if ice["flow_law"] == "orthotropic":
        unused = ("enhancement_max", "enhancement_min")
        without_effect(document, "ice", ICE, unused, 'with flow_law = "orthotropic"')
    if document["kind"] != "flow":
        without_effect(document, "ice", ICE, ("stress_smoothing",), "outside flow runs")
        without_effect(document, "fabric", FABRIC, ("inflow",), "outside flow runs")
    if document["kind"] == "parcel":
        idle = ("rate_factor", "density", "gravity", "enhancement_base")
        shaping = ("exponent",) if ice["flow_law"] == "caffe" else ()
        without_effect(
            document, "ice", ICE, idle + shaping, "on a parcel, whose deformation is given"
        )
    elif "heat" in document:
        if "time" not in document or document["time"].get("initial") == "steady":
            without_effect(document, "ice", ICE, ("temperature",), "on the steady state of [heat]")
    elif ice["rate_factor"] != "arrhenius":
        rates = (document["fabric"][name] for name in ("iota", "diffusivity", "migration_rate"))
        if not any(callable(rate) or re.search(r"\bT\b", str(rate)) for rate in rates):
            without_effect(
                document, "ice", ICE, ("temperature",), "on the flow: rate_factor is given"
            )


def _check_boundaries(document: Document) -> None:
    geometry, size = document["geometry"], dimension(document)
    names = ["bed", "surface", "sides", *open_sides(geometry)]
    for name, boundary in document["boundaries"].items():
        where = f"boundaries.{name}"
        if "x" in geometry and name not in names:
            if any(name in ENDS[axis] for axis in geometry["periodic"]):
                raise InputError(f"{where}: that side is periodic; remove it or geometry.periodic")
            close = {"top": "surface", "bottom": "bed", "base": "bed"}.get(name) or nearest(
                name, names
            )
            guess = f"did you mean {close}? It" if close else "it"
            raise InputError(
                f"{where}: the mesh has no boundary {quoted(name)}; {guess} has {listed(names)}"
            )
        if size and "value" in boundary and len(boundary["value"]) != size:
            form = "[vx, vz]" if size == 2 else "[vx, vy, vz]"
            raise InputError(f"{where}.value: expected {form} in a {size}-D run")
        if name == "bed" and boundary["type"] == "ocean":
            note(
                f"{where}: the bed never moves, so ice that is not exactly afloat sinks or rises "
                'through it; for a shelf at flotation, use type = "slip"'
            )
        check_sliding(where, boundary)


def check_sliding(where: str, boundary: Document) -> None:
    friction = boundary.get("friction")
    if isinstance(friction, float) and friction >= 100:
        note(f"{where}.friction = {friction:g} all but stops sliding; its unit is MPa, not Pa")
    if friction == 0 and boundary["exponent"] != 1:
        note(f"{where}.exponent has no effect without friction")


def _check_time(document: Document) -> None:
    time = document["time"]
    if (length := time["end"] - time["start"]) <= 0:
        raise InputError(
            f"time.end: it must be above time.start, but {time['end']:g} is not above "
            f"{time['start']:g}. Time runs forwards, so years before the present are negative"
        )
    for name, most in (("step", MOST_STEPS), ("output_every", MOST_OUTPUTS)):
        if time[name] != "auto" and length > most * time[name]:
            raise InputError(
                f"time.{name}: it fits over the limit of {most:,} times into the run; raise it"
            )
    surface = document["boundaries"].get("surface", {"type": "free"})["type"]
    if "accumulation" in time and surface not in ("free", "ocean"):
        raise InputError(
            f"time.accumulation: it moves the surface, which boundaries.surface holds as "
            f'"{surface}"; remove one of them'
        )


def default_boundaries(document: Document) -> Document:
    """What holds where the case is silent, as far as that is known without the mesh."""
    geometry, named = document["geometry"], document["boundaries"]
    if "mesh" in geometry or "velocity" in document:
        return {}
    types = {"bed": "no_slip", "surface": "free"}
    if "outline" in geometry or set(open_sides(geometry)) - named.keys():
        types["sides"] = "cryostatic"
    return {
        name: {"type": kind} | checked(schema.BOUNDARY_TYPES[kind], {}, name)
        for name, kind in types.items()
        if name not in named
    }
