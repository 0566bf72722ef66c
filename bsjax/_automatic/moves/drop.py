"""Drop: the model without a peak, which later ones or another background may have made needless."""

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
    """What each peak would have as a line, from how well its frequency is known.

    A line of height R has the information (2π)² R / 6 in its cycles for each record.
    """
    like = best.start.parameters
    model = best.start.model
    information = namespace(best).pad(diagonal(best.information.main), (0, like.links.size))
    by_cycles = like.like(information).shifts / (model.peaks.leeway * model.reach) ** 2
    return expected_gain(by_cycles.mean(1) * 6 / (2 * np.pi) ** 2, 1) - model.peaks.costs


class Drop(Move):
    """Try the model without each peak that is not plainly needed, the weakest first.

    A crowded model is tried once, without all its weak peaks.
    """

    def propose(
        self, scope: Scope, best: Optimum, attempt: Int[Either, ""]
    ) -> tuple[Trial, Bool[Either, "q"]]:
        xp = scope.xp
        start = best.start
        peaks = start.model.peaks
        evidence = xp.minimum(peaks.log_evidence, _line_evidence(best))
        is_touching = start.model.at(start.parameters).touches().any(1)
        is_open = peaks.is_used & ~peaks.is_named & ~peaks.is_tried
        weakest = largest(-evidence, is_open & (is_touching | (evidence < TIE)))
        is_weak = is_open & (xp.where(peaks.is_line, evidence, peaks.log_evidence) < TIE)
        rows = xp.where(scope.is_crowded(start), is_weak, weakest)
        # A refit seldom wins back more than this, of what is lost when a clear peak goes.
        slack = peaks.costs + 2 * CLEAR * best.slope.shape[-1]
        slack = xp.where(rows, xp.where(peaks.log_evidence > CLEAR, slack, np.inf), 0).sum()
        without = without_peaks(start.recentred(), rows)
        return Trial(without, rows.any(), least=best.log_posterior - slack), rows

    def noted(self, scope: Scope, verdict: Verdict) -> tuple[Self, Start]:
        xp = scope.xp
        is_measured = verdict.rows & ~verdict.is_kept & xp.isfinite(verdict.gain)
        is_measured &= verdict.rows.sum() == 1
        evidence = xp.where(is_measured, -verdict.gain, verdict.winner.model.peaks.log_evidence)
        return self, with_priors(verdict.winner, log_evidence=evidence)
