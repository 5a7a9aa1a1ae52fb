"""The table `[geometry]`: its keys, its rules, and the shape that it describes."""

from math import prod
from pathlib import Path

import numpy as np

from caffe_fem.case import keys
from caffe_fem.case.fields import FieldMaker, arguments_of
from caffe_fem.case.keys import Document, Range, choice, field, number, table
from caffe_fem.case.ranges import COORDINATE, ELEVATION, LENGTH
from caffe_fem.errors import InputError
from caffe_fem.inputs.crs import refuse_if_degrees
from caffe_fem.inputs.text import require_file
from caffe_fem.meshing.names import ENDS
from caffe_fem.messages import about
from caffe_fem.parameters.geometry import BARE_GROUND_MISMATCH, Extrusion, Geometry, MeshFile

MOST_CELLS = 1_000_000_000

_HEIGHTS = ("bed", "surface", "thickness")
_SHORTEST_FLOWLINE = 5.0  # m, unless it starts near x = 0
_OF_OUTLINE = ("outline", "feature", "cell_size")
_THICKNESS = Range(
    -BARE_GROUND_MISMATCH,
    ELEVATION.high,
    "m",
    if_low="check its sign and any no-data value; a formula can be held at zero with max(0, ...)",
)
_INTERVAL = (number(COORDINATE), 2, 2, "[min, max]")
GEOMETRY = table(
    "The ice's shape: extruded between `bed` and `surface`, or read from `mesh`.",
    x=keys.list_of(*_INTERVAL, meaning="The extent along x"),
    y=keys.list_of(*_INTERVAL, meaning="The extent along y, which makes the run 3-D"),
    outline=keys.path("A polygon from a GIS or in text, in place of `x` and `y`"),
    feature=keys.later(
        keys.text(
            "a name in quotes",
            meaning="Where `outline` holds several glaciers or layers, the name or id of one",
        )
    ),
    cell_size=number(LENGTH, meaning="Of the mesh within `outline`"),
    bed=field(ELEVATION, meaning="Elevation", variables=("x", "y")),
    surface=field(ELEVATION, meaning="Elevation", variables=("x", "y")),
    thickness=keys.later(
        field(_THICKNESS, meaning="In place of `bed` or of `surface`", variables=("x", "y"))
    ),
    cells=keys.list_of(
        keys.integer(Range(1, 1e6)),
        1,
        3,
        "[nx, nz], [nx, ny, nz] or [nz]",
        meaning="Numbers of cells; with `outline` or `mesh`, only the layers",
    ),
    layer_ratio=keys.later(
        number(
            Range(0.01, 100),
            1.0,
            "The lowest layer's height over the top one's; 0.3 suits deep cores",
        )
    ),
    mesh=keys.path(
        "A gmsh `.msh` or `.geo` file: the whole ice, or with `bed` and `surface` its footprint"
    ),
    size_factor=number(
        Range(0, 100, above_low=True), None, "Multiplies the mesh sizes of a `.geo` file"
    ),
    minimum_thickness=number(LENGTH, 1.0, "Where the ice is thinner, the bed is lowered"),
    periodic=keys.list_of(
        choice(("x", "y")),
        0,
        2,
        'a list of "x" and "y"',
        default=[],
        meaning="The two ends may differ by a vertical shift",
    ),
    tilt=number(Range(-89, 89, "degrees"), 0.0, "The x axis points downhill by this angle"),
    width=field(
        Range(0, unit="m"),
        meaning='Of a flow tube, in 2-D; `"x"` is axisymmetric',
        variables=("x",),
    ),
    crs=keys.later(
        keys.text(
            'a coordinate system in quotes, such as "EPSG:3031"',
            meaning="The system of x and y, to which files are reprojected. By default, the one "
            "projected system that the files declare",
        )
    ),
)


def dimension(document: Document) -> int | None:
    """That of a flow run; None if only its mesh file knows."""
    geometry = document["geometry"]
    if _plan(geometry) == "mesh":
        return 2 if "width" in geometry else None
    return 2 if _plan(geometry) == "x" and "y" not in geometry else 3


