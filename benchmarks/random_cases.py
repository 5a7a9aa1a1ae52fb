"""Seeded, random flow cases of the kinds that glaciologists set up."""

import math
import random
from typing import Any

Table = dict[str, Any]


def random_case(seed: int) -> tuple[str, Table]:
    """The name of the case's family, and the case. No solver setting is given."""
    draw = random.Random(seed)
    families = {_divide: 6, _flowline: 4, _periodic_slab: 3, _glacier: 3, _dome: 2, _channel: 2}
    (family,) = draw.choices(list(families), list(families.values()))
    case = {"kind": "flow", **family(draw), "fabric": _fabric(draw)}
    case["ice"] |= {"enhancement_min": draw.choice([0.0, 0.0, 0.01, 0.1, 0.1])}
    case["ice"] |= {"enhancement_max": draw.choice([5.0, 10.0, 10.0, 10.0])}
    return family.__name__.strip("_"), case


def _between(draw: random.Random, low: float, high: float) -> float:
    """Uniform in the logarithm, to three digits."""
    return float(f"{math.exp(draw.uniform(math.log(low), math.log(high))):.3g}")


def _fabric(draw: random.Random) -> Table:
    fabric: Table = {"iota": draw.choice([0.6, 1.0, round(draw.uniform(0.4, 1.6), 2)])}
    if draw.random() < 0.7:
        fabric["diffusivity"] = f"{_between(draw, 0.01, 0.4)} * d"
        fabric["crystal_hardness"] = draw.choice(["constant", "constant", "inverse"])
    if draw.random() < 0.45:
        warmth = draw.choice(["", " * exp(0.05 * T)"])
        fabric["migration_rate"] = f"{_between(draw, 0.2, 8)} * d{warmth}"
    if len(fabric) == 1 and draw.random() < 0.5:
        fabric["model"] = "exact"
    if draw.random() < 0.2:
        fabric["a2"] = [0.28, 0.3, 0.42]
    return fabric


def _ice(draw: random.Random, coldest: float = -55) -> Table:
    top = round(draw.uniform(coldest, coldest / 3))
    rise = round(draw.uniform(0, -top - 3))
    return {"temperature": f"{top} + {rise} * (depth / thickness)**{draw.choice([1, 2, 3])}"}


def _bumps(draw: random.Random, thickness: float, length: float, axis: str = "x") -> str:
    height = round(draw.choice([0, 1, 1]) * draw.uniform(0.02, 0.2) * thickness)
    return f"{height} * sin(2 * pi * {axis} / {length / draw.randint(1, 3)})"


def _bed(draw: random.Random, friction: float, melt: float = 0.0) -> Table:
    """Frozen, or sliding and perhaps melting."""
    if draw.random() < 0.55:
        return {"type": "no_slip"}
    bed = {"type": "slip", "friction": _between(draw, friction / 5, friction * 5)}
    if draw.random() < 0.3:
        bed["exponent"] = 3.0
    if melt and draw.random() < 0.5:
        bed["inflow"] = -_between(draw, melt / 20, melt)
    return bed


def _cells(draw: random.Random) -> list[int]:
    return [draw.randint(20, 48), draw.randint(8, 16)]


def _fed_by_snow(draw: random.Random) -> Table:
    snow = _between(draw, 0.02, 0.5)
    return {"surface": {"type": "slip", "inflow": snow}, "bed": _bed(draw, 0.05, snow / 10)}


def _divide(draw: random.Random) -> Table:
    thickness = _between(draw, 500, 3300)
    length = round(thickness * draw.uniform(6, 20))
    bed = _bumps(draw, thickness, length)
    geometry = {"x": [0, length], "bed": bed, "surface": thickness, "cells": _cells(draw)}
    boundaries = _fed_by_snow(draw) | {"left": {"type": "slip"}, "right": {"type": "outflow"}}
    if (variant := draw.random()) < 0.25:
        geometry["width"] = "x"
    elif variant < 0.5:
        geometry["x"], boundaries["left"] = [-length / 2, length], {"type": "outflow"}
    return {"geometry": geometry, "ice": _ice(draw), "boundaries": boundaries}


