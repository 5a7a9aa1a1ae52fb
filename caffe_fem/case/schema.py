"""Every key of a case file: its form, range, default and meaning."""

from dataclasses import replace

from caffe_fem.case import keys
from caffe_fem.case.keys import PLACE, REQUIRED, Key, Range, choice, field, flag, number, table
from caffe_fem.parameters.boundaries import Ocean
from caffe_fem.parameters.fabric import FabricModel
from caffe_fem.parameters.ice import Heat, Ice
from caffe_fem.parameters.problems import ColumnProblem, Solver

_ON_SURFACE = ("x", "y", "z", "thickness", "t")
_LENGTH = Range(0, 1e7, "m", above_low=True)
_COORDINATE = Range(-1e8, 1e8, "m")
_ELEVATION = Range(-1e5, 1e5, "m")
_YEARS = Range(0, 1e9, "yr", above_low=True, if_high="give it in years, not seconds")
_SPEED = Range(-1e6, 1e6, "m/yr")
_SNOW = "give metres of ice a year, not millimetres or kg/m^2"
_DENSITY = Range(100, 5000, "kg/m^3", if_low="give it in kg/m^3, not g/cm^3")
_RATE = Range(0, unit="1/yr", if_low="a formula can be held at zero with max(0, ...)")
TEMPERATURE = Range(
    -150,
    20,
    "degrees Celsius",
    if_high="if it is in kelvin, subtract 273.15",
    if_low="check its unit and any no-data value",
)
_RATE_FACTOR = Range(
    1e-5,
    1e7,
    "MPa^-n/yr",
    if_low="if it is in pascals, multiply by 1e6^n, and if per second, by 31556926",
    if_high="give the rate factor A, not the stiffness B",
)

ICE = table(
    "The flow law.",
    temperature=field(
        TEMPERATURE, Ice.temperature, "Capped at the melting point. A table runs along depth"
    ),
    temperature_is_homologous=flag(False, "The temperature is relative to pressure melting"),
    rate_factor=keys.or_word(
        "arrhenius", field(_RATE_FACTOR, meaning="A. The Arrhenius law needs `exponent = 3`")
    ),
    exponent=number(Range(1, 5), Ice.exponent, "Glen's n"),
    density=number(_DENSITY, Ice.density, "Of the ice"),
    gravity=number(Range(0, 100, "m/s^2", if_low="give its size"), Ice.gravity, "Its size"),
    enhancement_base=field(
        Range(0, 1e4, above_low=True), Ice.enhancement_base, "Multiplies the fluidity"
    ),
    enhancement_max=number(Range(1, 1e4), Ice.enhancement_max, "Emax, of the softest fabric"),
    enhancement_min=number(Range(0, 1), Ice.enhancement_min, "Emin, of the hardest fabric"),
    stress_smoothing=keys.or_word(
        "auto",
        number(
            replace(_LENGTH, above_low=False),
            meaning="Length of both smoothings, in flow runs. `auto` is 0.05 of the mean "
            "thickness; 0 is the paper's local model",
        ),
    ),
)

FABRIC = table(
    "How the fabric starts and evolves.",
    model=choice(
        ("sphere", "exact", "prescribed", "isotropic"),
        FabricModel.model,
        "`exact` solves grain rotation alone, without a sphere mesh",
    ),
    iota=field(Range(0, 5), FabricModel.iota, "Strength of grain rotation", (*PLACE, "T", "d")),
    diffusivity=field(_RATE, 0.0, "Rotation recrystallisation, lambda", (*PLACE, "T", "d")),
    migration_rate=field(_RATE, 0.0, "Migration recrystallisation, Gamma", (*PLACE, "T", "d")),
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
            3,
            "three fields [xx, yy, zz]",
            meaning="The prescribed fabric, or that of new and inflowing ice. They sum to 1",
        ),
    ),
    file=keys.path("A measured fabric, in place of `a2`"),
    columns=keys.column_names("What the columns of `file` hold, as for `--columns`"),
    girdle=choice(("x", "y"), "y", "The axis that gets the middle eigenvalue of `file`"),
    below=choice(
        ("hold", "isotropic"), "hold", "Under the last sample: hold it, or fade to the bed"
    ),
    feedback=flag(True, "If false, the fabric evolves but E stays 1"),
    inflow=choice(
        ("given", "column"),
        "given",
        "Ice that enters through a side has the fabric `a2` and age 0; or, with `column`, those "
        "of ice that sank along that vertical",
    ),
)

