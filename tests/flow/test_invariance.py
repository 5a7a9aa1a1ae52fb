"""Two set-ups of the same ice must give the same core."""

import numpy as np
import pytest

pytest.importorskip("dolfinx")

from scipy.integrate import solve_ivp

import caffe_fem
from caffe_fem import FabricModel, Flow, Ice, NoSlip, Outflow, Slip, advance_parcels
from caffe_fem.cores.column import solve_column
from caffe_fem.parameters.problems import ColumnProblem
from caffe_fem.results.core import core_columns
from caffe_fem.results.fields import StoredFields
from caffe_fem.results.tables import A2_COLUMNS
from caffe_fem.sphere import moments
from tests.flow import meshes
from tests.flow.cases import WALL, run

pytestmark = pytest.mark.slow

OUTFLOW = {"type": "outflow"}
HALF = {
    "geometry": {"x": [0, 4000], "bed": 0, "surface": 1000, "cells": [8, 6]},
    "ice": {"temperature": "-30 + 15 * (depth / thickness)**2", "stress_smoothing": 200},
    "fabric": {"iota": 1.0, "diffusivity": "0.1 * d", "refinement": 2},
    "boundaries": {"surface": WALL | {"inflow": 0.1}, "left": WALL, "right": OUTFLOW},
}
WHOLE = {"geometry.x": [-4000, 4000], "geometry.cells": [16, 6], "boundaries.left": OUTFLOW}
QUARTER = {"geometry.y": [0, 4000], "boundaries.front": WALL, "boundaries.back": OUTFLOW}
N_4 = {"ice": {"exponent": 4, "rate_factor": "30 * exp(2 * depth / thickness)"}}
SLIDING = {"boundaries.bed": WALL | {"friction": 0.1, "exponent": 3}}
UPPER = slice(10, 181)


def core_of(folder, at, *changes):
    result = run(HALF, folder, {key: value for each in changes for key, value in each.items()})
    assert result.converged
    return caffe_fem.core(folder, at)


def gaps(first, second, rows=UPPER):
    """In a2; in the speed, over the top speed; and in the logarithms of the age and E."""
    first, second = ({name: v[rows] for name, v in core.items()} for core in (first, second))
    speed = max(abs(second["vx"]).max(), abs(second["vz"]).max())
    return {
        "a2": max(abs(first[name] - second[name]).max() for name in A2_COLUMNS),
        "v": max(abs(first[name] - second[name]).max() for name in ("vx", "vz")) / speed,
        "age": abs(np.log(first["age"] / second["age"])).max(),
        "E": abs(np.log(first["enhancement"] / second["enhancement"])).max(),
    }


def assert_within(found, record_property, **allowed):
    record_property("error", ", ".join(f"{name} {gap:.1g}" for name, gap in found.items()))
    assert all(found[name] < most for name, most in allowed.items()), found


@pytest.mark.verification("Half a divide, with n = 3 and n = 4", "The whole divide")
@pytest.mark.ranks(1, 2)
def test_half_a_divide_equals_the_whole(shared_path, record_property):
    for law in ({}, N_4):
        half, whole = (core_of(shared_path / "run", 100, law, side) for side in ({}, WHOLE))
        assert_within(gaps(half, whole), record_property, a2=5e-4, v=5e-4, age=2e-3, E=3e-3)


@pytest.mark.verification("A quarter of an oval dome", "The whole dome")
def test_a_quarter_of_a_dome_equals_the_whole(tmp_path, record_property):
    oval = {"geometry.surface": "1000 - 5 * (x / 4000)**2 - 15 * (y / 4000)**2"}
    quarter = core_of(tmp_path / "a", (200, 300), oval, QUARTER, {"geometry.cells": [3, 3, 3]})
    square = {"geometry.y": [-4000, 4000], "geometry.cells": [6, 6, 3], "boundaries.sides": OUTFLOW}
    whole = core_of(tmp_path / "b", (200, 300), oval, WHOLE, square)
    assert_within(gaps(quarter, whole), record_property, a2=1e-3, v=1e-3, age=3e-3, E=5e-3)


