"""The search move that turns a line, or a cluster of lines, into one peak with a free width."""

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

# The widths that a widened line starts from, in cycles per record. The first is about the least
# that changes a forecast, and the second is the prior's median. A peak that wide has a second
# optimum as a line, which a narrow start never leaves. So a line starts from the wider one if its
# outer flanks have more power than the model expects, and more than its inner flanks.
_FIRST_WIDTH, _WIDER = 0.3, 1.0
# The log evidence that a merger must gain for each line that it removes. A forecast fades if lines
# are mistaken for one peak, and loses little by the opposite mistake.
_MERGER_MARGIN = 2 * CLEAR


def _flank_ratios(scope: Scope, best: Optimum) -> Float[Either, "2 D q"]:
    """Return the ratio of the data's periodogram to the model `best` beside each peak, per axis.

    Row 0 is at 0.5 cycles per record from the peak's centre, and row 1 at 1.5. Each is the mean of
    both sides.
    """
    shapes = PeakShapes.of(best.start)
    ndim = shapes.frequencies.shape[1]
    offsets = np.array([[-0.5, 0.5], [-1.5, 1.5]])[..., None, None] * np.eye(ndim)
    frequencies = shapes.frequencies + offsets[..., None, :] / best.start.model.reach
    return scope.periodogram(best).at(frequencies).mean(1)


def _widened(start: Start, line_mask: Bool[Either, "q"], cycles: Float[Either, "#q D"]) -> Start:
    """Turn the masked spectral lines into peaks whose width is fitted.

    `cycles` holds their starting widths, in cycles per record.
    """
    widths = namespace(start, line_mask).where(
        line_mask[:, None], width_parameters(cycles), start.parameters.widths
    )
    start = with_priors(marked(start, line_mask), is_line=start.model.peaks.is_line & ~line_mask)
    return start._replace(parameters=start.parameters._replace(widths=widths))


def _merged(start: Start, leader: Bool[Either, "q"], members: Bool[Either, "q"]) -> Start:
    """Replace the spectral lines in the mask `members` by one peak with their total variance.

    Its centre and width match the power-weighted mean and spread of their frequencies, with a least
    width of 0.3 cycles per record. `leader` masks the member whose row the merged peak takes. If
    that member is at one of the user's `periods`, the merged peak keeps its frequency.
    """
    xp = namespace(start, leader)
    peaks = start.model.peaks
    shapes = PeakShapes.of(start)
    reach = start.model.reach
    power = xp.where(members, shapes.power, 0)
    shares = power / power.sum()
    centre = shares @ shapes.frequencies
    # A peak's variance in frequency is a third of its squared knot spacing.
    spread = xp.sqrt(3 * shares @ ((shapes.frequencies - centre) * reach) ** 2)
    is_moved = (leader & ~peaks.is_named)[:, None]
    start = with_priors(
        start,
        centres=xp.where(is_moved, centre, peaks.centres),
        leeway=xp.where(is_moved, xp.maximum(peaks.leeway, spread / reach), peaks.leeway),
        factors=peaks.factors / xp.sqrt(xp.where(leader, shares, 1))[:, None, None],
        costs=xp.where(leader, peaks.costs @ shares, peaks.costs),
        log_evidence=xp.where(leader, (members * peaks.log_evidence).sum(), peaks.log_evidence),
    )
    shifts = xp.where(is_moved, 0, start.parameters.shifts)
    start = start._replace(parameters=start.parameters._replace(shifts=shifts))
    return without_peaks(
        _widened(start, leader, xp.maximum(spread, _FIRST_WIDTH)), members & ~leader
    )


class Merge(Move):
    """The search move that merges close spectral lines into one peak, or widens a single line.

    A line is widened if the residuals have power on its flanks. The weakest lines are merged first,
    so that those around a strong line can become one broad peak beneath it. A model with too many
    peaks to try one by one gets only the widening.
    """

    def propose(
        self, scope: Scope, best: Optimum, attempt: Int[Either, ""]
    ) -> tuple[Trial, Bool[Either, "q"]]:
        xp = scope.xp
        start = best.start.recentred()
        peaks = start.model.peaks
        shapes = PeakShapes.of(start)
        is_line = peaks.is_used & peaks.is_line
        is_untried = is_line & ~peaks.is_tried
        cycles = abs(shapes.frequencies - shapes.frequencies[:, None]) * start.model.reach
        is_near = (cycles < NARROW).all(-1) & (shapes.power < CONTRAST * shapes.power[:, None])
        is_near &= is_line & ~peaks.is_named & ~np.eye(len(is_line), dtype=bool)
        leader = largest(-shapes.power, is_untried & is_near.any(1) & ~scope.is_crowded(start))

        def merger() -> tuple[Trial, Either]:
            members = leader | (is_near & leader[:, None]).any(0)
            margin = _MERGER_MARGIN * (members.sum() - 1)
            return Trial(_merged(start, leader, members), True, margin=margin).as_arrays(xp), leader

        def widening() -> tuple[Trial, Either]:
            zeros = xp.zeros((2, *shapes.frequencies.T.shape), shapes.frequencies.dtype)
            inner, outer = cond(
                xp, is_untried.any(), lambda: _flank_ratios(scope, best), lambda: zeros
            )
            is_too_narrow = is_untried & ((inner > 1) | (inner + outer > 2)).any(0)
            cycles = xp.where(outer > xp.maximum(inner, 1), _WIDER, _FIRST_WIDTH)
            widened = _widened(start, is_too_narrow, cycles.T)
            margin = (is_too_narrow * width_costs(start)).sum()
            return Trial(marked(widened, is_untried), is_too_narrow.any(), margin=margin).as_arrays(
                xp
            ), is_untried

        return cond(xp, leader.any(), merger, widening)
