"""What keys require of each other. A conflict is an error; a key without effect gets a note."""

import re
from math import prod

from caffe_fem.case import schema
from caffe_fem.case.validation import Document, checked
from caffe_fem.errors import InputError
from caffe_fem.messages import listed, nearest, note, quoted

MOST_CELLS = 1_000_000_000
MOST_STEPS = 10_000_000
MOST_OUTPUTS = 100_000

_SIDES = {"x": ("left", "right"), "y": ("front", "back")}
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


def dimension(document: Document) -> int | None:
    """That of a flow run; None if only its mesh file knows."""
    geometry = document["geometry"]
    if "mesh" in geometry:
        return 2 if "width" in geometry else None
    return 3 if "y" in geometry or "outline" in geometry else 2


def check_rules(document: Document) -> None:
    check_ice(document)
    check_fabric(document)
    if document["kind"] == "flow":
        _check_geometry(document["geometry"])
        _check_boundaries(document)
        _check_time(document)
    if "output" in document:
        _check_output(document)


def _without_effect(document: Document, table: str, names: tuple[str, ...], why: str) -> None:
    """Only keys that differ from their default count, as a stored case spells out all."""
    keys, given = schema.TABLES[table].keys or {}, document[table]
    if idle := [f"{table}.{n}" for n in names if given.get(n, keys[n].default) != keys[n].default]:
        note(f"{listed(idle)} {'has' if len(idle) == 1 else 'have'} no effect {why}")


def check_ice(document: Document) -> None:
    ice = document["ice"]
    if ice["rate_factor"] == "arrhenius" and ice["exponent"] != 3:
        raise InputError(
            f"ice.exponent: the Arrhenius law holds only for 3, not {ice['exponent']:g}; "
            f"give ice.rate_factor too, in MPa^-{ice['exponent']:g}/yr"
        )
    if document["kind"] != "flow":
        _without_effect(document, "ice", ("stress_smoothing",), "outside flow runs")
        _without_effect(document, "fabric", ("inflow",), "outside flow runs")
    if document["kind"] == "parcel":
        unused = ("rate_factor", "exponent", "density", "gravity", "enhancement_base")
        _without_effect(document, "ice", unused, "on a parcel, whose deformation is given")
    elif "heat" in document:
        if "time" not in document:
            _without_effect(document, "ice", ("temperature",), "on the steady state of [heat]")
    elif ice["rate_factor"] != "arrhenius":
        rates = (document["fabric"][name] for name in ("iota", "diffusivity", "migration_rate"))
        if not any(callable(rate) or re.search(r"\bT\b", str(rate)) for rate in rates):
            _without_effect(document, "ice", ("temperature",), "on the flow: rate_factor is given")


def check_fabric(document: Document) -> None:
    fabric = document["fabric"]
    model = fabric["model"]
    if "file" in fabric and "a2" in fabric:
        raise InputError("fabric.file: it stands in place of fabric.a2; give only one of them")
    _without_effect(document, "fabric", _UNUSED_BY_MODEL[model], f'with model = "{model}"')
    if "file" not in fabric:
        _without_effect(document, "fabric", ("columns", "girdle", "below"), "without fabric.file")
        if model == "prescribed" and fabric["a2"] == "isotropic":
            note(
                "the prescribed fabric is isotropic, as neither fabric.a2 nor fabric.file is given"
            )
    if model == "sphere" and fabric["diffusivity"] == 0:
        _without_effect(document, "fabric", ("crystal_hardness",), "without fabric.diffusivity")
    if model == "sphere" and fabric["crystal_hardness"] == "constant":
        why = 'unless crystal_hardness = "inverse"'
        _without_effect(document, "fabric", ("crystal_hardness_offset",), why)
    if document["kind"] == "column" and model in ("prescribed", "isotropic"):
        _without_effect(document, "column", ("symmetry",), f'with fabric.model = "{model}"')