@pytest.mark.verification("A quarter of a thickness from an outflow", "A longer mesh")
@pytest.mark.parametrize("ice", [{}, SLIDING, N_4], ids=["frozen", "sliding", "n = 4"])
def test_a_short_mesh_equals_a_long_one(ice, tmp_path, record_property):
    short, long = (
        core_of(tmp_path / "run", 7750, ice, {"geometry.x": [0, 500 * n], "geometry.cells": [n, 8]})
        for n in (16, 22)
    )
    assert_within(gaps(short, long), record_property, v=0.01, age=0.03, E=0.18)


@pytest.mark.verification("A divide on a trimmed mesh", "The whole mesh")
def test_trimming_one_flank_leaves_the_divide_under_the_summit(tmp_path, record_property):
    hill = {"geometry.surface": "1000 - 20 * (x / 8000)**2", "boundaries.left": OUTFLOW}
    trimmed, whole = (
        core_of(tmp_path / "run", 250, hill, {"geometry.x": [left, 8000], "geometry.cells": [n, 6]})
        for left, n in ((-4000, 24), (-8000, 32))
    )
    assert_within(gaps(trimmed, whole), record_property, a2=5e-3, v=5e-3, age=0.02)


@pytest.mark.verification("A flow tube of width x", "A round dome in 3-D")
def test_a_flow_tube_equals_a_round_dome(tmp_path, record_property):
    small = {"geometry.x": [0, 2400], "ice.stress_smoothing": 300}
    tube = core_of(tmp_path / "a", 450, small, {"geometry.width": "x", "geometry.cells": [8, 4]})
    square = {"geometry.y": [0, 2400], "geometry.cells": [8, 8, 4]}
    dome = core_of(tmp_path / "b", (450, 0), small, QUARTER, square)
    assert_within(gaps(tube, dome), record_property, a2=0.015, v=5e-3, age=0.02, E=0.07)


@pytest.mark.verification("A quarter of an oval dome, turned by 30 degrees", "The same, unturned")
@pytest.mark.ranks(1, 2)
def test_a_turned_mesh_gives_the_turned_core(record_property):
    cores = []
    for angle in np.radians([0, 30]):
        ice = meshes.box((3, 2, 3), "hexahedron", length=3000.0)
        tags = meshes.tags_of(ice)
        x, y, z = ice.geometry.x.T
        z *= 1 - 0.02 * (x / 3000) ** 2 - 0.005 * (y / 1000) ** 2
        turn = np.array([[np.cos(angle), -np.sin(angle), 0], [np.sin(angle), np.cos(angle), 0]])
        turn = np.vstack([turn, [0, 0, 1]])
        ice.geometry.x[:] = ice.geometry.x @ turn.T
        sides = {meshes.LEFT: Slip(), meshes.SIDES: Slip(), meshes.RIGHT: Outflow()}
        flow = Flow(
            ice,
            tags,
            {meshes.BED: NoSlip(), meshes.TOP: Slip(inflow=0.1), **sides},
            ice=Ice(stress_smoothing=300.0),
            fabric=FabricModel(model="exact", iota=1.0),
        )
        assert flow.solve().converged
        core = flow.core(tuple(turn[:2] @ [200, 100, 0]))
        a2 = turn.T @ moments.unpack(np.transpose([core[name] for name in A2_COLUMNS])) @ turn
        core["vx"] = np.transpose([core["vx"], core["vy"]]) @ turn[:2, 0]
        cores.append(core | dict(zip(A2_COLUMNS, moments.pack(a2).T, strict=True)))
    assert_within(gaps(*cores), record_property, a2=1e-3, v=1e-3, age=3e-3, E=5e-3)