def _flowline(draw: random.Random) -> Table:
    thickness = _between(draw, 400, 3000)
    length = round(thickness * draw.uniform(10, 40))
    fall = round(_between(draw, 0.02, 0.1) / (0.009 * thickness) * length)
    fall = min(fall, round(0.6 * thickness))
    geometry = {
        "x": [0, length],
        "bed": _bumps(draw, thickness, length),
        "surface": f"{thickness} - {fall} * (x / {length})**{draw.choice([1.5, 2])}",
        "cells": _cells(draw),
    }
    boundaries = {"left": {"type": "slip"}, "bed": _bed(draw, 0.01)}
    return {"geometry": geometry, "ice": _ice(draw), "boundaries": boundaries}


def _tilt(draw: random.Random, thickness: float) -> float:
    """For a driving stress of 30 to 120 kPa."""
    return round(math.degrees(_between(draw, 0.03, 0.12) / (0.009 * thickness)), 3)


def _periodic_slab(draw: random.Random) -> Table:
    thickness = _between(draw, 300, 2500)
    length = round(thickness * draw.uniform(5, 30))
    geometry = {
        "x": [0, length],
        "bed": _bumps(draw, thickness, length),
        "surface": thickness,
        "cells": _cells(draw),
        "periodic": ["x"],
        "tilt": _tilt(draw, thickness),
    }
    boundaries = {"bed": _bed(draw, 0.01, 0.02)}
    return {"geometry": geometry, "ice": _ice(draw, -40), "boundaries": boundaries}


def _glacier(draw: random.Random) -> Table:
    length, slope = _between(draw, 1500, 8000), _between(draw, 0.05, 0.2)
    thickness = round(min(_between(draw, 0.08, 0.2) / (0.009 * slope), length / 12))
    bed = f"-{slope} * x + {_bumps(draw, thickness / 2, length)}"
    lens = f"{thickness} * (4 * x / {length} * (1 - x / {length}))"
    geometry = {"x": [0, length], "bed": bed, "surface": f"{bed} + {lens}", "cells": _cells(draw)}
    return {"geometry": geometry, "ice": _ice(draw, -15), "boundaries": {"bed": _bed(draw, 0.01)}}


def _dome(draw: random.Random) -> Table:
    thickness = _between(draw, 800, 3200)
    length = round(thickness * draw.uniform(4, 10))
    geometry = {
        "x": [0, length],
        "y": [0, round(length * draw.uniform(0.7, 1.5))],
        "bed": " + ".join(_bumps(draw, thickness / 2, 3 * length, axis) for axis in "xy"),
        "surface": thickness,
        "cells": [draw.randint(4, 6), draw.randint(4, 6), draw.randint(4, 6)],
    }
    sides = {"left": {"type": "slip"}, "front": {"type": "slip"}, "sides": {"type": "outflow"}}
    return {"geometry": geometry, "ice": _ice(draw), "boundaries": _fed_by_snow(draw) | sides}


def _channel(draw: random.Random) -> Table:
    thickness = _between(draw, 300, 1500)
    width = round(thickness * draw.uniform(2, 8))
    geometry = {
        "x": [0, 3 * width],
        "y": [0, width],
        "bed": _bumps(draw, thickness / 2, 2 * width, "y"),
        "surface": thickness,
        "cells": [draw.randint(3, 5), draw.randint(5, 7), draw.randint(4, 5)],
        "periodic": ["x"],
        "tilt": _tilt(draw, thickness),
    }
    walls = {"front": {"type": "slip"}, "back": {"type": "no_slip"}}
    boundaries = {"bed": _bed(draw, 0.003, 0.05), **walls}
    return {"geometry": geometry, "ice": _ice(draw, -35), "boundaries": boundaries}
