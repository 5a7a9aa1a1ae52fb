"""The values and units of quantities that several keys share."""

from caffe_fem.case.keys import Range

ON_SURFACE = ("x", "y", "z", "thickness", "t")
LENGTH = Range(0, 1e7, "m", above_low=True)
COORDINATE = Range(-1e8, 1e8, "m")
ELEVATION = Range(-1e5, 1e5, "m")
YEARS = Range(0, 1e9, "yr", above_low=True, if_high="give it in years, not seconds")
DATE = Range(-YEARS.high, YEARS.high, "yr", if_low=YEARS.if_high, if_high=YEARS.if_high)
SPEED = Range(-1e6, 1e6, "m/yr")
SNOW = "give metres of ice a year, not millimetres or kg/m^2"
DENSITY = Range(100, 5000, "kg/m^3", if_low="give it in kg/m^3, not g/cm^3")
RATE = Range(0, unit="1/yr", if_low="a formula can be held at zero with max(0, ...)")
TEMPERATURE = Range(
    -150,
    20,
    "degrees Celsius",
    if_high="if it is in kelvin, subtract 273.15",
    if_low="check its unit and any no-data value",
)
RATE_FACTOR = Range(
    1e-5,
    1e7,
    "MPa^-n/yr",
    if_low="if it is in pascals, multiply by 1e6^n, and if per second, by 31556926",
    if_high="give the rate factor A, not the stiffness B",
)
FIRN_AIR = Range(0, 100, "m", if_high="it is the air alone, some 15 to 35 m at deep drill sites")
