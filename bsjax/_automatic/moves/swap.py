"""Swap: a line and its harmonics at a rival frequency, which a series' times confuse with its own.

The rivals are the highest places of R when the line's power is spread as white noise, and all else
stays as it is. Those that lose give the odds against the frequency that wins.
"""

import dataclasses
from typing import Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from bsjax._automatic.log_posterior import Start
from bsjax._automatic.moves.move import Addable, Move, Scope, Trial, Verdict, marked
from bsjax._automatic.newton import Optimum
from bsjax._automatic.odds import CLEAR, TIE
from bsjax._automatic.peaks import (
    NewPeaks,
    PeakShapes,
    families,
    largest,
    no_peaks,
    with_peaks,
    with_priors,
    without_peaks,
)
from bsjax._automatic.residuals import ALIASED, SCALLOP
from bsjax._linalg.arrays import Either, namespace
from bsjax._linalg.portable import choose, cond

_RIVALS = 6


def _family(start: Start, frequency: Float[Either, ""]) -> Bool[Either, "q"]:
    return families(start, frequency[None, None])[0] & ~start.model.peaks.is_named


def _next_line(start: Start) -> tuple[Bool[Either, "q"], Float[Either, ""]]:
    """The strongest that has had no contest in this turn, nor won one by far; and its frequency."""
    peaks = start.model.peaks
    shapes = PeakShapes.of(start)
    is_settled = (peaks.rival_odds > 0) & (peaks.rival_odds < np.exp(-2 * CLEAR))
    rows = largest(shapes.power, shapes.is_narrow & ~(peaks.is_named | peaks.is_tried | is_settled))
    return rows, namespace(rows).where(rows, shapes.frequencies[:, 0], 0).sum()


