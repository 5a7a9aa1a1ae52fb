import numpy as np
import pytest

pytest.importorskip("dolfinx")

from caffe_fem.errors import InputError
from caffe_fem.parameters.boundaries import Ocean, Outflow, Slip, Velocity
from tests.stokes.setups import Flow, bumpy, simplices, slab

BOX = slab((4, 3), periodic=())
CUBE = slab((3, 3, 2), periodic=())
SNOW = {"surface": Slip(inflow=0.1), "left": Slip()}


def in_a_patch(value):
    return lambda at: np.where(at["x"] > 2500, value, 1.0)


REFUSED = [
    (BOX, {"rigth": Slip()}, r"boundaries\.rigth: .* did you mean 'right'"),
    (BOX, {"front": Slip()}, r"boundaries\.front: the mesh has no such boundary"),
    (slab(), {"left": Slip()}, r"boundaries\.left: the mesh is periodic there"),
    (BOX, {"left": Velocity((1.0, 0.0, 0.0))}, r"left\.value: has 3 components.*\[vx, vz\]"),
    (BOX, {"sides": Slip(inflow=in_a_patch(np.nan))}, r"sides\.inflow: no finite value"),
    (BOX, {"bed": Outflow(flux=1.0)}, r"boundaries\.bed: an outflow needs a side"),
    (BOX, {**SNOW, "right": Outflow(flux=250.0)}, "inflow is 300 and the outflow 250 m"),
    (BOX, {**SNOW, "right": Slip()}, "inflow is 300 and the outflow 0 m"),
    (slab(), {"bed": Slip()}, "free to slide along x"),
    (slab(tilt=0.0), {"bed": Slip(friction=lambda at: 0 * at["x"])}, "free to slide along x"),
    (BOX, {"bed": Ocean(), "left": Slip()}, "free to slide along z"),
    (CUBE, {"bed": Slip(), "left": Slip()}, "free to slide along y"),
    (slab((3, 3, 2), ("x", "y")), {"bed": Slip()}, "free to slide along x and y"),
    (slab((4, 3), (), width=2.0), {"bed": Slip()}, "free to slide along x"),
]


@pytest.mark.ranks(1, 3)
def test_bad_boundaries_are_refused_on_every_rank():
    for geometry, boundaries, message in REFUSED:
        with pytest.raises(InputError, match=message):
            Flow(geometry, boundaries)


@pytest.mark.slow
def test_ice_in_a_round_bowl_is_free_to_turn(tmp_path):
    bowl = simplices(tmp_path, "Disk(1) = {0, 0, 0, 1000}", 300)
    with pytest.raises(InputError, match="free to turn"):
        Flow(bowl, {name: Slip() for name in Flow(bowl).domain.tags})


@pytest.mark.parametrize(
    ("geometry", "boundaries"),
    [
        (bumpy((8, 3)), {"bed": Slip()}),
        (slab(), {"bed": Slip(friction=lambda at: 1e-2 * (at["x"] > 2500))}),
        (slab((4, 3), (), width=lambda at: 1000 + at["x"]), {"bed": Slip()}),
    ],
    ids=["bumps", "a sticky spot", "a widening tube"],
)
def test_little_is_enough_to_hold_the_ice(geometry, boundaries):
    flow = Flow(geometry, boundaries, softness=1.0).solve(1e-6)
    assert 0 < flow.largest(flow.velocity) < 1e6
