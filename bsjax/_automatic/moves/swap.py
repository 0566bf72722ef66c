"""The search move that tries a spectral line at its aliases.

Gaps or uneven times let one frequency pass for another. Each line gets a contest. The first trial
spreads the line's power as white noise and fits nothing, and the highest peaks of that model's
residual periodogram become the rivals. Each rival is then fitted in the line's place. Those that
lose give the odds against the winner, which `fit.peaks` reports as `probability` and `rival`.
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

_RIVALS = 6  # the most for each line: enough for daily and yearly aliases on both sides


def _family(start: Start, frequency: Float[Either, ""]) -> Bool[Either, "q"]:
    """Mask the narrow peaks at `frequency` and at its harmonics and subharmonics.

    Peaks at the user's `periods` are left out.
    """
    return families(start, frequency[None, None])[0] & ~start.model.peaks.is_named


def _next_line(start: Start) -> tuple[Bool[Either, "q"], Float[Either, ""]]:
    """Pick the strongest narrow peak whose aliases are untested. Return its mask and frequency.

    A peak that has already beaten its aliases by a wide margin is skipped, which saves many steps
    at sparse times. So is a peak at one of the user's `periods`.
    """
    peaks = start.model.peaks
    shapes = PeakShapes.of(start)
    is_settled = (peaks.rival_odds > 0) & (peaks.rival_odds < np.exp(-2 * CLEAR))
    chosen = largest(
        shapes.power, shapes.is_narrow & ~(peaks.is_named | peaks.is_tried | is_settled)
    )
    return chosen, namespace(chosen).where(chosen, shapes.frequencies[:, 0], 0).sum()


class Swap(Move):
    """The search move that refits each spectral line of a series at its alias frequencies.

    It runs only if gaps or uneven times cause strong aliasing. The frequency with the most evidence
    is kept, or on a grid the lower one in a near tie. The fields track that comparison for one
    line.
    """

    frequency: Float[Either, ""]  # of the leader, which is the best line of the contest so far
    rivals: NewPeaks  # the aliases; those that are yet to be tried come first
    runner_up: Float[Either, ""]  # the frequency of the best loser
    deficit: Float[Either, ""]  # the log evidence by which the runner-up trails the leader
    odds: Float[Either, ""]  # of all losers together, against the leader
    log_evidence: Float[Either, ""]  # of the leader, against no line at all

    @classmethod
    def suits(cls, scope: Scope) -> bool:
        return scope.fitter.likelihood.data.ndim == 1

    @classmethod
    def unused(cls, scope: Scope, template: Optimum) -> Self:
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
        """Whether the spectral line under test still has alias frequencies to be tried."""
        return self.rivals.priors.is_used[0]

    def propose(
        self, scope: Scope, best: Optimum, attempt: Int[Either, ""]
    ) -> tuple[Trial, Bool[Either, "q"]]:
        xp = scope.xp
        start = best.start.recentred()
        line, frequency = _next_line(start)
        channels = scope.fitter.likelihood.data.channels
        is_under_way = self._is_under_way
        in_family = _family(start, xp.where(is_under_way, self.frequency, frequency))
        shapes = PeakShapes.of(start)
        # Weaker lines were chosen to mend this line's errors, so they go too, and the rival
        # frequency may add others.
        is_weaker = shapes.power <= xp.where(in_family, shapes.power, 0).max(initial=0)
        is_dropped = in_family | (is_weaker & shapes.is_narrow & ~start.model.peaks.is_named)
        rival = jax.tree.map(lambda column: column[:1], self.rivals)
        # On a grid aliases can be exact, and then the lowest frequency must win whatever the
        # rounding. So a lower rival may lose by a tie, and a higher one must win by a tie.
        is_lower = abs(rival.priors.centres[0, 0]) < abs(self.frequency)
        margin = xp.where(is_lower, -TIE, TIE) * (scope.band.steps is None)
        # A crowded model has a contest only for its strongest line.
        may_open = line.any() & ((attempt == 0) | ~scope.is_crowded(start))
        trial = Trial(
            start=with_peaks(without_peaks(start, is_dropped), rival, scope.capacity),
            is_offered=is_under_way | (may_open & (scope.band.sidelobe > ALIASED)),
            addable=Addable(related=is_under_way, lines=is_under_way),
            margin=margin,
            least=xp.where(is_under_way, -np.inf, np.inf),
            noise=xp.where(is_dropped & ~is_under_way, shapes.power, 0).sum() / channels,
        )
        return trial, in_family & is_under_way

    def _new_contest(self, scope: Scope, verdict: Verdict) -> Self:
        """Begin comparing the next spectral line with its aliases, by listing those to try.

        They are the highest maxima of the residual periodogram of `verdict.fitted`, a model in
        which white noise replaces that line, its harmonics and all weaker lines.
        """
        xp = scope.xp
        line, frequency = _next_line(verdict.winner)
        periodogram = scope.periodogram(verdict.fitted)
        candidates = periodogram.lines(_RIVALS + 1)
        is_other = abs(candidates.frequency[:, 0] - frequency) * verdict.winner.model.reach > 0.5
        is_high = candidates.ratio > SCALLOP * periodogram.at(frequency[None]) - CLEAR
        candidates = candidates.only(is_other & is_high).best(_RIVALS)
        return type(self)(
            frequency=frequency,
            rivals=periodogram.peaks(candidates, xp.isfinite(candidates.promise)),
            runner_up=np.nan * frequency,
            deficit=np.inf + frequency,
            odds=0 * frequency,
            log_evidence=xp.where(line, verdict.winner.model.peaks.log_evidence, 0).sum(),
        )

    def _after_rival(self, scope: Scope, verdict: Verdict) -> Self:
        """Update the best frequency of a spectral line, and its odds, after fitting one alias.

        `verdict` says whether that alias beat the best frequency so far, and by how much evidence.
        """
        xp = scope.xp
        peaks = self.rivals.priors
        frequencies = PeakShapes.of(verdict.fitted.start).frequencies[:, 0]
        used_frequencies = xp.where(verdict.fitted.start.model.peaks.is_used, frequencies, np.inf)
        rival = frequencies[abs(used_frequencies - peaks.centres[0, 0]).argmin()]
        is_left = peaks.is_used & (np.arange(len(peaks.is_used)) > 0)
        remaining = self.rivals._replace(priors=peaks._replace(is_used=is_left))
        remaining = jax.tree.map(lambda column: xp.roll(column, -1, 0), remaining)
        won = type(self)(
            frequency=rival,
            rivals=remaining,
            runner_up=self.frequency,
            deficit=verdict.gain,
            odds=(self.odds + 1) * xp.exp(-verdict.gain),
            log_evidence=self.log_evidence + verdict.gain,
        )
        lost = dataclasses.replace(
            self,
            rivals=remaining,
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
            lambda: self._new_contest(scope, verdict),
        )
        winner = verdict.winner
        peaks = winner.model.peaks
        in_family = _family(winner, contest.frequency)
        harmonics = PeakShapes.of(winner).frequencies / contest.frequency
        is_leader = in_family & (abs(harmonics[:, 0] - 1) < 1e-6)
        return contest, with_priors(
            marked(winner, in_family),
            rival=xp.where(in_family[:, None], harmonics * contest.runner_up, peaks.rival),
            rival_odds=xp.where(in_family, contest.odds, peaks.rival_odds),
            log_evidence=xp.where(is_leader, contest.log_evidence, peaks.log_evidence),
        )