class Swap(Move):
    """Try a line at its aliases. The first trial only evaluates the model without that line."""

    frequency: Float[Either, ""]  # of the line that leads
    rivals: NewPeaks  # those that are yet to be tried come first
    runner_up: Float[Either, ""]
    deficit: Float[Either, ""]  # the runner-up's, in log-evidence
    odds: Float[Either, ""]  # of all that lost, against the leader
    log_evidence: Float[Either, ""]  # of the leader, against no line at all

    @classmethod
    def suits(cls, scope: Scope) -> bool:
        return scope.fitter.likelihood.data.ndim == 1

    @classmethod
    def unused(cls, scope: Scope, like: Optimum) -> Self:
        peaks = scope.first.model.peaks
        ndim = peaks.centres.shape[1]
        blank = no_peaks(_RIVALS, ndim, scope.first.model.background.factors[0])
        zero = np.zeros(())
        fields = zero, NewPeaks(blank, np.zeros((_RIVALS, ndim))), zero, zero, zero, zero
        return cls(*jax.tree.map(scope.xp.asarray, fields))

    def may_improve(self, scope: Scope, best: Optimum) -> bool:
        return True  # a rival may have won only by the lines that were added to it

    @property
    def _is_under_way(self) -> Bool[Either, ""]:
        return self.rivals.priors.is_used[0]

    def propose(
        self, scope: Scope, best: Optimum, attempt: Int[Either, ""]
    ) -> tuple[Trial, Bool[Either, "q"]]:
        xp = scope.xp
        start = best.start.recentred()
        line, frequency = _next_line(start)
        channels = scope.fitter.likelihood.data.channels
        is_under_way = self._is_under_way
        rows = _family(start, xp.where(is_under_way, self.frequency, frequency))
        shapes = PeakShapes.of(start)
        # Weaker lines were chosen to mend this one's errors, so a rival gets to choose its own.
        is_weaker = shapes.power <= xp.where(rows, shapes.power, 0).max(initial=0)
        is_dropped = rows | (is_weaker & shapes.is_narrow & ~start.model.peaks.is_named)
        rival = jax.tree.map(lambda column: column[:1], self.rivals)
        # On a grid aliases can be exact, and then the lowest must win whatever the rounding.
        is_lower = abs(rival.priors.centres[0, 0]) < abs(self.frequency)
        margin = xp.where(is_lower, -TIE, TIE) * (scope.band.steps is None)
        # A crowded model has a contest only for its strongest line.
        may_open = line.any() & ((attempt == 0) | ~scope.is_crowded(start))
        trial = Trial(
            start=with_peaks(without_peaks(start, is_dropped), rival, scope.room),
            is_offered=is_under_way | (may_open & (scope.band.sidelobe > ALIASED)),
            addable=Addable(related=is_under_way, lines=is_under_way),
            margin=margin,
            least=xp.where(is_under_way, -np.inf, np.inf),
            noise=xp.where(is_dropped & ~is_under_way, shapes.power, 0).sum() / channels,
        )
        return trial, rows & is_under_way

    def _opened(self, scope: Scope, verdict: Verdict) -> Self:
        xp = scope.xp
        line, frequency = _next_line(verdict.winner)
        periodogram = scope.periodogram(verdict.fitted)
        places = periodogram.lines(_RIVALS + 1)
        is_other = abs(places.frequency[:, 0] - frequency) * verdict.winner.model.reach > 0.5
        is_high = places.ratio > SCALLOP * periodogram.at(frequency[None]) - CLEAR
        places = places.only(is_other & is_high).best(_RIVALS)
        return type(self)(
            frequency=frequency,
            rivals=periodogram.peaks(places, xp.isfinite(places.promise)),
            runner_up=np.nan * frequency,
            deficit=np.inf + frequency,
            odds=0 * frequency,
            log_evidence=xp.where(line, verdict.winner.model.peaks.log_evidence, 0).sum(),
        )

    def _after_rival(self, scope: Scope, verdict: Verdict) -> Self:
        xp = scope.xp
        peaks = self.rivals.priors
        found = PeakShapes.of(verdict.fitted.start).frequencies[:, 0]
        distances = xp.where(verdict.fitted.start.model.peaks.is_used, found, np.inf)
        rival = found[abs(distances - peaks.centres[0, 0]).argmin()]
        is_left = peaks.is_used & (np.arange(len(peaks.is_used)) > 0)
        rest = self.rivals._replace(priors=peaks._replace(is_used=is_left))
        rest = jax.tree.map(lambda column: xp.roll(column, -1, 0), rest)
        won = type(self)(
            frequency=rival,
            rivals=rest,
            runner_up=self.frequency,
            deficit=verdict.gain,
            odds=(self.odds + 1) * xp.exp(-verdict.gain),
            log_evidence=self.log_evidence + verdict.gain,
        )
        lost = dataclasses.replace(
            self,
            rivals=rest,
            runner_up=xp.where(-verdict.gain < self.deficit, rival, self.runner_up),
            deficit=xp.minimum(-verdict.gain, self.deficit),
            odds=self.odds + xp.exp(verdict.gain),
        )
        return choose(xp, verdict.is_kept, won, lost)

    def noted(self, scope: Scope, verdict: Verdict) -> tuple[Self, Start]:
        xp = scope.xp
        contest = cond(
            xp,
            self._is_under_way,
            lambda: self._after_rival(scope, verdict),
            lambda: self._opened(scope, verdict),
        )
        winner = verdict.winner
        peaks = winner.model.peaks
        rows = _family(winner, contest.frequency)
        harmonics = PeakShapes.of(winner).frequencies / contest.frequency
        is_leader = rows & (abs(harmonics[:, 0] - 1) < 1e-6)
        return contest, with_priors(
            marked(winner, rows),
            rival=xp.where(rows[:, None], harmonics * contest.runner_up, peaks.rival),
            rival_odds=xp.where(rows, contest.odds, peaks.rival_odds),
            log_evidence=xp.where(is_leader, contest.log_evidence, peaks.log_evidence),
        )
