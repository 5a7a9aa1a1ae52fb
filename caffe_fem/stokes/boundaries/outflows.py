"""The outflows: how much ice each carries, and how that is spread along it and over the depth."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from caffe_fem.geometry.domain import Domain
from caffe_fem.geometry.relief import Relief
from caffe_fem.parameters.fields import Array
from caffe_fem.stokes.boundaries.drainage import Drainage
from caffe_fem.stokes.boundaries.fluxes import Crossing
from caffe_fem.stokes.boundaries.profiles import SLIDING_SPEEDS, Columns, Lines
from caffe_fem.stokes.boundaries.tractions import Drag
from caffe_fem.stokes.nodes import Nodes
from caffe_fem.stokes.quadrature import CELL_DEGREE, Face, unit

_FRICTIONLESS, _FROZEN = 1e-12, 1e30  # MPa yr/m
_MOST_OBLIQUE = 0.05  # the cosine of the angle between the flow and a side's normal


class PowerLaw(NamedTuple):
    """d = softness x stress^exponent, at the Stokes forms' points in the owned cells."""

    softness: Array
    exponent: float


class Outflows:
    """For the mesh as it first stands: a surface that moves must not steer its own outflows.

    Every method is collective.
    """

    def __init__(self, domain: Domain, nodes: Nodes, faces: Sequence[Face]) -> None:
        self._domain, self.fingerprint = domain, domain.fingerprint
        outflows = [face for face in faces if face.constraint and face.constraint.flux is not None]
        sharing = [face for face in outflows if face.constraint and face.constraint.flux == "share"]
        lines = {f.name: Lines(f) for f in outflows if f.constraint and f.constraint.adapts}
        self._lines = {name: each for name, each in lines.items() if each.is_whole}
        self._drainage = None
        if len(sharing) > (domain.dimension == 2) and not self.relief.is_level:
            drainage = Drainage(domain, nodes, self.relief, sharing)
            self._drainage = drainage if drainage.reaches_all else None
        self._cosines = {name: self._obliqueness(each) for name, each in self._lines.items()}
        linear = domain.cell.shapes(domain.cell.quadrature(CELL_DEGREE)[0], degree=1)
        self._fit = domain.cell.shapes(domain.cell.nodes, degree=1) @ np.linalg.pinv(linear)

    @cached_property
    def relief(self) -> Relief:
        return Relief(self._domain)

    @property
    def adapts(self) -> bool:
        return bool(self._lines)

    def _obliqueness(self, lines: Lines) -> Array:
        if self._domain.dimension == 2 or self.relief.is_level:
            return np.ones(len(lines.places))
        downhill = unit(self.relief.at(lines.places)[1])
        return abs((downhill * lines.normals).sum(axis=1)).clip(min=_MOST_OBLIQUE)

    def share(self, crossings: Sequence[Crossing], snow: Sequence[tuple[Face, Array]]) -> None:
        """Give each outflow its flux, or its share of what `snow` and the others bring by facet."""
        comm, sharing, sources = self._domain.comm, [], list(snow)
        for crossing in crossings:
            face, flux = crossing.face, crossing.constraint.flux
            if flux == "share":
                sharing.append(crossing)
                continue
            if flux is not None:
                breadth = comm.allreduce((face.weights / face.at_points["thickness"]).sum())
                crossing.carry(flux * breadth)
            sources.append((face, -crossing.fluxes()))
        if not sharing:
            return
        net_inflow = comm.allreduce(sum(amounts.sum() for _, amounts in sources))
        shares = np.ones(len(sharing))
        if self._drainage and net_inflow:
            places = np.vstack([face.coordinates[..., :-1].mean(axis=1) for face, _ in sources])
            amounts = np.concatenate([amounts for _, amounts in sources]) / net_inflow
            drained = self._drainage.drained(places, amounts).clip(min=0)
            shares = self._drainage.totals(drained) + 1e-300
            for index, crossing in enumerate(sharing):
                if (lines := self._lines.get(crossing.face.name)) and shares[index] > 1e-9:
                    flux_along = self._drainage.along(index, drained, lines.places, lines.normals)
                    thickness = lines.profiles(crossing.face.at_nodes["thickness"]).mean(axis=1)
                    crossing.spread((flux_along / thickness)[lines.of_nodes])
        for crossing, share in zip(sharing, shares / shares.sum(), strict=True):
            crossing.carry(net_inflow * share * (share > 1e-9))

    def shape(
        self,
        crossings: Sequence[Crossing],
        law: PowerLaw,
        thinning: float,
        bed: tuple[Array, Array],
    ) -> list[tuple[Face, Array]]:
        """Fit the profiles to the ice, and return the upward traction at each face's nodes."""
        from scipy.spatial import KDTree

        tractions, bed_tree = [], KDTree(bed[0])
        for crossing in crossings:
            face = crossing.face
            if (lines := self._lines.get(face.name)) is None or not (flux := crossing.flux()):
                continue
            in_cells = np.log(law.softness[face.cells]) @ self._fit.T
            columns = Columns(
                thickness=lines.profiles(face.at_nodes["thickness"]).mean(axis=1),
                log_softness=lines.profiles(np.take_along_axis(in_cells, face.cell_nodes, axis=1)),
                exponent=law.exponent,
                log_drag=bed[1][bed_tree.query(lines.places)[1]],
                thinning=thinning,
            )
            crossing.speed = crossing.pattern.copy()
            crossing.carry(flux)
            speed = abs(lines.profiles(crossing.speed).mean(axis=1)) + 1e-12
            cosines = self._cosines[face.name]
            shape, stress = columns.carrying(speed / cosines)
            crossing.speed = crossing.pattern * lines.at_nodes(shape)
            crossing.carry(flux)
            at_bed = np.sign(flux) * (stress * cosines)[lines.of_nodes]
            tractions.append((face, at_bed * (1 - lines.heights)))
        return tractions


def bed_drag(faces: Sequence[Face], drags: Sequence[Drag]) -> tuple[Array, Array]:
    """The middle of every facet of the bed, and ln of its drag at `SLIDING_SPEEDS`. Collective."""
    places, tables = [], []
    for face in faces:
        friction = _FROZEN if face.constraint and face.constraint.sticks else _FRICTIONLESS
        table = np.tile(friction * SLIDING_SPEEDS, (len(face.cells), 1))
        for drag in (drag for drag in drags if drag.face is face):
            sizes = (np.linalg.norm(drag.traction(v * drag.usual), axis=2) for v in SLIDING_SPEEDS)
            table += np.transpose([size.mean(axis=1) for size in sizes])
        places.append(face.coordinates[face.is_bottom, :, :-1].mean(axis=1))
        tables.append(np.log(table[face.is_bottom]))
    everywhere = faces[0].comm.allgather((np.vstack(places), np.vstack(tables)))
    return np.vstack([each[0] for each in everywhere]), np.vstack([each[1] for each in everywhere])
