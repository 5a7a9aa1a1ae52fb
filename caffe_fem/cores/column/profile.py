"""Solve a column: its fabric, then its shear at each depth, then its speed."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from caffe_fem.cores.column.forcing import age, ice_thickness, place, setting
from caffe_fem.cores.column.shear import ShearLaw, shear_law
from caffe_fem.cores.column.sinking import Descent, sink
from caffe_fem.messages import note
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.problems import ColumnProblem
from caffe_fem.physics.ice_state import in_situ_temperature, overburden
from caffe_fem.sphere import moments, rates
from caffe_fem.sphere.given_fabric import given_distribution, given_moments
from caffe_fem.sphere.resolution import Doubt, second_opinion

ROWS = 801
_PICTURE_DEPTHS = (0.1, 0.3, 0.5, 0.7, 0.9)  # as shares of the thickness
_SPLITS = 32  # of a row's interval in which the shear rate jumps


@dataclass(frozen=True, kw_only=True, eq=False)
class Column:
    """Profiles from the surface to the bed. Rates are in 1/yr, and stresses in MPa."""

    depth: Array
    ice_equivalent_depth: Array
    vx: Array
    vz: Array
    shear_rate: Array  # dvx/dz
    vertical_strain_rate: Array
    stress: Array  # effective
    fluidity: Array  # 1 / viscosity
    temperature: Array  # in situ
    homologous_temperature: Array
    age: Array
    a2: Array
    moments: Array = field(repr=False)
    deformability: Array
    enhancement: Array
    negative_mass: Array
    several_roots: tuple[tuple[float, float], ...]  # the depths between which there are
    turning_below: float | None  # the depth from which shear turns the fabric over and over
    averaged_below: float | None  # the depth from which the phase of a turn is lost
    outgrows_mesh: bool
    pictured: NDArray = field(repr=False)  # rows
    pictures: Array = field(repr=False)  # the distribution there, on the problem's sphere


def solve_column(problem: ColumnProblem) -> Column:
    """Solve the column, with a note on whatever limits its answer."""
    column = _solved(problem)
    for text in _findings(problem, column):
        note(text)
    return column


def _solved(problem: ColumnProblem) -> Column:
    share = np.linspace(0, 1, ROWS)
    depth = ice_thickness(problem) * share * (1.75 - 0.75 * share)  # closer towards the bed
    real = place(problem, depth)["depth"]
    pictured = np.searchsorted(real, problem.thickness * np.array(_PICTURE_DEPTHS))
    descent = _fabric(problem, depth)
    law, given = shear_law(problem), setting(problem, depth)
    flow = law.flow(descent.moments, given)
    lost = descent.speed_lost
    if lost is None:
        lost = _speed_lost(problem, law, depth, descent.moments, flow.shear_rate)
    a2 = moments.a2_of(descent.moments)
    softness = flow.enhancement * given.softness
    return Column(
        depth=real,
        ice_equivalent_depth=depth,
        vx=lost[-1] - lost,
        vz=0.0 - given.sinking,
        shear_rate=flow.shear_rate,
        vertical_strain_rate=0.0 - given.thinning,
        stress=flow.stress,
        fluidity=2 * softness * flow.stress ** (problem.ice.exponent - 1),
        temperature=in_situ_temperature(given.temperature, overburden(problem.ice, depth)),
        homologous_temperature=given.temperature,
        age=age(problem, depth),
        a2=a2,
        moments=descent.moments,
        deformability=flow.deformability,
        enhancement=flow.enhancement,
        negative_mass=descent.negative_mass,
        several_roots=_ranges(real, flow.several_roots),
        turning_below=_first_turn(real, a2) if descent.speed_lost is not None else None,
        averaged_below=descent.slowed_below and float(np.interp(descent.slowed_below, depth, real)),
        outgrows_mesh=descent.outgrows_mesh,
        pictured=pictured,
        pictures=np.array([descent.picture(row) for row in pictured]),
    )


def _fabric(problem: ColumnProblem, depth: Array) -> Descent:
    fabric = problem.fabric
    if fabric.evolves:
        # Nothing thins at the bed, and no ice may reach it, so its row holds the fabric from above.
        return sink(problem, np.append(depth[:-1], depth[-1] - (depth[-1] - depth[-2]) / 50))
    sphere = rates.sphere_of(fabric)
    return Descent(
        moments=given_moments(fabric.a2, place(problem, depth)),
        negative_mass=np.zeros(len(depth)),
        picture=lambda row: given_distribution(fabric.a2, place(problem, depth[row]), sphere),
    )


def _speed_lost(
    problem: ColumnProblem, law: ShearLaw, depth: Array, fabric: Array, rate: Array
) -> Array:
    """The integral of the shear rate, taken with care where that jumps to another root."""
    lengths = np.diff(depth)
    parts = lengths * (rate[1:] + rate[:-1]) / 2
    change = abs(np.diff(rate))
    jumps = (change > 0.05 * (rate[1:] + rate[:-1])) & (change * lengths > 1e-4 * parts.sum())
    share = (np.arange(_SPLITS) + 0.5) / _SPLITS
    for row in np.flatnonzero(jumps):
        given = setting(problem, depth[row] + share * lengths[row])
        between = fabric[row] + share[:, None] * (fabric[row + 1] - fabric[row])
        parts[row] = lengths[row] * law.flow(between, given).shear_rate.mean()
    return np.concatenate([[0], np.cumsum(parts)])


def _ranges(depth: Array, holds: NDArray[np.bool_]) -> tuple[tuple[float, float], ...]:
    edges = np.concatenate([depth[:1], (depth[1:] + depth[:-1]) / 2, depth[-1:]])
    switches = np.flatnonzero(np.diff(holds, prepend=False, append=False))
    return tuple((top, bottom) for top, bottom in edges[switches].reshape(-1, 2).round(1).tolist())


def _first_turn(depth: Array, a2: Array) -> float | None:
    """Where the fabric's lean first swings over, if it goes on swinging."""
    leaning = np.flatnonzero(abs(a2[:, 0, 2]) > 0.03)
    swings = leaning[1:][np.diff(np.sign(a2[leaning, 0, 2])) != 0]
    return round(float(depth[swings[0]]), 1) if len(swings) > 3 else None


