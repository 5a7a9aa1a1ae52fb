"""What a run finds about its site: the divide, the bed, and set-ups that sway the numbers."""

from typing import Any

import numpy as np

from caffe_fem.flow.coupling import Coupling
from caffe_fem.geometry.gathering import gathered
from caffe_fem.messages import note
from caffe_fem.parameters.fields import Array
from caffe_fem.parameters.ice import Heat
from caffe_fem.physics.flow_law import MELTING_POINT, YEAR
from caffe_fem.results.core import describe
from caffe_fem.transport.heat import ICE_CONDUCTIVITY

_CANDIDATES = 30  # the slowest nodes of the surface, among which the divide is sought
_MISSED_DISTANCE, _MISSED_HEIGHT = 0.5, 0.002  # of the thickness, and of the surface's relief
_NOTABLE_WARMING = 1.0  # K
_NOTABLE_FLUX = 5e-4  # W/m^2
_NOTABLE_MELT = 1e-3  # of the snowfall


def site_details(flow: Coupling) -> dict[str, Any]:
    """For `summary.json`; also gives the notes. Collective."""
    return _divide(flow) | (_bed(flow, flow.problem.heat) if flow.problem.heat else {})


def _divide(flow: Coupling) -> dict[str, Any]:
    domain, terms = flow.domain, flow.stokes.terms
    velocity = flow.points.values(flow.stokes.velocity, domain.cell.nodes)[..., :-1]
    nodes, velocity = (gathered(domain, values, domain.top) for values in (domain.nodes, velocity))
    is_moving = abs(velocity).max() > 1e-9
    if (place := _spreading_centre(nodes, velocity) if is_moving else None) is None:
        return {}
    if (relief := terms.held_relief) and not relief.is_level:
        places = np.vstack([place, np.unique(nodes[..., :-1].reshape(-1, len(place)), axis=0)])
        heights = relief.at(places)[0]
        summit, drop = places[heights.argmax()], heights.max() - heights[0]
        distance = float(np.linalg.norm(summit - place))
        if (
            distance > _MISSED_DISTANCE * domain.mean_thickness
            and drop > _MISSED_HEIGHT * relief.span
        ):
            note(
                f"The ice divides at {describe(place.round())}, {distance:.0f} m from the summit "
                f"of the smoothed surface at {describe(summit.round())}. Check the walls and the "
                "fluxes; outflows without a flux put the divide under the summit."
            )
    return {"divide": dict(zip("xy", place.tolist(), strict=False))}


def _spreading_centre(nodes: Array, velocity: Array) -> Array | None:
    """The highest place from which the surface spreads, from a plane fitted on each facet."""
    found = []
    for facet in np.argsort(np.linalg.norm(velocity, axis=2).min(axis=1))[:_CANDIDATES]:
        slowest = np.linalg.norm(velocity[facet], axis=1).argmin()
        offsets = nodes[facet, :, :-1] - nodes[facet, slowest, :-1]
        gradient = np.linalg.lstsq(offsets, velocity[facet] - velocity[facet, slowest], rcond=None)[
            0
        ]
        shift = np.linalg.lstsq(gradient.T, -velocity[facet, slowest], rcond=1e-6)[0]
        size, fastest = np.linalg.norm(gradient), abs(velocity[facet]).max()
        is_still = abs(velocity[facet, slowest] + shift @ gradient).max() <= 1e-3 * fastest
        # A fit may reach a little beyond its facet, but not to where the ice only would stop.
        slack = 0.02 * np.ptp(offsets, axis=0)
        is_inside = ((shift >= offsets.min(0) - slack) & (shift <= offsets.max(0) + slack)).all()
        if np.trace(gradient) > 0.5 * size and is_still and is_inside:
            found.append(nodes[facet, slowest] + np.append(shift, 0))
    return max(found, key=lambda point: tuple(point[::-1].round(3)))[:-1] if found else None


def _bed(flow: Coupling, heat: Heat) -> dict[str, Any]:
    assert flow.heat and flow.melt
    domain, comm, areas = flow.domain, flow.domain.comm, flow.melt.bed_areas()
    area = comm.allreduce(areas.sum())

    def mean(values: Array) -> float:
        return float(
            comm.allreduce((areas * domain.facet_values(values, domain.bottom)).sum()) / area
        )

    temperature, melt = flow.heat.at(domain.cell.nodes), flow.melt.at_nodes()
    at_bed, melt_rate = mean(temperature), mean(melt)
    sliding = comm.allreduce(flow.stokes.sliding_heat().sum()) / area * 1e6 / YEAR
    if heat.frictional_heating is None and sliding > _NOTABLE_FLUX:
        note(
            f"Sliding warms the bed by {sliding:.2g} W/m^2 on average. If heat.geothermal_flux "
            "holds that already, set heat.frictional_heating = false; true ends this note."
        )

    # The same heat flows in either case, so the warming down a column scales with 1 / k.
    on_top = domain.facet_values(temperature, domain.top)
    at_top = comm.allreduce(on_top.sum()) / comm.allreduce(on_top.size)
    typical = ICE_CONDUCTIVITY[0] * np.exp(
        -ICE_CONDUCTIVITY[1] * (MELTING_POINT + (at_top + at_bed) / 2)
    )
    gain = typical / float(Heat.conductivity) - 1
    if (
        heat.conductivity == Heat.conductivity
        and abs(at_bed - at_top) * gain / (1 + gain) > _NOTABLE_WARMING
    ):
        note(
            f"Ice this cold conducts {gain:.0%} better than the default, "
            "which can move its temperature by degrees. Set heat.conductivity and "
            'heat.heat_capacity to "ice".'
        )

    renewal = domain.mean_thickness / flow.age.scale
    is_ignored = flow.stokes.terms.bed_outflow() / area < melt_rate / 2 and not heat.basal_melt
    if is_ignored and melt_rate > max(_NOTABLE_MELT * renewal, 1e-5):
        note(
            f"The bed melts {1e3 * melt_rate:.2g} mm of ice a year on average, but no ice leaves "
            "through it, so the deep ice is too old. Set heat.basal_melt = true."
        )
    return {"bed": {"mean_temperature": at_bed, "mean_melt_rate": melt_rate}}
