"""How a measured fabric is laid into the run's axes, and what the user is told of that."""

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.messages import note, quoted
from caffe_fem.parameters.fabric import VERTICALS, FabricSample, MeasuredFabric
from caffe_fem.parameters.fields import Array

_MOST_GRAINS = 20_000  # beyond which neighbouring c-axes are merged
_BINS = 60  # to a unit length, so merged axes lie within about a degree
_GIRDLE_GAP = 0.15  # between the two lesser eigenvalues; below it a girdle is too faint to matter
_NO_TURN = 0.01  # degrees


def placed_grains(measured: MeasuredFabric, sample: FabricSample) -> tuple[Array, Array]:
    """A sample's c-axes in the run's frame, and their weights."""
    axes, weights = _grains(sample)
    if len(axes) > _MOST_GRAINS:
        axes, weights = _merged(axes, weights)
    return axes @ _turn(measured, sample).T, weights


def placed_a2(measured: MeasuredFabric, sample: FabricSample) -> Array:
    """The tensor, in the run's frame, of a sample that stands for its a2 alone."""
    if measured.girdle == "as-measured":
        return _own_a2(sample)
    greater, lesser = np.delete(sample.eigenvalues, on_z := VERTICALS.index(measured.vertical))
    horizontal = (greater, lesser) if measured.girdle == "x" else (lesser, greater)
    return np.diag([*horizontal, sample.eigenvalues[on_z]])


def check_placing(measured: MeasuredFabric) -> None:
    """Refuse what cannot be placed, and say what is turned or assumed."""
    samples = measured.samples
    if measured.vertical not in VERTICALS:
        raise InputError(
            f'fabric.vertical: expected "largest", "middle" or "least", not '
            f"{quoted(measured.vertical)}"
        )
    if all(sample.axes is not None or sample.a2 is not None for sample in samples):
        if measured.girdle != "as-measured":
            _note_turns(measured)
    elif measured.girdle == "as-measured":
        raise InputError(
            'fabric.girdle: "as-measured" needs grains or all six components of a2, and these '
            'samples have only eigenvalues; give "x" or "y"'
        )
    elif measured.vertical == "largest" and (girdles := list(filter(_is_girdle, samples))):
        which = "the eigenvalues are"
        if len(samples) > 1:
            which = (
                f"the eigenvalues of {len(girdles)} of {len(samples)} samples, from "
                f"{girdles[0].depth or 0:.0f} to {girdles[-1].depth or 0:.0f} m, are"
            )
        note(
            f"{which} those of a girdle, and do not tell which axis is vertical. The largest is "
            f"put on z and the middle one on {measured.girdle}; if the strongest axis is "
            'horizontal, as in ice streams, set fabric.vertical = "middle" or "least"'
        )


def _note_turns(measured: MeasuredFabric) -> None:
    samples = measured.samples
    if all(sample.axes is not None for sample in samples):
        cosines = [(np.trace(_turn(measured, sample)) - 1) / 2 for sample in samples]
        angles = np.degrees(np.arccos(np.clip(cosines, -1, 1)))
        turned, by = angles > _NO_TURN, f"by {'up to ' * (len(samples) > 1)}{angles.max():.3g}"
        how = f"{by} degrees about z, to lay"
        if measured.vertical != "largest":
            how = f"{by} degrees, to put the {measured.vertical} eigenvalue on z and"
        what = "grains"
    else:
        changes = [abs(placed_a2(measured, s) - _own_a2(s)).max() for s in samples]
        turned, what = np.array(changes) > 1e-6, "tensors" if len(samples) > 1 else "components"
        how = f"to put the {measured.vertical} eigenvalue on z and"
    if turned.any():
        whose = f" of {turned.sum()} of {len(samples)} samples" * (len(samples) > 1)
        note(
            f"the measured {what}{whose} are turned {how} the stronger horizontal axis along "
            f'{measured.girdle}; fabric.girdle = "as-measured" keeps them in their own frame'
        )


def _is_girdle(sample: FabricSample) -> bool:
    """Woodcock's criterion: ln(first / second) < ln(second / third)."""
    first, second, third = sample.eigenvalues
    return bool(first * third < second**2 and second - third > _GIRDLE_GAP)


def _grains(sample: FabricSample) -> tuple[Array, Array]:
    axes = np.asarray(sample.axes)
    return axes, np.full(len(axes), 1 / len(axes)) if sample.weights is None else sample.weights


def _own_a2(sample: FabricSample) -> Array:
    if sample.axes is None:
        return np.asarray(sample.a2)
    axes, weights = _grains(sample)
    return (axes.T * weights) @ axes


def _turn(measured: MeasuredFabric, sample: FabricSample) -> Array:
    """The rotation of a sample's grains. They keep their own z, unless `vertical` names another."""
    tilt, a2 = np.eye(3), _own_a2(sample)
    if measured.girdle == "as-measured":
        return tilt
    if measured.vertical != "largest":
        axis = np.linalg.eigh(a2)[1][:, 2 - VERTICALS.index(measured.vertical)]
        x, y, z = axis if axis[2] >= 0 else -axis
        skew = np.array([[0, 0, -x], [0, 0, -y], [x, y, 0]])
        tilt += skew + skew @ skew / (1 + z)  # the least rotation that takes it to z
    (xx, xy), (_, yy) = (tilt @ a2 @ tilt.T)[:2, :2]
    sense = 1 if measured.girdle == "x" else -1
    has_girdle = np.hypot(2 * xy, xx - yy) > 1e-12
    angle = np.arctan2(sense * 2 * xy, sense * (xx - yy)) / 2 if has_girdle else 0.0
    cos, sin = np.cos(angle), np.sin(angle)
    return np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]) @ tilt


def _merged(axes: Array, weights: Array) -> tuple[Array, Array]:
    """An EBSD map has a million points in a few thousand grains; this changes a2 by under 1e-4."""
    axes, weights = axes[weights > 0], weights[weights > 0]
    axes = np.where(axes[:, 2:] < 0, -axes, axes)
    bins = np.rint(_BINS * axes).astype(int) @ (2 * _BINS + 1) ** np.arange(3)
    which = np.unique(bins, return_inverse=True)[1]
    sums = np.column_stack([np.bincount(which, weights * part) for part in axes.T])
    return sums / np.linalg.norm(sums, axis=1, keepdims=True), np.bincount(which, weights)
