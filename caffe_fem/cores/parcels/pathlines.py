"""Many parcels at once, each with a history of its own."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from caffe_fem.case.arguments import checked_material
from caffe_fem.cores.parcels.batches import in_harmonics, in_own_model
from caffe_fem.cores.parcels.history import ParcelHistory
from caffe_fem.cores.parcels.segments import Segments, follow
from caffe_fem.errors import InputError
from caffe_fem.messages import note
from caffe_fem.parameters.fabric import FabricModel
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.ice import Ice
from caffe_fem.physics.algebra import in_three_dimensions
from caffe_fem.physics.ice_state import given_temperature
from caffe_fem.sphere import moments, rates
from caffe_fem.sphere.distribution import Distribution
from caffe_fem.sphere.resolution import Doubt, second_opinion

_SEGMENTS_AT_ONCE = 100_000
_COLDEST = -150.0


def advance_parcels(
    times: ArrayLike,
    velocity_gradient: ArrayLike,
    temperature: ArrayLike | None = None,
    *,
    fabric: FabricModel | None = None,
    ice: Ice | None = None,
    every: int = 1,
    distribution: bool = False,
) -> ParcelHistory:
    """Evolve the fabric of many parcels, as along the pathlines of an ice-sheet model.

    `times`, in years, is (times,) or (parcels, times), and never decreases. Repeating its last
    value pads a short path. `velocity_gradient` is dv_i/dx_j in 1/yr, of shape (parcels, times,
    3, 3), or (..., 2, 2) in the x-z plane. `temperature` is homologous, in degrees Celsius: a
    number, (parcels, 1) or (parcels, times); by default that of `ice`.

    Between two times the mean of their values holds. With one value fewer than there are times,
    each holds for its interval; a single one holds throughout. No time step is needed.

    The result holds the first time, every `every`-th after it, and the last. With
    `distribution` it keeps the whole distribution at those times too, which is far slower.
    """
    ice, fabric = checked_material(ice, fabric)
    if not isinstance(every, int | np.integer) or every < 1:
        raise InputError(f"every: is {every!r}; give a whole number of 1 or more")
    times, gradients, temperatures = _checked(times, velocity_gradient, temperature, ice)
    count, intervals = temperatures.shape
    rows = np.unique([*range(0, intervals, every), intervals])
    found = np.empty((count, len(rows), 15))
    strain, negative_mass, difference = np.zeros((3, count, len(rows)))
    strain_rate = np.empty((count, len(rows), 3, 3))
    sphere = rates.sphere_of(fabric)
    densities: list[list[Array]] = []

    size = 64 * max(_SEGMENTS_AT_ONCE // (64 * intervals), 1)
    for block in (slice(first, first + size) for first in range(0, count, size)):
        durations = np.diff(times[block])
        at = {"t": times[block, :-1] + durations / 2, "T": temperatures[block]}
        segments = Segments.of(fabric, durations, gradients[block], at)
        strain[block, 1:] = np.cumsum(segments.strain, axis=1)[:, rows[1:] - 1]
        strain_rate[block] = _leading_up(segments.strain_rate, durations, rows)
        if distribution:
            each = [follow(fabric, segments[n], rows, rows.tolist()) for n in range(len(durations))]
            found[block], negative_mass[block], pictures = zip(*each, strict=True)
            densities += pictures
            parcels = np.arange(count)[block]
        else:
            found[block], left = in_harmonics(fabric, segments, rows)
            if not len(left):
                continue
            segments, parcels = segments[left], block.start + left
            found[parcels], negative_mass[parcels] = in_own_model(fabric, segments, rows)
        if fabric.model == "sphere" and (other := second_opinion(fabric, segments.outgrow(sphere))):
            theirs = in_own_model(other, segments, rows)[0]
            difference[parcels] = abs(moments.a2_of(found[parcels] - theirs)).max(axis=(2, 3))

    if (doubt := Doubt(fabric, negative_mass, difference)).rows.any():
        note(doubt.note(f"in {doubt.rows.any(axis=1).sum()} of {count} parcels"))
    return ParcelHistory(
        time=times[:, rows],
        strain=strain,
        negative_mass=negative_mass,
        moments=found,
        strain_rate=strain_rate,
        ice=ice,
        feedback=fabric.feedback,
        kept_distribution=Distribution.on(sphere, np.array(densities)) if distribution else None,
    )


def _leading_up(strain_rate: Array, durations: Array, rows: NDArray) -> Array:
    """At each row, the strain rate of the last interval that took any time."""
    lasting = durations > 0
    latest = np.where(lasting, np.arange(durations.shape[1]), lasting.argmax(axis=1)[:, None])
    latest = np.maximum.accumulate(latest, axis=1)[:, np.maximum(rows - 1, 0)]
    return strain_rate[np.arange(len(latest))[:, None], latest]


def _checked(
    times: ArrayLike, velocity_gradient: ArrayLike, temperature: ArrayLike | None, ice: Ice
) -> tuple[Array, Array, Array]:
    """The times (parcels, times), and the gradients and temperatures of their intervals."""
    gradients = _numbers("velocity_gradient", velocity_gradient)
    if gradients.ndim != 4 or gradients.shape[2:] not in ((3, 3), (2, 2)) or not gradients.size:
        raise InputError(
            f"velocity_gradient: has shape {gradients.shape}; give (parcels, times, 3, 3)"
        )
    count, ends = len(gradients), np.atleast_2d(_numbers("times", times))
    if ends.ndim != 2 or len(ends) not in (1, count) or ends.shape[1] < 2:
        raise InputError(
            f"times: has shape {np.shape(times)}; "
            f"give (times,) or ({count}, times), with two or more"
        )
    if (np.diff(ends) < 0).any():
        raise InputError("times: they decrease; list each path from its start, so reverse any ages")
    ends = np.broadcast_to(ends, (count, ends.shape[1]))
    if temperature is None:
        temperature = given_temperature(ice, {"t": (ends[:, 1:] + ends[:, :-1]) / 2}, 0.0)
    temperatures = _numbers("temperature", temperature)
    if temperatures.ndim not in (0, 2) or len(np.atleast_2d(temperatures)) not in (1, count):
        raise InputError(
            f"temperature: has shape {temperatures.shape}; "
            f"give a number, ({count}, 1) or ({count}, times)"
        )
    if temperatures.max() > 5 or temperatures.min() < _COLDEST:
        raise InputError(
            f"temperature: runs from {temperatures.min():g} to {temperatures.max():g}; "
            "give it in degrees Celsius, relative to the melting point"
        )
    gradients = _in_intervals("velocity_gradient", in_three_dimensions(gradients), ends.shape)
    traces, diagonals = np.einsum("...ii", gradients), np.einsum("...ii->...i", gradients)
    if abs(traces).sum() > 0.05 * abs(diagonals).sum() + 1e-12 * abs(gradients).sum():
        note("velocity_gradient has a trace, which is left out, as ice is incompressible")
    temperatures = np.minimum(np.atleast_2d(temperatures), 0)
    return ends, gradients, _in_intervals("temperature", temperatures, ends.shape)


def _numbers(name: str, values: ArrayLike) -> Array:
    try:
        array = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{name}: is not an array of numbers; pad paths to one length") from None
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise InputError(f"{name}: is not a finite number at {place}; fill in or drop that parcel")
    return array


def _in_intervals(name: str, values: Array, shape: tuple[int, ...]) -> Array:
    count, times = shape
    if values.shape[1] == times:
        values = (values[:, 1:] + values[:, :-1]) / 2
    elif values.shape[1] not in (1, times - 1):
        raise InputError(
            f"{name}: has {values.shape[1]} values for each parcel, but there are {times} times; "
            f"give {times}, or {times - 1} for the intervals"
        )
    return np.broadcast_to(values, (count, times - 1, *values.shape[2:]))
