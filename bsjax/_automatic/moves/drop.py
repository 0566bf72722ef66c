"""The search move that removes a peak.

Later peaks, or another background (the spectrum's smooth part), may have made an earlier peak
needless.
"""

from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int

from bsjax._automatic.log_posterior import Start
from bsjax._automatic.moves.move import Move, Scope, Trial, Verdict
from bsjax._automatic.newton import Optimum
from bsjax._automatic.odds import CLEAR, TIE
from bsjax._automatic.peaks import largest, with_priors, without_peaks
from bsjax._automatic.places import expected_gain
from bsjax._linalg.arrays import Either, diagonal, namespace


def _line_evidence(best: Optimum) -> Float[Either, "q"]:
    """Estimate the log evidence for each peak of the fit `best` as a spectral line, with no refit.

    A line that stands R times above the spectrum's smooth part has the Fisher information (2π)² R /
    6 in its frequency, measured in cycles per record. Solving for R gives the line's expected gain
    in log-likelihood. The look-elsewhere penalty for the search over frequencies is then
    subtracted.
    """
    parameters = best.start.parameters
    model = best.start.model
    information = namespace(best).pad(diagonal(best.information.main), (0, parameters.links.size))
    frequency_information = (
        parameters.like(information).shifts / (model.peaks.leeway * model.reach) ** 2
    )
    return (
        expected_gain(frequency_information.mean(1) * 6 / (2 * np.pi) ** 2, 1) - model.peaks.costs
    )


class Drop(Move):
    """The search move that tries removing each weak or overlapping peak, the weakest first.

    A weak peak has a log evidence under 1. Peaks at the user's `periods` stay. If there are too
    many peaks to refit one by one, all the weak ones are removed at once. When the removal of a
    single peak is rejected, the loss in log evidence is recorded as that peak's log evidence.
    """

    def propose(
        self, scope: Scope, best: Optimum, attempt: Int[Either, ""]
    ) -> tuple[Trial, Bool[Either, "q"]]:
        xp = scope.xp
        start = best.start
        peaks = start.model.peaks
        evidence = xp.minimum(peaks.log_evidence, _line_evidence(best))
        is_touching = start.model.at(start.parameters).touches().any(1)
        is_eligible = peaks.is_used & ~peaks.is_named & ~peaks.is_tried
        weakest = largest(-evidence, is_eligible & (is_touching | (evidence < TIE)))
        is_weak = is_eligible & (xp.where(peaks.is_line, evidence, peaks.log_evidence) < TIE)
        is_dropped = xp.where(scope.is_crowded(start), is_weak, weakest)
        # A refit seldom wins back more than this slack of what is lost when a clear peak goes. A
        # trial that starts lower still is refused without a refit, which saves time.
        slack = peaks.costs + 2 * CLEAR * best.slope.shape[-1]
        slack = xp.where(is_dropped, xp.where(peaks.log_evidence > CLEAR, slack, np.inf), 0).sum()
        reduced = without_peaks(start.recentred(), is_dropped)
        return Trial(reduced, is_dropped.any(), least=best.log_posterior - slack), is_dropped

    def noted(self, scope: Scope, verdict: Verdict) -> tuple[Self, Start]:
        xp = scope.xp
        is_measured = verdict.rows & ~verdict.is_kept & xp.isfinite(verdict.gain)
        is_measured &= verdict.rows.sum() == 1
        evidence = xp.where(is_measured, -verdict.gain, verdict.winner.model.peaks.log_evidence)
        return self, with_priors(verdict.winner, log_evidence=evidence)