@pytest.mark.verification("The speed on a flank", "A column with the same stress at the bed")
def test_a_flank_shears_as_a_column_does(tmp_path, record_property):
    far = {"geometry.x": [0, 40000], "geometry.cells": [10, 12], "ice.temperature": -20}
    far |= {"fabric": {"model": "prescribed", "a2": [0.25, 0.25, 0.5]}, "ice.stress_smoothing": 0}
    flank = core_of(tmp_path / "run", 30000, far)
    slope = np.mean(flank["stress"][150:] / (Ice().weight * flank["depth"][150:]))
    fabric = FabricModel(model="prescribed", a2=(0.25, 0.25, 0.5))
    column = solve_column(
        ColumnProblem(thickness=1000, slope=slope, accumulation=0.1, fabric=fabric)
    )
    miss = abs(
        np.interp(flank["depth"], column.depth, column.vx) / flank["vx"][0]
        - flank["vx"] / flank["vx"][0]
    )
    assert_within({"v": miss.max()}, record_property, v=0.03)


@pytest.mark.verification("The fabric in a core", "Parcels that start at the core's origins")
def test_a_parcel_from_the_origin_arrives_with_the_cores_fabric(tmp_path, record_property):
    linear = {"ice": {"exponent": 1, "rate_factor": 0.1, "stress_smoothing": 0}}
    linear |= {"fabric": {"model": "exact", "feedback": False}, "geometry.cells": [16, 24]}
    core, misses = core_of(tmp_path / "run", 1900, linear), []

    def flux(h, order):  # the share of it below the height h, and its derivatives
        return np.polyval(np.polyder([-0.5, 1.5, 0, 0], order), h)

    for row in (40, 100, 140):
        times = np.linspace(0, core["age"][row], 200)
        x, h = solve_ivp(
            lambda t, p: 1e-4 * np.array([p[0] * flux(p[1], 1), -flux(p[1], 0)]),
            times[[0, -1]],
            [core["origin_x"][row] / 1000, 1],
            t_eval=times,
            rtol=1e-8,
        ).y
        assert 1000 * np.array([x[-1], h[-1]]) == pytest.approx([1900, core["z"][row]], rel=2e-3)
        gradient = 1e-4 * np.array([[flux(h, 1), x * flux(h, 2)], [0 * h, -flux(h, 1)]])
        parcel = advance_parcels(
            times, gradient.transpose(2, 0, 1)[None], fabric=FabricModel(model="exact")
        )
        misses.append(
            abs(moments.pack(parcel.a2[0, -1]) - [core[n][row] for n in A2_COLUMNS]).max()
        )
    assert_within({"a2": max(misses)}, record_property, a2=5e-3)


@pytest.mark.verification("A long run with melt, and columns at a side", "The steady state")
def test_a_long_run_ends_in_the_steady_state(tmp_path, record_property):
    flank = {"geometry.x": [3000, 5000], "geometry.cells": [2, 4], "fabric.inflow": "column"}
    flank |= {
        "boundaries.left": WALL | {"inflow": 0.15},
        "boundaries.bed": WALL | {"friction": 0.05},
    }
    flank |= {"heat": {"surface_temperature": -20, "geothermal_flux": 0.2, "basal_melt": True}}
    core_of(tmp_path / "a", 4200, flank)
    steady = core_columns(StoredFields(tmp_path / "a"), 4200, trace=False)
    long = core_of(
        tmp_path / "b", 4200, flank, {"time": {"end": 2e5, "step": 1e4, "output_every": 2e5}}
    )
    assert steady["vz"][-1] < -0.005
    assert_within(gaps(long, steady), record_property, a2=2e-3, v=1e-3, age=2e-3)


@pytest.mark.verification("A divide within a cell", "One between two cells, within the error bars")
def test_odd_and_even_numbers_of_cells_agree_within_the_bars(tmp_path, record_property):
    odd, even = (
        core_of(tmp_path / str(n), 0, WHOLE, {"geometry.cells": [n, 6], "output.errors": True})
        for n in (17, 16)
    )
    record_property("error", f"age {gaps(odd, even)['age']:.1g}")
    for name in ("age", "eigenvalue_1", "enhancement"):
        bars = odd[f"{name}_error"] + even[f"{name}_error"]
        assert (abs(odd[name][UPPER] - even[name][UPPER]) <= bars[UPPER]).all(), name