def _findings(problem: ColumnProblem, column: Column) -> Iterator[str]:
    if ranges := column.several_roots:
        where = " and ".join(f"{top:.0f}-{bottom:.0f} m" for top, bottom in ranges)
        if len(ranges) > 3:
            where = f"{len(ranges)} places between {ranges[0][0]:.0f} and {ranges[-1][1]:.0f} m"
        other = "soft" if problem.branch == "hard" else "hard"
        yield (
            f"the shear rate has several roots at {where}; this is the {problem.branch} branch, "
            f'and column.branch = "{other}" gives the other'
        )
    if column.turning_below is not None:
        text = (
            f"below {column.turning_below:.0f} m shear turns the fabric over and over, as iota < 1"
        )
        if column.averaged_below is not None:
            text += f"; below {column.averaged_below:.0f} m only the mean over a turn is meaningful"
        if problem.fabric.model == "sphere" and not rates.recrystallises(problem.fabric):
            text += '. The sphere mesh damps the turns; fabric.model = "exact" does not'
        yield text
    if problem.fabric.model == "sphere":
        yield from _doubts(problem, column)


def _doubts(problem: ColumnProblem, column: Column) -> Iterator[str]:
    fabric = problem.fabric
    doubt = Doubt(fabric, column.negative_mass, np.zeros(ROWS))
    more = []
    other = second_opinion(fabric, column.outgrows_mesh)
    # A second column takes as long as the first, so it needs a reason.
    if other and (column.outgrows_mesh or doubt.rows.any()):
        theirs = _solved(replace(problem, fabric=other))
        in_phase = column.depth < (column.turning_below or np.inf)
        doubt = replace(doubt, difference=in_phase * abs(column.a2 - theirs.a2).max(axis=(1, 2)))
        if problem.slope:
            there = "exactly" if other.model == "exact" else "on that mesh"
            more.append(f"surface speed {column.vx[0]:.3g} m/yr, and {theirs.vx[0]:.3g} {there}")
    elif column.several_roots and column.several_roots[-1][1] > column.depth[doubt.rows.argmax()]:
        more.append("the several roots, and so the speed, are sensitive to that")
    if doubt.rows.any():
        yield doubt.note(f"from {column.depth[doubt.rows.argmax()]:.0f} m down", *more)
