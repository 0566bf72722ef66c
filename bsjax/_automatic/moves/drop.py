"""Drop: the model without a peak, which later ones or another background may have made needless."""

from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int

from bsjax._automatic.log_posterior import Start
from bsjax._automatic.moves.move import CLEAR, TIE, Move, Outcome, Scope, Trial
from bsjax._automatic.newton import Optimum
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
    """It tries each peak that is not plainly needed, the weakest first."""

    def propose(
        self, scope: Scope, best: Optimum, attempt: Int[Either, ""]
    ) -> tuple[Trial, Bool[Either, "q"]]:
        xp = scope.xp
        start = best.start
        peaks = start.model.peaks
        evidence = xp.minimum(peaks.log_evidence, _line_evidence(best))
        is_crowded = start.model.at(start.parameters).touches().any(1)
        is_open = peaks.is_used & ~peaks.is_named & ~peaks.is_tried
        rows = largest(-evidence, is_open & (is_crowded | (evidence < TIE)))
        # Refitting seldom wins back more than this, of what is lost when the peak goes.
        slack = xp.where(rows, peaks.costs, 0).sum() + 2 * CLEAR * best.slope.shape[-1]
        without = without_peaks(start.recentred(), rows)
        return Trial(without, rows.any(), least=best.log_posterior - slack), rows

    def noted(self, scope: Scope, outcome: Outcome) -> tuple[Self, Start]:
        xp = scope.xp
        evidence = outcome.winner.model.peaks.log_evidence
        # A trial that was not worth fitting shows only that the peak is plainly needed.
        found = xp.where(xp.isfinite(outcome.gain), -outcome.gain, xp.maximum(evidence, 2 * CLEAR))
        evidence = xp.where(outcome.rows & ~outcome.is_kept, found, evidence)
        return self, with_priors(outcome.winner, log_evidence=evidence)