def _plan(geometry: Document) -> str | None:
    """The key that gives the extent, or "footprint" for a mesh that is to be extruded."""
    if "mesh" in geometry and geometry.keys() & _HEIGHTS:
        return "footprint"
    return next((name for name in ("mesh", "outline", "x") if name in geometry), None)


def check_geometry(geometry: Document) -> None:
    if (plan := _plan(geometry)) is None:
        raise InputError("geometry.x is missing; give x = [min, max], an outline or a mesh")
    needed, excluded = {
        "mesh": ((), ("x", "y", *_OF_OUTLINE, "periodic")),
        "footprint": (("cells",), ("x", "y", *_OF_OUTLINE, "periodic", "width")),
        "outline": (
            ("cell_size", "cells"),
            ("x", "y", "periodic", "width", "size_factor"),
        ),
        "x": (("cells",), (*_OF_OUTLINE, "size_factor")),
    }[plan]
    for name in excluded:
        if geometry.get(name, []) != []:
            other = "mesh" if plan == "footprint" else plan
            raise InputError(f"geometry.{name}: it conflicts with geometry.{other}; remove one")
    if plan == "mesh":
        if "cells" in geometry or geometry["layer_ratio"] != 1:
            raise InputError(
                f"geometry.{'cells' if 'cells' in geometry else 'layer_ratio'}: it conflicts with "
                "geometry.mesh; remove it, or give bed and surface to extrude a footprint"
            )
        return
    _check_heights(geometry)
    for name in needed:
        if name not in geometry:
            expects = (GEOMETRY.keys or {})[name].expects
            raise InputError(f"geometry.{name} is missing; give {expects}")
    for axis in "xy":
        if axis in geometry and not geometry[axis][0] < geometry[axis][1]:
            raise InputError(
                f"geometry.{axis}: expected [min, max] with min < max, not {geometry[axis]}"
            )
    if plan == "x":
        _refuse_degrees(geometry)
    cells = geometry["cells"]
    form = ["nz"] if plan != "x" else ["nx", "ny", "nz"] if "y" in geometry else ["nx", "nz"]
    if len(cells) != len(form):
        run = f"in {len(form)}-D" if plan == "x" else "with an outline or a footprint"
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


def _refuse_degrees(geometry: Document) -> None:
    low, high = geometry["x"]
    if "y" in geometry:
        with about("geometry.x and geometry.y"):
            refuse_if_degrees(np.transpose([geometry["x"], geometry["y"]]))
    elif high - low < min(_SHORTEST_FLOWLINE, max(low, -high)) and max(-low, high) <= 360:
        raise InputError(
            f"geometry.x: it runs from {low:g} to {high:g}, and these look like degrees; give the "
            "distance along the flowline in metres"
        )


def _check_heights(geometry: Document) -> None:
    missing = [name for name in _HEIGHTS if name not in geometry]
    if not missing:
        raise InputError(
            "geometry.thickness: bed and surface already fix it; remove one of the three. "
            "For floating ice, keep surface and thickness"
        )
    if len(missing) > 1:
        raise InputError(
            f"geometry.{missing[0]} is missing; give two of bed, surface and thickness, each as "
            f"{(GEOMETRY.keys or {})['bed'].expects}"
        )


def open_sides(geometry: Document) -> list[str]:
    """The sides of a rectangle that are not periodic."""
    axes = [axis for axis in "xy" if axis in geometry and axis not in geometry["periodic"]]
    return [side for axis in axes for side in ENDS[axis]]


def build_geometry(document: Document, fields: FieldMaker) -> Geometry:
    arguments = arguments_of("geometry.", document["geometry"], GEOMETRY.keys, fields)
    arguments.pop("crs", None)
    if "mesh" in arguments:
        arguments["mesh"] = Path(arguments["mesh"])
        with about("geometry.mesh"):
            require_file(arguments["mesh"])
    if _plan(document["geometry"]) == "mesh":
        del arguments["periodic"], arguments["layer_ratio"]
        return MeshFile(path=arguments.pop("mesh"), **arguments)
    if "outline" in arguments:
        arguments.pop("feature", None)
        outer, *holes = fields.site.outline
        arguments |= {"outline": outer, "nunataks": tuple(holes)}
    return Extrusion(**arguments)
