"""Hands many parcels to the compiled kernels, in batches of like cost.

`rows` counts the segments passed at each time that is kept.
"""

import numpy as np
from numpy.typing import NDArray

from caffe_fem.cores.parcels.segments import START, Segments, follow
from caffe_fem.parameters.fabric import FabricModel
from caffe_fem.parameters.fields import Array
from caffe_fem.physics import effective_strain_rate
from caffe_fem.sphere import batch, equation, harmonics, moments, rates
from caffe_fem.sphere.given_fabric import given_distribution
from caffe_fem.sphere.mesh import Sphere
from caffe_fem.sphere.resolution import spacing

_STIFF = 400  # explicit steps to a segment, beyond which implicit ones are cheaper


def in_harmonics(fabric: FabricModel, segments: Segments, rows: NDArray) -> tuple[Array, NDArray]:
    """The moments of the parcels that stay smooth, and the numbers of those that are left."""
    count, sphere = len(segments.strain), rates.sphere_of(fabric)
    found, is_left = np.empty((count, len(rows), 15)), np.ones(count, dtype=bool)
    may_suit = fabric.model == "sphere" and fabric.crystal_hardness == "constant"
    if not (may_suit and segments.diffusion.any() and batch.kernel()):
        return found, np.arange(count)
    start, kept = given_distribution(fabric.a2, START, sphere), _kept(rows)
    found[:, 0] = start @ sphere.moment_table
    mild = _mild(fabric, segments, sphere)
    for degree in harmonics.degrees_for(sphere):
        if not len(mild := mild[is_left[mild]]):
            break
        expansion = harmonics.Expansion(degree, sphere, start)
        for parcels in batch.split(mild):
            some = segments[parcels]
            found[parcels, 1:], is_trusted = expansion.advance(
                some.turning, some.strain_rate, some.diffusion, some.migration, kept
            )
            is_left[parcels] = ~is_trusted
    found[~is_left] = moments.realisable(found[~is_left])
    return found, np.flatnonzero(is_left)


def in_own_model(fabric: FabricModel, segments: Segments, rows: NDArray) -> tuple[Array, Array]:
    """The moments and the negative mass, on the sphere mesh if the fabric's model has one."""
    if fabric.model != "sphere":
        return follow(fabric, segments, rows)[:2]
    count, sphere = len(segments.strain), rates.sphere_of(fabric)
    start, kept = given_distribution(fabric.a2, START, sphere), _kept(rows)
    found, negative_mass = np.empty((count, len(rows), 15)), np.zeros((count, len(rows)))
    found[:, 0] = start @ sphere.moment_table
    together = _mild(fabric, segments, sphere)
    if len(together) and not batch.kernel():
        together = together[:0]
    for parcels in batch.split(together):
        some = segments[parcels]
        found[parcels, 1:], negative_mass[parcels, 1:], _ = batch.advance(
            sphere,
            start,
            some.turning,
            equation.deformability_form(some.strain_rate),
            some.diffusion,
            some.migration,
            rates.hardness_offset(fabric),
            kept,
        )
    for parcel in np.setdiff1d(np.arange(count), together):
        found[parcel], negative_mass[parcel], _ = follow(fabric, segments[parcel], rows)
    found /= np.einsum("...ii", moments.a2_of(found))[..., None]
    return moments.realisable(found), negative_mass


def _kept(rows: NDArray) -> NDArray[np.bool_]:
    """The segments that end at a row."""
    return np.isin(np.arange(1, rows[-1] + 1), rows)


def _mild(fabric: FabricModel, segments: Segments, sphere: Sphere) -> NDArray:
    """The parcels for which explicit steps pay, by the number of those that they roughly need."""
    hardest = 1 / (rates.hardness_offset(fabric) or 1.0)
    steps = effective_strain_rate(segments.turning) / spacing(sphere)
    steps += 3 * hardest * segments.diffusion / spacing(sphere) ** 2
    cost = (steps + equation.MIGRATION_STIFFNESS * segments.migration).sum(axis=1)
    return np.argsort(cost)[: (cost <= _STIFF * (steps.shape[1] + 10)).sum()]
