"""The search move that adds peaks, and the choice of the peaks that any trial adds.

Candidates come from the ratio R of the residuals' periodogram to the model, which is near one where
the model is right. A candidate's promise is the gain in log evidence that R predicts, less the
prior cost of its frequency. `trials.py` fits the candidates until two have been refused.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bsjax._automatic.cycles import cycle_at, strongest_cycle, with_sample_heights
from bsjax._automatic.log_posterior import Start
from bsjax._automatic.moves.move import Addable, Move, Scope, Trial, empty_peak_mask
from bsjax._automatic.newton import Optimum
from bsjax._automatic.odds import CLEAR, CONTRAST
from bsjax._automatic.peaks import PeakShapes, with_peaks
from bsjax._automatic.places import OwnPeriodogram, Places
from bsjax._automatic.residuals import SCALLOP, WIDTHS
from bsjax._linalg.arrays import Either
from bsjax._linalg.portable import choose, cond, kept_or_nan

# The most peaks that are added in one step. One refit then serves them all.
_MOST_AT_ONCE = 12
# A candidate is tried if its predicted gain is this fraction of the penalty for a peak. While the
# background holds the power of peaks not yet found, each gains more than predicted. With 1 here,
# the forecast of one short seasonal series had 2.4 times the error.
_LEAST_GAIN = 0.8
# A field gets a wide peak on its first background only where R reaches this ratio. Below it the
# background has most of the power, and will follow the rest once its smoothing weight is free.
_FIRST_FIELD_RATIO = 2.0


class Add(Move):
    """The search move that adds spectral peaks to the best model while they raise the evidence.

    It proposes that model unchanged and allows new peaks of every kind. `run_trial` then chooses
    and fits them, as it does for any proposed model.
    """

    def propose(
        self, scope: Scope, best: Optimum, attempt: Int[Either, ""]
    ) -> tuple[Trial, Bool[Either, "q"]]:
        is_first = best.evidence == -np.inf
        # The first background is stiff. A candidate of the greatest width then only shows that the
        # background needs another shape, and fitting it would waste steps.
        widest = scope.xp.where(is_first, WIDTHS[-2], WIDTHS[-1])
        is_field = len(best.start.model.reach) > 1
        least_ratio = scope.xp.where(is_first & is_field, _FIRST_FIELD_RATIO, 0.0)
        addable = Addable(related=True, lines=True, widest=widest, least_wide_ratio=least_ratio)
        return Trial(best.start, attempt == 0, addable, is_new=is_first), empty_peak_mask(best)


class Addition(NamedTuple):
    """A model with newly added peaks that is yet to be fitted.

    Besides that model (`start`), it holds the frequency of the most promising new peak. Flags say
    whether the model is worth fitting, whether the user asked for that peak, and whether a clear
    candidate was left out because the maximum number of peaks was reached.
    """

    start: Start
    frequency: Float[Either, "D"]  # of the most promising new peak
    is_offered: Bool[Either, ""]  # whether the model is worth fitting
    is_named: Bool[Either, ""]  # whether the new peak is at one of the user's `periods`
    lacked_capacity: Bool[Either, ""]  # whether a clear candidate was left out for lack of capacity


def _candidates(
    scope: Scope, periodogram: OwnPeriodogram, start: Start, addable: Addable, refused: Either
) -> Places:
    """List the peaks that might be added to the model `start`, by falling predicted gain.

    They come from its residual periodogram, and are of the kinds that `addable` allows. Those near
    `refused`, the frequencies of rejected peaks, get a gain of −∞. So does a line that nearly
    coincides with one of higher prior probability, such as a harmonic of an existing peak.
    Candidates with equal priors can still repeat a frequency.
    """
    xp = scope.xp
    shapes = PeakShapes.of(start)
    count = 2 * _MOST_AT_ONCE
    pool = cond(
        xp, addable.lines, lambda: periodogram.lines(count), lambda: periodogram.nowhere(count)
    )
    wide = cond(
        xp,
        addable.widest > 1,
        lambda: periodogram.wide(len(WIDTHS)),
        lambda: periodogram.nowhere(len(WIDTHS)),
    )
    pool = pool.joined(wide)
    is_series = len(start.model.reach) == 1
    if is_series:  # the strongest slow wave is tried even if the background has absorbed it
        pool = pool.joined(periodogram.slow().only(addable.lines))
    if is_series and len(shapes.frequencies):
        narrow = kept_or_nan(shapes.frequencies[:, 0], shapes.is_narrow)
        lines = kept_or_nan(shapes.frequencies[:, 0], shapes.is_narrow & start.model.peaks.is_line)
        pool = pool.joined(periodogram.related(narrow).only(addable.related))
        pool = pool.joined(periodogram.beside(lines).only(addable.lines))
    distances = abs(pool.frequency - refused[:, None]) * start.model.reach
    pool = pool.only(~(distances <= pool.cells + 1).all(-1).any(0)).best(8 * count)
    # Of candidate lines that the frequency grid cannot tell apart, keep the cheapest, such as a
    # harmonic. Forecasts of tides are worse without this.
    is_same = (_cycles_between(scope, pool) < 0.5) & (pool.cells.prod(1) == 1)
    is_same &= (pool.ratio > SCALLOP * pool.ratio[:, None]) & (pool.promise > -np.inf)
    return pool.only(~(is_same & (pool.cost < pool.cost[:, None])).any(1)).best(8 * count)


def _cycles_between(scope: Scope, candidates: Places) -> Float[Either, "k k"]:
    """Return the distance between each pair of candidate frequencies, in cycles per record.

    With several axes it is the largest distance along any one.
    """
    differences = abs(candidates.frequency - candidates.frequency[:, None])
    return (differences * scope.fitter.likelihood.reach).max(-1)


def _added_together(scope: Scope, candidates: Places, is_crowded: Any) -> Bool[Either, "k"]:
    """Mark which of `candidates`, peaks sorted by predicted gain, to add before a single refit.

    The first is always marked. So are the strong spectral lines after it that leakage from an
    earlier candidate cannot explain. Marking stops at the first candidate that is neither such a
    line nor a repeat, so that weaker lines cannot use up the limit on peaks ahead of it. If the
    model has too many peaks to refit often (`is_crowded`), marking does not stop, and takes every
    strong candidate, wide or not, that no earlier one overlaps or leaks into.
    """
    xp = scope.xp
    cycles = _cycles_between(scope, candidates)
    is_earlier = np.tri(len(cycles), k=-1, dtype=bool)
    leaks = (
        xp.maximum(xp.minimum((np.pi * cycles) ** -2, 1), scope.band.sidelobe) * candidates.ratio
    )
    is_alone = candidates.ratio > CONTRAST * xp.where(is_earlier, leaks, 0).max(1)
    is_clear = is_alone & (candidates.promise > CLEAR)
    widths = candidates.cells.max(1)
    is_apart = ~(is_earlier & (2 * cycles < widths + widths[:, None])).any(1)
    is_repeat = (is_earlier & (cycles < 1)).any(1)
    is_sure = is_clear & (widths == 1)
    is_unbroken = xp.cumsum(~is_sure & ~is_repeat) == 0
    is_first = np.arange(len(cycles)) == 0
    return is_first | xp.where(is_crowded, is_clear & is_apart, is_sure & is_unbroken)


def addition(
    scope: Scope, fitted: Optimum, addable: Addable, refused: Float[Either, "r D"]
) -> Addition:
    """Propose the fitted model with more spectral peaks, ready to be refitted.

    The new peak is at the next of the user's `periods`, if one is left. Otherwise the best
    candidates in the residual periodogram are added, of the kinds that `addable` allows and away
    from `refused`, the frequencies of rejected peaks. Station data instead get their strongest
    cycle in time. The result's `is_offered` says whether a refit is worthwhile.
    """
    xp = scope.xp
    start = fitted.start.recentred()
    peaks = start.model.peaks
    peak_count = peaks.is_used.sum()
    periodogram = scope.periodogram(fitted)
    has_stations = scope.fitter.likelihood.data.stations > 0
    if has_stations:
        candidates = strongest_cycle(scope.fitter.likelihood, scope.band, start, refused)
    else:
        candidates = _candidates(scope, periodogram, start, addable, refused)
    is_crowded = scope.is_crowded(start)
    is_used = _added_together(scope, candidates, is_crowded)
    # The first line is added alone, so that its harmonics then get the lower cost of harmonics.
    is_used &= xp.arange(len(candidates.cost)) < 1 + peak_count * _MOST_AT_ONCE
    order = xp.argsort(~is_used, stable=True)[:_MOST_AT_ONCE]
    promise = candidates.promise[0]
    is_promising = promise > xp.where(is_crowded, CLEAR, (_LEAST_GAIN - 1) * candidates.cost[0])
    is_promising &= candidates.cells[0].max() <= addable.widest
    is_promising &= (candidates.cells[0].max() <= 1) | (
        candidates.ratio[0] >= addable.least_wide_ratio
    )
    candidates, is_used = candidates.take(order), is_used[order]
    is_named = peak_count < len(scope.named)
    if len(scope.named):
        frequency = xp.asarray(scope.named)[xp.minimum(peak_count, len(scope.named) - 1)]
        named = (cycle_at if has_stations else periodogram.named)(frequency[None])
        named = named.take(np.zeros(len(order), int))
        candidates = choose(xp, is_named, named, candidates)
        is_used &= ~is_named | (np.arange(len(order)) == 0)
    added = periodogram.peaks(candidates, is_used)
    added = with_sample_heights(added, scope.fitter.likelihood.data) if has_stations else added
    return Addition(
        start=with_peaks(start, added, scope.capacity),
        frequency=candidates.frequency[0],
        is_offered=is_named | (is_promising & (peak_count < scope.capacity)),
        is_named=is_named,
        lacked_capacity=(promise > CLEAR) & (peak_count >= scope.capacity),
    )
