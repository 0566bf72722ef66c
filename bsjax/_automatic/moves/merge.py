"""Merge: a line, with any that lie close to it, as one peak whose width is free."""

import numpy as np
from jaxtyping import Bool, Float, Int

from bsjax._automatic.log_posterior import Start
from bsjax._automatic.moves.move import CLEAR, CONTRAST, Move, Scope, Trial, marked, width_cost
from bsjax._automatic.newton import Optimum
from bsjax._automatic.peaks import (
    NARROW,
    PeakShapes,
    largest,
    width_parameters,
    with_priors,
    without_peaks,
)
from bsjax._automatic.places import expected_gain
from bsjax._linalg.arrays import Either
from bsjax._linalg.portable import cond

_FIRST_WIDTH = 0.3  # in cycles for each record: about the least that changes a forecast
_LEAST_PROMISE = 0.25  # a pure line passes this one time in five


def _promise(scope: Scope, best: Optimum, shapes: PeakShapes) -> Float[Either, "q"]:
    """What a width should gain for each line, from the R that is left on its flanks."""
    xp = scope.xp
    periodogram = scope.periodogram(best)
    ndim = shapes.frequencies.shape[1]
    offsets = np.array([[-0.5, 0.5], [-1.5, 1.5]])[..., None, None] * np.eye(ndim)
    places = shapes.frequencies + offsets[..., None, :] / best.start.model.reach
    levels = xp.cumsum(periodogram.at(places).mean(1), 0) / np.array([1, 2])[:, None, None]
    counts = np.array([2, 4])[:, None, None] * periodogram.freedom
    return expected_gain(levels, counts).max((0, 1))


def _merged(
    scope: Scope, start: Start, leader: Bool[Either, "q"], members: Bool[Either, "q"]
) -> Start:
    """The leader, with the members' power, centre and spread; and without the other members."""
    xp = scope.xp
    peaks = start.model.peaks
    shapes = PeakShapes.of(start)
    reach = start.model.reach
    power = xp.where(members, shapes.power, 0)
    shares = power / power.sum()
    centre = shares @ shapes.frequencies
    # A peak's variance in frequency is a third of its squared knot spacing.
    spread = xp.sqrt(3 * shares @ ((shapes.frequencies - centre) * reach) ** 2)
    cycles = xp.maximum(spread, _FIRST_WIDTH)
    moves = (leader & ~peaks.is_named & (members.sum() > 1))[:, None]
    start = with_priors(
        marked(start, members),
        is_line=peaks.is_line & ~leader,
        centres=xp.where(moves, centre, peaks.centres),
        leeway=xp.where(moves, xp.maximum(peaks.leeway, spread / reach), peaks.leeway),
        factors=peaks.factors / xp.sqrt(xp.where(leader, shares, 1))[:, None, None],
        log_evidence=xp.where(leader, (members * peaks.log_evidence).sum(), peaks.log_evidence),
    )
    parameters = start.parameters._replace(
        shifts=xp.where(moves, 0, start.parameters.shifts),
        widths=xp.where(leader[:, None], width_parameters(cycles), start.parameters.widths),
    )
    return without_peaks(start._replace(parameters=parameters), members & ~leader)


class Merge(Move):
    """It tries each line that has a neighbour, and then the others until one stays a line.

    Of the former the weakest go first, so that those around a strong line can become its pedestal.
    """

    def propose(
        self, scope: Scope, best: Optimum, attempt: Int[Either, ""]
    ) -> tuple[Trial, Bool[Either, "q"]]:
        xp = scope.xp
        start = best.start.recentred()
        peaks = start.model.peaks
        shapes = PeakShapes.of(start)
        is_open = peaks.is_used & peaks.is_line & ~peaks.is_tried
        cycles = abs(shapes.frequencies - shapes.frequencies[:, None]) * start.model.reach
        is_near = (cycles < NARROW).all(-1) & peaks.is_used & peaks.is_line & ~peaks.is_named
        is_near &= shapes.power < CONTRAST * shapes.power[:, None]
        is_near |= np.eye(len(is_open), dtype=bool)
        promise = cond(
            xp, is_open.any(), lambda: _promise(scope, best, shapes), lambda: 0 * shapes.power
        )
        has_neighbour = is_near.sum(1) > 1
        is_alone = peaks.is_line & ~has_neighbour
        is_promising = (promise > _LEAST_PROMISE) & ~(is_alone & peaks.is_tried).any()
        ranks = xp.where(has_neighbour, -shapes.power / shapes.power.sum(), -1 - 1 / promise)
        leader = largest(ranks, is_open & (has_neighbour | is_promising))
        members = (is_near & leader[:, None]).any(0)
        # A forecast fades if lines are taken for one peak, and loses little the other way round.
        margin = xp.where(members.sum() > 1, CLEAR, width_cost(start, leader))
        return Trial(_merged(scope, start, leader, members), leader.any(), margin=margin), leader