_INTERVAL = (number(_COORDINATE), 2, 2, "[min, max]")
GEOMETRY = table(
    "The ice's shape: extruded between `bed` and `surface`, or read from `mesh`.",
    x=keys.list_of(*_INTERVAL, meaning="The extent along x"),
    y=keys.list_of(*_INTERVAL, meaning="The extent along y, which makes the run 3-D"),
    outline=keys.path("A polygon, in place of `x` and `y`"),
    cell_size=number(_LENGTH, meaning="Of the mesh within `outline`"),
    bed=field(_ELEVATION, meaning="Elevation", variables=("x", "y")),
    surface=field(_ELEVATION, meaning="Elevation", variables=("x", "y")),
    cells=keys.list_of(
        keys.integer(Range(1, 1e6)),
        1,
        3,
        "[nx, nz], [nx, ny, nz] or [nz]",
        meaning="Numbers of cells; with `outline`, only the layers",
    ),
    layer_ratio=number(
        Range(0.01, 100), 1.0, "The lowest layer's height over the top one's; 0.3 suits deep cores"
    ),
    mesh=keys.path("A gmsh `.msh` or `.geo` file, in place of all the above"),
    size_factor=number(
        Range(0, 100, above_low=True), None, "Multiplies the mesh sizes of a `.geo` file"
    ),
    minimum_thickness=number(_LENGTH, 1.0, "Where the ice is thinner, the bed is lowered"),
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
)

BOUNDARY_TYPES = {
    "free": table("No traction. The default for `surface`."),
    "no_slip": table("No motion. The default for `bed`."),
    "slip": table(
        "A symmetry plane, a sliding or melting bed, or a fixed surface fed by snow.",
        friction=field(
            Range(0, unit="MPa (yr/m)^(1/exponent)"),
            0.0,
            "The drag is friction x speed^(1/exponent)",
        ),
        exponent=number(
            Range(1, 20, if_low="the drag goes as speed^(1/exponent), so Weertman's law has 3"),
            1.0,
            "Of the sliding law",
        ),
        inflow=field(_SPEED, 0.0, "Normal speed into the ice; negative for melt"),
    ),
    "velocity": table(
        "A given velocity.",
        value=keys.list_of(
            field(_SPEED),
            2,
            3,
            "fields [vx, vz] or [vx, vy, vz]",
            default=REQUIRED,
            meaning="In m/yr",
        ),
    ),
    "outflow": table(
        "Ice leaves at the speeds that its own softness and sliding give it.",
        flux=keys.or_word(
            "auto",
            number(Range(unit="m^2/yr"), meaning="Outward. `auto` takes what drains to it"),
        ),
    ),
    "cryostatic": table(
        "The pressure of the ice column. The default for the sides.",
        shear=flag(True, "A side also bears the shear stress of a slab with the surface's slope"),
    ),
    "ocean": table(
        "The pressure of sea water.",
        sea_level=number(_ELEVATION, 0.0, "Elevation"),
        water_density=number(_DENSITY, Ocean.water_density, "Of the sea"),
    ),
}
BOUNDARY_TYPE = choice(tuple(BOUNDARY_TYPES), REQUIRED)

TIME = table(
    "Makes the run evolve in time, from the fabric `a2` and age 0. Without it the run is steady.",
    end=number(_YEARS, REQUIRED, "The run's length"),
    step=keys.or_word("auto", number(_YEARS, meaning="The time step")),
    output_every=keys.or_word("auto", number(_YEARS, meaning="`auto` is a tenth of `end`")),
    accumulation=field(
        Range(-100, 100, "m/yr", if_high=_SNOW, if_low=_SNOW),
        meaning="Of ice. If given, the surface moves",
        variables=_ON_SURFACE,
    ),
)

SOLVER = table(
    "The Picard loop and the linear solver.",
    tolerance=number(
        Range(1e-14, 0.5), Solver.tolerance, "Root-mean-square change of ln E in one undamped step"
    ),
    max_iterations=keys.integer(Range(1, 1e6), Solver.max_iterations, "Picard steps"),
    linear=choice(("auto", "direct", "iterative"), Solver.linear, "The Stokes solver"),
    checkpoint_every=number(Range(0, unit="s"), Solver.checkpoint_every, "Wall time"),
    petsc=keys.raw_options("Raw PETSc options for the Stokes solver"),
)

