"""Add: peaks at the best places of the likelihood's periodogram, for as long as they pay."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bsjax._automatic.cycles import cycle_at, strongest_cycle, with_sample_heights
from bsjax._automatic.log_posterior import Start
from bsjax._automatic.moves.move import Addable, Move, Scope, Trial, no_rows
from bsjax._automatic.newton import Optimum
from bsjax._automatic.odds import CLEAR, CONTRAST
from bsjax._automatic.peaks import PeakShapes, with_peaks
from bsjax._automatic.places import OwnPeriodogram, Places
from bsjax._automatic.residuals import SCALLOP, WIDTHS
from bsjax._linalg.arrays import Either
from bsjax._linalg.portable import choose, cond, kept_or_nan

_MOST_AT_ONCE = 12


class Add(Move):
    """Propose the best model unchanged, so that its trial adds the peaks that pay."""

    def propose(
        self, scope: Scope, best: Optimum, attempt: Int[Either, ""]
    ) -> tuple[Trial, Bool[Either, "q"]]:
        is_first = best.evidence == -np.inf
        # On the first, stiff background the widest places only show that it needs another pilot.
        widest = scope.xp.where(is_first, WIDTHS[-2], WIDTHS[-1])
        # In a field so do all wide places in which the background still has most of the power.
        is_field = len(best.start.model.reach) > 1
        least_ratio = scope.xp.where(is_first & is_field, 2.0, 0.0)
        addable = Addable(related=True, lines=True, widest=widest, least_wide_ratio=least_ratio)
        return Trial(best.start, attempt == 0, addable, is_new=is_first), no_rows(best)


class Addition(NamedTuple):
    """A model with more peaks."""

    start: Start
    frequency: Float[Either, "D"]  # of the most promising
    is_offered: Bool[Either, ""]
    is_named: Bool[Either, ""]
    lacked_room: Bool[Either, ""]


def _offered(
    scope: Scope, periodogram: OwnPeriodogram, start: Start, addable: Addable, refused: Either
) -> Places:
    """The most promising places of the kinds that may grow, none of them near a refused one.

    Many are the same place, reached by different relations.
    """
    xp = scope.xp
    shapes = PeakShapes.of(start)
    count = 2 * _MOST_AT_ONCE
    places = cond(
        xp, addable.lines, lambda: periodogram.lines(count), lambda: periodogram.nowhere(count)
    )
    wide = cond(
        xp,
        addable.widest > 1,
        lambda: periodogram.wide(len(WIDTHS)),
        lambda: periodogram.nowhere(len(WIDTHS)),
    )
    places = places.joined(wide)
    is_series = len(start.model.reach) == 1
    if is_series:
        places = places.joined(periodogram.slow().only(addable.lines))
    if is_series and len(shapes.frequencies):
        known = kept_or_nan(shapes.frequencies[:, 0], shapes.is_narrow)
        lines = kept_or_nan(shapes.frequencies[:, 0], shapes.is_narrow & start.model.peaks.is_line)
        places = places.joined(periodogram.related(known).only(addable.related))
        places = places.joined(periodogram.beside(lines).only(addable.lines))
    apart = abs(places.frequency - refused[:, None]) * start.model.reach
    places = places.only(~(apart <= places.cells + 1).all(-1).any(0)).best(8 * count)
    # Of lines that the band cannot tell apart, the one that costs least stands for all.
    is_same = (_cycles_between(scope, places) < 0.5) & (places.cells.prod(1) == 1)
    is_same &= (places.ratio > SCALLOP * places.ratio[:, None]) & (places.promise > -np.inf)
    return places.only(~(is_same & (places.cost < places.cost[:, None])).any(1)).best(8 * count)


def _cycles_between(scope: Scope, places: Places) -> Float[Either, "k k"]:
    differences = abs(places.frequency - places.frequency[:, None])
    return (differences * scope.fitter.likelihood.reach).max(-1)


def _together(scope: Scope, places: Places, is_crowded: Any) -> Bool[Either, "k"]:
    """The first place, and the clear places after it that no stronger place could explain.

    They are lines, and end where one must wait, or a weaker line might take its room. A crowded
    model cannot afford a refit for each, so it takes wide places too, and passes those that wait.
    """
    xp = scope.xp
    cycles = _cycles_between(scope, places)
    is_earlier = np.tri(len(cycles), k=-1, dtype=bool)
    leaks = xp.maximum(xp.minimum((np.pi * cycles) ** -2, 1), scope.band.sidelobe) * places.ratio
    is_alone = places.ratio > CONTRAST * xp.where(is_earlier, leaks, 0).max(1)
    is_clear = is_alone & (places.promise > CLEAR)
    widths = places.cells.max(1)
    is_apart = ~(is_earlier & (2 * cycles < widths + widths[:, None])).any(1)
    is_repeat = (is_earlier & (cycles < 1)).any(1)
    is_sure = is_clear & (widths == 1)
    is_unbroken = xp.cumsum(~is_sure & ~is_repeat) == 0
    is_first = np.arange(len(cycles)) == 0
    return is_first | xp.where(is_crowded, is_clear & is_apart, is_sure & is_unbroken)


def addition(
    scope: Scope, fitted: Optimum, addable: Addable, refused: Float[Either, "r D"]
) -> Addition:
    """With the next named line, or else with the most promising peaks."""
    xp = scope.xp
    start = fitted.start.recentred()
    peaks = start.model.peaks
    count = peaks.is_used.sum()
    periodogram = scope.periodogram(fitted)
    has_stations = scope.fitter.likelihood.data.stations > 0
    if has_stations:
        places = strongest_cycle(scope.fitter.likelihood, scope.band, start, refused)
    else:
        places = _offered(scope, periodogram, start, addable, refused)
    # The first line comes alone, so that its harmonics can be known for what they are.
    is_crowded = scope.is_crowded(start)
    is_used = _together(scope, places, is_crowded)
    is_used &= xp.arange(len(places.cost)) < 1 + count * _MOST_AT_ONCE
    order = xp.argsort(~is_used, stable=True)[:_MOST_AT_ONCE]
    promise = places.promise[0]
    is_promising = promise > xp.where(is_crowded, CLEAR, 0)
    is_promising &= places.cells[0].max() <= addable.widest
    is_promising &= (places.cells[0].max() <= 1) | (places.ratio[0] >= addable.least_wide_ratio)
    places, is_used = places.take(order), is_used[order]
    is_named = count < len(scope.named)
    if len(scope.named):
        frequency = xp.asarray(scope.named)[xp.minimum(count, len(scope.named) - 1)]
        named = (cycle_at if has_stations else periodogram.named)(frequency[None])
        named = named.take(np.zeros(len(order), int))
        places = choose(xp, is_named, named, places)
        is_used &= ~is_named | (np.arange(len(order)) == 0)
    new = periodogram.peaks(places, is_used)
    new = with_sample_heights(new, scope.fitter.likelihood.data) if has_stations else new
    return Addition(
        start=with_peaks(start, new, scope.room),
        frequency=places.frequency[0],
        is_offered=is_named | (is_promising & (count < scope.room)),
        is_named=is_named,
        lacked_room=(promise > CLEAR) & (count >= scope.room),
    )
