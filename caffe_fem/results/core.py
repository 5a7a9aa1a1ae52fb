"""Virtual ice cores through a finished flow run."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.parameters.fields import Array
from caffe_fem.physics.firn import real_depth
from caffe_fem.results import pathlines
from caffe_fem.results.fields import Fields
from caffe_fem.results.interpolation import without_dips
from caffe_fem.results.pathlines import Pathlines
from caffe_fem.results.tables import depth_columns, derived_columns, fabric_columns
from caffe_fem.results.verticals import Verticals, averaged
from caffe_fem.sphere import moments

SAMPLED = (
    "velocity",
    "stress",
    "temperature",
    "age",
    "a2",
    "a4_zz",
    "deformability",
    "enhancement",
)
_FEWEST_INTERVALS = 200


class NoIceError(InputError):
    """A core was asked for where the run has no ice."""


def core_columns(
    fields: Fields, at: float | Sequence[float], shares: Array | None = None, trace: bool = True
) -> dict[str, Array]:
    """One run's core, from the surface to the bed. Only `trace` follows pathlines."""
    found = sample_core(fields, at, (*SAMPLED, "cell_age", "home", *fields.further), shares)
    columns = {"depth": found["depth"], "z": found["z"], **plain_columns(fields, found)}
    columns["age"] = without_dips(found["age"], found["cell_age"])

    def on_paths(work: Callable[[Pathlines], Any]) -> Any:
        return fields.on_whole(pathlines.FIELDS, lambda whole: work(Pathlines(whole)))

    if trace and is_traced(fields):
        columns |= traced_columns(fields, found["home"], columns, on_paths)
    return columns | derived_columns(columns, found["a4_zz"])


def as_drilled(fields: Fields, core: dict[str, Array]) -> dict[str, Array]:
    """With the radar's delay, and with real depths if the run knows of firn."""
    real = core | {"depth": real_depth(core["depth"], fields.attributes.get("firn_air", 0))}
    return real | depth_columns(real, core["depth"])


def plain_columns(fields: Fields, found: dict[str, Array]) -> dict[str, Array]:
    """The columns that the fields at a point give by themselves."""
    columns = {
        **dict(zip(("vx", "vy", "vz"), in_three_axes(found["velocity"]).T, strict=True)),
        **{name: found[name] for name in ("stress", "temperature", "age")},
        **fabric_columns(moments.unpack(found["a2"]), found["deformability"], found["enhancement"]),
        **{name: found[name] for name in fields.further},
    }
    if "from_side" in columns:
        columns["from_side"] = columns["from_side"].clip(0, 1)
    return columns


def in_three_axes(vectors: Array) -> Array:
    """A 2-D run lies in the x-z plane."""
    return vectors if vectors.shape[1] == 3 else np.insert(vectors, 1, 0, axis=1)


def is_traced(fields: Fields) -> bool:
    return fields.time is None and "boundary" in fields.names


def traced_columns(
    fields: Fields,
    homes: Array,
    carried: dict[str, Array],
    on_paths: Callable[[Callable[[Pathlines], Any]], Any],
) -> dict[str, Array]:
    """The columns that pathlines give. Where one has no end, the carried values stand in.

    The first axis runs down, and `homes` are NaN outside the ice.
    """
    in_ice = np.isfinite(homes[..., 0])
    age, from_side = np.full((2, *in_ice.shape), np.nan)
    place = np.full((3, *in_ice.shape), np.nan)
    origin = dict(zip(("origin_x", "origin_y", "origin_z"), place, strict=True))
    if fields.attributes["periodic"]:  # the ice may go round any number of times
        return origin
    starts = np.rint(homes[in_ice][:, 0]).astype(int), homes[in_ice][:, 1:]
    found = on_paths(lambda paths: paths.origins(*starts))
    age[in_ice], from_side[in_ice] = found.age, found.from_side
    place[:, in_ice] = in_three_axes(found.place).T
    place[:, np.isnan(from_side)] = np.nan
    is_lost = np.isnan(age)
    last_known = np.maximum.accumulate(np.indices(age.shape)[0] * ~is_lost)
    above = np.take_along_axis(np.nan_to_num(age, posinf=0), last_known, axis=0)
    return {
        "age": np.where(is_lost, np.maximum(carried["age"], above), age),
        "from_side": np.where(np.isnan(from_side), carried["from_side"], from_side),
        **origin,
    }


def sample_core(
    fields: Fields, at: float | Sequence[float], names: tuple[str, ...], shares: Array | None = None
) -> dict[str, Array]:
    """`depth`, `z` and the named fields at shares of the thickness, counted from the surface.

    Where cells meet, a periodic seam included, their values are averaged. Cavities get no rows.
    """
    place = _checked(fields, at)
    lines = [Verticals(fields, twin[None], names) for twin in _across_seams(fields, place)]
    if np.isnan(thickness := lines[0].top[0] - lines[0].bottom[0]):
        raise _no_ice(fields, place)
    if shares is None:
        doublings = np.ceil(np.log2(max(8 * lines[0].layers(0) / _FEWEST_INTERVALS, 1)))
        shares = np.linspace(0, 1, _FEWEST_INTERVALS * 2 ** int(doublings) + 1)
    hits = [hit for line in lines for hit in line.hits(shares[:, None])]
    in_ice, found = averaged(hits, names, len(shares))
    return {"depth": thickness * shares[in_ice], "z": lines[0].heights(shares[in_ice]), **found}


def _checked(fields: Fields, at: float | Sequence[float]) -> Array:
    place = np.atleast_1d(np.array(at, dtype=float))
    if fields.dimension == 2 and place.shape == (2,) and place[1] == 0:
        place = place[:1]
    if place.shape != (fields.dimension - 1,):
        form = "X" if fields.dimension == 2 else "X,Y"
        raise InputError(f"{fields.path}: the run is {fields.dimension}-D, so give --at {form}.")
    if not np.isfinite(place).all():
        raise _no_ice(fields, place)
    return place


def _across_seams(fields: Fields, place: Array) -> list[Array]:
    """The place itself, then its images on the far side of any periodic seam that it lies on."""
    choices = []
    for name, value, ends in zip("xy", place, fields.extent.T, strict=False):
        on_end = np.abs(ends - value) <= 1e-9 * np.ptp(ends)
        is_periodic = name in fields.attributes.get("periodic", ())
        choices.append([value, *ends[~on_end]] if is_periodic and on_end.any() else [value])
    return [np.array(image) for image in product(*choices)]


def _no_ice(fields: Fields, place: Array) -> NoIceError:
    spans = zip("xy", fields.extent.T[:-1], strict=False)
    extent = " and ".join(f"{name} from {low:.10g} to {high:.10g} m" for name, (low, high) in spans)
    hint = ", and name degrees as longitude and latitude" * bool(
        len(place) == 2 and abs(place).max() <= 360
    )
    return NoIceError(
        f"{fields.path}: there is no ice at {describe(place)}. The mesh spans {extent}; "
        f"choose a place on the ice{hint}."
    )


def describe(place: Sequence[float] | Array) -> str:
    return ", ".join(f"{name} = {value:.10g} m" for name, value in zip("xy", place, strict=False))
