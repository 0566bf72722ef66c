"""Merge: a line, with any that lie close to it, as one peak whose width is free."""

import numpy as np
from jaxtyping import Bool, Float, Int

from bsjax._automatic.log_posterior import Start
from bsjax._automatic.moves.move import Move, Scope, Trial, marked, width_costs
from bsjax._automatic.newton import Optimum
from bsjax._automatic.odds import CLEAR, CONTRAST
from bsjax._automatic.peaks import (
    NARROW,
    PeakShapes,
    largest,
    width_parameters,
    with_priors,
    without_peaks,
)
from bsjax._linalg.arrays import Either, namespace
from bsjax._linalg.portable import cond

# In cycles per record: about the least width that changes a forecast, and the prior's median. A
# peak of the second width also has an optimum as a line at its highest ordinate, so a line starts
# from that width if its outer flanks have more power than expected, and more than its inner ones.
_FIRST_WIDTH, _WIDER = 0.3, 1.0


def _flanks(scope: Scope, best: Optimum) -> Float[Either, "2 D q"]:
    """R beside each peak on each axis: in the first cycle per record, and in the second."""
    shapes = PeakShapes.of(best.start)
    ndim = shapes.frequencies.shape[1]
    offsets = np.array([[-0.5, 0.5], [-1.5, 1.5]])[..., None, None] * np.eye(ndim)
    places = shapes.frequencies + offsets[..., None, :] / best.start.model.reach
    return scope.periodogram(best).at(places).mean(1)


def _widened(start: Start, rows: Bool[Either, "q"], cycles: Float[Either, "#q D"]) -> Start:
    """Turn the lines in `rows` into peaks whose knots lie `cycles` per record apart."""
    widths = namespace(start, rows).where(
        rows[:, None], width_parameters(cycles), start.parameters.widths
    )
    start = with_priors(marked(start, rows), is_line=start.model.peaks.is_line & ~rows)
    return start._replace(parameters=start.parameters._replace(widths=widths))


def _merged(start: Start, leader: Bool[Either, "q"], members: Bool[Either, "q"]) -> Start:
    """The leader, with the members' power, centre and spread; and without the other members."""
    xp = namespace(start, leader)
    peaks = start.model.peaks
    shapes = PeakShapes.of(start)
    reach = start.model.reach
    power = xp.where(members, shapes.power, 0)
    shares = power / power.sum()
    centre = shares @ shapes.frequencies
    # A peak's variance in frequency is a third of its squared knot spacing.
    spread = xp.sqrt(3 * shares @ ((shapes.frequencies - centre) * reach) ** 2)
    moves = (leader & ~peaks.is_named)[:, None]
    start = with_priors(
        start,
        centres=xp.where(moves, centre, peaks.centres),
        leeway=xp.where(moves, xp.maximum(peaks.leeway, spread / reach), peaks.leeway),
        factors=peaks.factors / xp.sqrt(xp.where(leader, shares, 1))[:, None, None],
        costs=xp.where(leader, peaks.costs @ shares, peaks.costs),
        log_evidence=xp.where(leader, (members * peaks.log_evidence).sum(), peaks.log_evidence),
    )
    shifts = xp.where(moves, 0, start.parameters.shifts)
    start = start._replace(parameters=start.parameters._replace(shifts=shifts))
    return without_peaks(
        _widened(start, leader, xp.maximum(spread, _FIRST_WIDTH)), members & ~leader
    )


class Merge(Move):
    """Try each line and its neighbours as one peak, then widen lines with power on their flanks.

    The weakest go first, so that those around a strong line can become its pedestal. A crowded
    model gets only the second kind of trial.
    """

    def propose(
        self, scope: Scope, best: Optimum, attempt: Int[Either, ""]
    ) -> tuple[Trial, Bool[Either, "q"]]:
        xp = scope.xp
        start = best.start.recentred()
        peaks = start.model.peaks
        shapes = PeakShapes.of(start)
        is_line = peaks.is_used & peaks.is_line
        is_open = is_line & ~peaks.is_tried
        cycles = abs(shapes.frequencies - shapes.frequencies[:, None]) * start.model.reach
        is_near = (cycles < NARROW).all(-1) & (shapes.power < CONTRAST * shapes.power[:, None])
        is_near &= is_line & ~peaks.is_named & ~np.eye(len(is_line), dtype=bool)
        leader = largest(-shapes.power, is_open & is_near.any(1) & ~scope.is_crowded(start))

        def together() -> tuple[Trial, Either]:
            members = leader | (is_near & leader[:, None]).any(0)
            # A forecast fades if lines are taken for one peak, and loses little the other way.
            margin = 2 * CLEAR * (members.sum() - 1)
            return Trial(_merged(start, leader, members), True, margin=margin).as_arrays(xp), leader

        def apart() -> tuple[Trial, Either]:
            none = xp.zeros((2, *shapes.frequencies.T.shape), shapes.frequencies.dtype)
            inner, outer = cond(xp, is_open.any(), lambda: _flanks(scope, best), lambda: none)
            rows = is_open & ((inner > 1) | (inner + outer > 2)).any(0)
            cycles = xp.where(outer > xp.maximum(inner, 1), _WIDER, _FIRST_WIDTH)
            widened = _widened(start, rows, cycles.T)
            margin = (rows * width_costs(start)).sum()
            return Trial(marked(widened, is_open), rows.any(), margin=margin).as_arrays(xp), is_open

        return cond(xp, leader.any(), together, apart)