_BY_TEMPERATURE = "`ice` follows the temperature, and is best for cold ice"
HEAT = table(
    "Solves for the temperature. `ice.temperature` is then only where it starts.",
    surface_temperature=field(TEMPERATURE, REQUIRED, "Capped at the melting point", _ON_SURFACE),
    geothermal_flux=field(
        Range(0, 10, "W/m^2", if_high="if it is in mW/m^2, divide by 1000"),
        Heat.geothermal_flux,
        "Into the ice at the bed",
    ),
    conductivity=keys.or_option(
        "ice", number(Range(0.01, 1000, "W/m/K"), Heat.conductivity, _BY_TEMPERATURE)
    ),
    heat_capacity=keys.or_option(
        "ice",
        number(
            Range(100, 1e5, "J/kg/K", if_low="if it is in kJ/kg/K, multiply by 1000"),
            Heat.heat_capacity,
            _BY_TEMPERATURE,
        ),
    ),
    strain_heating=flag(True, "Deformation warms the ice"),
    frictional_heating=flag(True, "Sliding warms the bed"),
    basal_melt=flag(False, "Ice leaves through the bed as fast as it melts"),
)

COLUMN = table(
    "A steady column of ice, frozen to its bed.",
    thickness=number(
        Range(10, 1e5, "m", if_low="give it in metres, not kilometres"), REQUIRED, "Of the ice"
    ),
    slope=number(
        Range(0, 1, if_low="x points downhill", if_high="it is a fall per metre, not an angle"),
        REQUIRED,
        "The surface's fall per metre, not an angle",
    ),
    accumulation=number(Range(0, 15, "m/yr", if_high=_SNOW), REQUIRED, "Of ice"),
    kink_depth_fraction=number(
        Range(0, 1),
        ColumnProblem.kink_depth_fraction,
        "Below it the vertical strain rate falls linearly to zero",
    ),
    spreading=number(Range(0, 1), 1.0, "The share of extension along x; 0.5 is a dome"),
    symmetry=choice(("none", "vertical"), "none", "`vertical` is the paper's transverse isotropy"),
    branch=choice(("hard", "soft"), "hard", "Which shear rate to follow, where there are several"),
)

_ROW = keys.list_of(number(Range(unit="1/yr")), 3, 3, "three numbers")
STAGE = table(
    "A parcel's history. Stages follow one another.",
    velocity_gradient=keys.list_of(
        _ROW,
        3,
        3,
        "three rows of three numbers",
        default=REQUIRED,
        meaning="dv_i/dx_j in 1/yr, with no trace",
    ),
    duration=number(_YEARS, REQUIRED, "Of the stage"),
)
STAGES = keys.list_of(STAGE, 1, 10_000, "from 1 to 10000 tables, each headed [[stage]]")

OUTPUT = table(
    "What the figures show besides the run itself.",
    cores=keys.list_of(
        keys.list_of(number(_COORDINATE), 1, 2, "[x] or [x, y]"),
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
        table(label=keys.text("text", REQUIRED), value=number(_SPEED, REQUIRED)),
        0,
        100,
        "a list of { label = ..., value = ... }",
        default=[],
        meaning="Published surface speeds in m/yr, to draw beside the run's",
    ),
)

# Arguments of the Python API.
DURATION = number(replace(_YEARS, above_low=False))
TIME_STEP = number(_YEARS)
ACCUMULATION = (TIME.keys or {})["accumulation"]
VISCOSITY = field(Range(0, unit="MPa yr", above_low=True))

# Keys that are younger than checkpoints. At its default, none is part of a case's digest.
LATER_KEYS: dict[str, dict[str, object]] = {
    "geometry": {"layer_ratio": 1.0},
    "fabric": {"inflow": "given"},
    "heat": {"frictional_heating": True, "basal_melt": False},
    "boundary": {"shear": True},
}

KIND = choice(("flow", "column", "parcel"), REQUIRED)
TABLES: dict[str, Key] = {
    "geometry": GEOMETRY,
    "column": COLUMN,
    "stage": STAGES,
    "ice": ICE,
    "fabric": FABRIC,
    "time": TIME,
    "heat": HEAT,
    "solver": SOLVER,
    "output": OUTPUT,
}
# The first table of each kind is required.
TABLES_OF_KIND = {
    "flow": ("geometry", "ice", "fabric", "boundaries", "time", "heat", "solver", "output"),
    "column": ("column", "ice", "fabric", "output"),
    "parcel": ("stage", "ice", "fabric"),
}
