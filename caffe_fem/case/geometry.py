"""The table `[geometry]`: its keys, its rules, and the shape that it describes."""

from math import prod
from pathlib import Path

from caffe_fem.case import keys
from caffe_fem.case.fields import FieldMaker, arguments_of
from caffe_fem.case.keys import Document, Range, choice, field, number, table
from caffe_fem.case.ranges import COORDINATE, ELEVATION, LENGTH
from caffe_fem.errors import InputError
from caffe_fem.inputs.outlines import read_outline
from caffe_fem.inputs.text import require_file
from caffe_fem.messages import about
from caffe_fem.parameters.geometry import BARE_GROUND_MISMATCH, Extrusion, Geometry, MeshFile

MOST_CELLS = 1_000_000_000
SIDES = {"x": ("left", "right"), "y": ("front", "back")}

_HEIGHTS = ("bed", "surface", "thickness")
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
    outline=keys.path("A polygon, in place of `x` and `y`"),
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
        meaning="Numbers of cells; with `outline`, only the layers",
    ),
    layer_ratio=keys.later(
        number(
            Range(0.01, 100),
            1.0,
            "The lowest layer's height over the top one's; 0.3 suits deep cores",
        )
    ),
    mesh=keys.path("A gmsh `.msh` or `.geo` file, in place of all the above"),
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
    if "mesh" in geometry:
        return 2 if "width" in geometry else None
    return 3 if "y" in geometry or "outline" in geometry else 2


def check_geometry(geometry: Document) -> None:
    plan = next((name for name in ("mesh", "outline", "x") if name in geometry), None)
    if plan is None:
        raise InputError("geometry.x is missing; give x = [min, max], an outline or a mesh")
    needed, excluded = {
        "mesh": ((), ("x", "y", "outline", "cell_size", *_HEIGHTS, "cells", "periodic")),
        "outline": (
            ("cell_size", "cells"),
            ("x", "y", "periodic", "width", "size_factor"),
        ),
        "x": (("cells",), ("cell_size", "size_factor")),
    }[plan]
    for name in excluded:
        if geometry.get(name, []) != []:
            raise InputError(f"geometry.{name}: it conflicts with geometry.{plan}; remove one")
    if plan != "mesh":
        _check_heights(geometry)
    for name in needed:
        if name not in geometry:
            expects = (GEOMETRY.keys or {})[name].expects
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
    return [side for axis in axes for side in SIDES[axis]]


def build_geometry(document: Document, fields: FieldMaker) -> Geometry:
    arguments = arguments_of("geometry.", document["geometry"], GEOMETRY.keys, fields)
    arguments.pop("crs", None)
    if "mesh" in arguments:
        path = Path(arguments.pop("mesh"))
        with about("geometry.mesh"):
            require_file(path)
        del arguments["periodic"], arguments["layer_ratio"]
        return MeshFile(path=path, **arguments)
    if "outline" in arguments:
        with about("geometry.outline"):
            arguments["outline"] = read_outline(Path(arguments["outline"]))
    return Extrusion(**arguments)