def _check_geometry(geometry: Document) -> None:
    plan = next((name for name in ("mesh", "outline", "x") if name in geometry), None)
    if plan is None:
        raise InputError("geometry.x is missing; give x = [min, max], an outline or a mesh")
    needed, excluded = {
        "mesh": ((), ("x", "y", "outline", "cell_size", "bed", "surface", "cells", "periodic")),
        "outline": (
            ("cell_size", "bed", "surface", "cells"),
            ("x", "y", "periodic", "width", "size_factor"),
        ),
        "x": (("bed", "surface", "cells"), ("cell_size", "size_factor")),
    }[plan]
    for name in excluded:
        if geometry.get(name, []) != []:
            raise InputError(f"geometry.{name}: it conflicts with geometry.{plan}; remove one")
    for name in needed:
        if name not in geometry:
            expects = (schema.GEOMETRY.keys or {})[name].expects
            raise InputError(f"geometry.{name} is missing; give {expects}")
    if plan == "mesh":
        if geometry["layer_ratio"] != 1:
            raise InputError("geometry.layer_ratio: it conflicts with geometry.mesh; remove one")
        return
    for axis in "xy":
        if axis in geometry and not geometry[axis][0] < geometry[axis][1]:
            raise InputError(
                f"geometry.{axis}: expected [min, max] with min < max, not {geometry[axis]}"
            )
    cells = geometry["cells"]
    form = ["nz"] if plan == "outline" else ["nx", "ny", "nz"] if "y" in geometry else ["nx", "nz"]
    if len(cells) != len(form):
        run = "with an outline" if plan == "outline" else f"in {len(form)}-D"
        other = "; giving geometry.y makes the run 3-D" if len(form) == 2 else ""
        raise InputError(f"geometry.cells: expected [{', '.join(form)}] {run}, not {cells}{other}")
    if prod(cells) > MOST_CELLS:
        raise InputError(f"geometry.cells: {cells} is over the limit of {MOST_CELLS:,}; use fewer")
    if "y" in geometry and "width" in geometry:
        raise InputError("geometry.width: a flow tube is 2-D; remove it or geometry.y")
    periodic = geometry["periodic"]
    if len(set(periodic)) < len(periodic):
        raise InputError("geometry.periodic: it names an axis twice; name each once")
    if "y" in periodic and "y" not in geometry:
        raise InputError('geometry.periodic: a 2-D run has no y; use ["x"], or give geometry.y')


def open_sides(geometry: Document) -> list[str]:
    """The sides of a rectangle that are not periodic."""
    axes = [axis for axis in "xy" if axis in geometry and axis not in geometry["periodic"]]
    return [side for axis in axes for side in _SIDES[axis]]


def _check_boundaries(document: Document) -> None:
    geometry, size = document["geometry"], dimension(document)
    names = ["bed", "surface", "sides", *open_sides(geometry)]
    for name, boundary in document["boundaries"].items():
        where = f"boundaries.{name}"
        if "x" in geometry and name not in names:
            if any(name in _SIDES[axis] for axis in geometry["periodic"]):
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
    time = document.get("time", {})
    for name, most in (("step", MOST_STEPS), ("output_every", MOST_OUTPUTS)):
        if time.get(name, "auto") != "auto" and time["end"] > most * time[name]:
            raise InputError(
                f"time.{name}: it fits over the limit of {most:,} times into time.end; raise it"
            )
    surface = document["boundaries"].get("surface", {"type": "free"})["type"]
    if "accumulation" in time and surface not in ("free", "ocean"):
        raise InputError(
            f"time.accumulation: it moves the surface, which boundaries.surface holds as "
            f'"{surface}"; remove one of them'
        )


def _check_output(document: Document) -> None:
    output = document["output"]
    if "measured" not in output:
        _without_effect(document, "output", ("measured_columns",), "without output.measured")
    if document["kind"] != "flow":
        _without_effect(document, "output", ("cores", "errors"), "outside flow runs")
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


def default_boundaries(document: Document) -> Document:
    """What holds where the case is silent, as far as that is known without the mesh."""
    geometry, named = document["geometry"], document["boundaries"]
    if "mesh" in geometry:
        return {}
    types = {"bed": "no_slip", "surface": "free"}
    if "outline" in geometry or set(open_sides(geometry)) - named.keys():
        types["sides"] = "cryostatic"
    return {
        name: {"type": kind} | checked(schema.BOUNDARY_TYPES[kind], {}, name)
        for name, kind in types.items()
        if name not in named
    }
