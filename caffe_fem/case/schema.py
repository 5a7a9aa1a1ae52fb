"""The tables of a case file, and their keys: form, range, default and meaning.

`[geometry]`, `[[stage]]`, `[fabric]`, `[velocity]` and `[output]` have modules of their own.
"""

from dataclasses import replace

from caffe_fem.case import keys
from caffe_fem.case.fabric import FABRIC
from caffe_fem.case.geometry import GEOMETRY
from caffe_fem.case.keys import REQUIRED, Key, Range, choice, field, flag, number, table
from caffe_fem.case.output import OUTPUT
from caffe_fem.case.parcel import PARCEL_TIME, STAGES
from caffe_fem.case.ranges import (
    DATE,
    DENSITY,
    ELEVATION,
    FIRN_AIR,
    LENGTH,
    ON_SURFACE,
    RATE_FACTOR,
    SNOW,
    SPEED,
    TEMPERATURE,
    YEARS,
)
from caffe_fem.case.velocity import SNOWFALL, VELOCITY
from caffe_fem.parameters.boundaries import Ocean
from caffe_fem.parameters.ice import Heat, Ice
from caffe_fem.parameters.problems import ColumnProblem, Solver

ICE = table(
    "The flow law.",
    temperature=field(
        TEMPERATURE, Ice.temperature, "Capped at the melting point. A table runs along depth"
    ),
    temperature_is_homologous=flag(False, "The temperature is relative to pressure melting"),
    rate_factor=keys.or_word(
        "arrhenius", field(RATE_FACTOR, meaning="A. The Arrhenius law needs `exponent = 3`")
    ),
    exponent=number(Range(1, 5), Ice.exponent, "Glen's n"),
    density=number(DENSITY, Ice.density, "Of the ice"),
    gravity=number(Range(0, 100, "m/s^2", if_low="give its size"), Ice.gravity, "Its size"),
    enhancement_base=field(
        Range(0, 1e4, above_low=True), Ice.enhancement_base, "Multiplies the fluidity"
    ),
    enhancement_max=number(Range(1, 1e4), Ice.enhancement_max, "Emax, of the softest fabric"),
    enhancement_min=number(Range(0, 1), Ice.enhancement_min, "Emin, of the hardest fabric"),
    stress_smoothing=keys.or_word(
        "auto",
        number(
            replace(LENGTH, above_low=False),
            meaning="Length of both smoothings, in flow runs. `auto` is 0.05 of the mean "
            "thickness, or 0 with a tensor law or `[velocity]`; 0 is the paper's local model",
        ),
    ),
    flow_law=keys.later(
        choice(
            ("caffe", "caffe-tensor", "orthotropic"),
            Ice.flow_law,
            "How the fabric acts on the flow: by one factor E, or by [a tensor](tensor-laws.md)",
        )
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
        inflow=field(SPEED, 0.0, "Normal speed into the ice; negative for melt"),
    ),
    "velocity": table(
        "A given velocity.",
        value=keys.list_of(
            field(SPEED),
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
        shear=keys.later(
            flag(True, "A side also bears the shear stress of a slab with the surface's slope")
        ),
    ),
    "ocean": table(
        "The pressure of sea water.",
        sea_level=number(ELEVATION, 0.0, "Elevation"),
        water_density=number(DENSITY, Ocean.water_density, "Of the sea"),
    ),
}
BOUNDARY_TYPE = choice(tuple(BOUNDARY_TYPES), REQUIRED)

TIME = table(
    "Makes the run evolve in time. Without it a flow is steady. A parcel takes only `start` "
    "and `end`, and needs neither.",
    start=keys.later(number(DATE, 0.0, "The first time; negative for years before the present")),
    end=number(DATE, REQUIRED, "The final time, above `start`"),
    step=keys.or_word("auto", number(YEARS, meaning="The time step")),
    output_every=keys.or_word("auto", number(YEARS, meaning="`auto` is a tenth of the run")),
    accumulation=field(
        SNOWFALL,
        meaning="Of ice. If given, the surface moves",
        variables=ON_SURFACE,
    ),
    initial=keys.later(
        choice(
            ("given", "steady"),
            "given",
            "`given` starts from the fabric `a2` and age 0; `steady` from the steady state of "
            "the climate at `start`",
        )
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
    wall_time=number(
        Range(0, unit="s", above_low=True),
        meaning="A run that would take longer stops in time, with a checkpoint",
    ),
    petsc=keys.raw_options("Raw PETSc options for the Stokes solver"),
)

_BY_TEMPERATURE = "`ice` follows the temperature, and is best for cold ice"
HEAT = table(
    "Solves for the temperature. `ice.temperature` is then only where it starts.",
    surface_temperature=field(TEMPERATURE, REQUIRED, "Capped at the melting point", ON_SURFACE),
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
    frictional_heating=keys.later(flag(True, "Sliding warms the bed")),
    basal_melt=keys.later(flag(False, "Ice leaves through the bed as fast as it melts")),
)

COLUMN = table(
    "A steady column of ice that does not slide.",
    thickness=number(
        Range(10, 1e5, "m", if_low="give it in metres, not kilometres"),
        REQUIRED,
        "Of the ice, with any firn",
    ),
    slope=number(
        Range(0, 1, if_low="x points downhill", if_high="it is a fall per metre, not an angle"),
        REQUIRED,
        "The surface's fall per metre, not an angle",
    ),
    accumulation=number(Range(0, 15, "m/yr", if_high=SNOW), REQUIRED, "Of ice"),
    kink_depth_fraction=number(
        Range(0, 1),
        ColumnProblem.kink_depth_fraction,
        "Below it the vertical strain rate falls linearly to zero",
    ),
    spreading=number(
        Range(-10, 10),
        1.0,
        "Extension along x over thinning: 0.5 at a dome, 1 in plane flow, more where it converges",
    ),
    basal_melt=number(Range(0, 15, "m/yr", if_high=SNOW), 0.0, "Of ice"),
    profile=choice(("kink", "lliboutry"), "kink", "The shape of the sinking against depth"),
    lliboutry_exponent=number(
        Range(0, 100), ColumnProblem.lliboutry_exponent, "p; a larger one thins more evenly"
    ),
    firn_air=number(FIRN_AIR, 0.0, "The firn's air content. Depths are then real ones"),
    symmetry=choice(("none", "vertical"), "none", "`vertical` is the paper's transverse isotropy"),
    branch=choice(("hard", "soft"), "hard", "Which shear rate to follow, where there are several"),
)

NAMED_TABLES = keys.named(
    keys.FILE_TABLE,
    "`NAME = { file = ... }` makes NAME a variable of every formula. Its keys are those of any "
    "field that comes from a file.",
)

# Arguments of the Python API.
DURATION = number(replace(YEARS, above_low=False))
TIME_STEP = number(YEARS)
ACCUMULATION = (TIME.keys or {})["accumulation"]
VISCOSITY = field(Range(0, unit="MPa yr", above_low=True))

KIND = choice(("flow", "column", "parcel"), REQUIRED)
TABLES: dict[str, Key] = {
    "geometry": GEOMETRY,
    "column": COLUMN,
    "stage": STAGES,
    "ice": ICE,
    "fabric": FABRIC,
    "velocity": VELOCITY,
    "time": TIME,
    "heat": HEAT,
    "solver": SOLVER,
    "output": OUTPUT,
    "tables": NAMED_TABLES,
}
OPTIONAL = ("velocity", "time", "heat", "tables")  # the others are filled with their defaults
# The first table of each kind is required.
TABLES_OF_KIND = {
    "flow": (
        "geometry",
        "ice",
        "fabric",
        "boundaries",
        "velocity",
        "time",
        "heat",
        "solver",
        "output",
        "tables",
    ),
    "column": ("column", "ice", "fabric", "output", "tables"),
    "parcel": ("stage", "ice", "fabric", "time", "output", "tables"),
}


def table_of(kind: str, name: str) -> Key:
    return PARCEL_TIME if (kind, name) == ("parcel", "time") else TABLES[name]
