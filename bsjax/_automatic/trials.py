"""Fit a model that a move of the search has proposed, and add the peaks that raise its evidence.

The proposed model and each addition go through one loop with one call of the optimiser, so that JAX
compiles the optimiser only once.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bsjax._automatic.lbfgs import STEPS_PER_CURVATURE
from bsjax._automatic.moves.add import Addition, addition
from bsjax._automatic.moves.move import Scope, Trial
from bsjax._automatic.newton import Optimum, StoppingRule, maximise
from bsjax._automatic.peaks import with_priors
from bsjax._linalg.arrays import Either
from bsjax._linalg.portable import choose, cond, while_loop

# A fit has converged when less than this much log-likelihood is left to gain. The first number is
# for trials, and is a tenth of a tie in log evidence. The second is for the final model.
_ROUGH, _FINE = 0.1, 1e-3
# The most optimiser steps in a trial and in the final model. A limit is needed because the
# likelihood of noise-free data has no maximum. With the second for both, nearly coherent channels
# took 80% more steps to the same result.
_ROUGH_STEPS, _FINE_STEPS = 56, 200
# A trial stops adding peaks once this many additions are rejected. The second best candidate is
# accepted now and then, and the third seldom.
_MOST_REFUSALS = 2


class _TrialState(NamedTuple):
    """The state of the loop that fits a proposed model and then tries adding peaks to it."""

    best: Optimum  # the best fit of this trial, or at first that of the search
    next: Addition  # the model to fit next, which at first is the trial's proposal
    refused: Float[Either, "_MOST_REFUSALS D"]  # frequencies of rejected peaks, or NaN
    is_first: Bool[Either, ""]  # whether the trial's proposal has yet to be fitted


def _with_new_peaks_credited(xp: Any, old: Optimum, new: Optimum) -> Optimum:
    """Return the fit `new`, with its gain in log evidence over `old` credited to the added peaks.

    Peaks that were added together share the gain in proportion to their predicted gains.
    """
    peaks = new.start.model.peaks
    is_new = peaks.is_used & (np.arange(len(peaks.costs)) >= old.start.model.peaks.is_used.sum())
    shares = is_new * xp.maximum(peaks.log_evidence, 1)
    gains = (new.evidence - old.evidence) * shares / xp.maximum(shares.sum(), 1)
    evidence = xp.where(is_new, gains, peaks.log_evidence)
    return new._replace(start=with_priors(new.start, log_evidence=evidence))


def _fit_next_model(scope: Scope, trial: Trial, state: _TrialState) -> _TrialState:
    """Do one step of fitting a proposed model and then adding spectral peaks to it.

    The first step fits the proposal itself. Each later step fits it with more peaks, and keeps them
    if the evidence rises or they are at the user's `periods`. Every step ends by choosing the peaks
    to try next.
    """
    xp = scope.xp
    old = state.best
    start = state.next.start
    # A model with very many peaks gets a looser tolerance, and one round of steps from a single
    # information matrix, since trying q peaks in n values takes a time in proportion to n·q².
    is_crowded = scope.is_crowded(start)
    trial_steps = xp.where(is_crowded, STEPS_PER_CURVATURE, _ROUGH_STEPS)
    rule = StoppingRule(
        tolerance=scope.tie(start) * xp.where(trial.is_final, _FINE, _ROUGH),
        keeps_information=is_crowded,
        rival_evidence=xp.where(state.is_first | state.next.is_named, -np.inf, old.evidence),
        may_move=trial.may_smooth & state.is_first,
        least=trial.least,
        steps=old.steps,
        most_steps=xp.where(trial.is_final, _FINE_STEPS, trial_steps),
    )
    fitter = scope.fitter._replace(jitter=scope.fitter.jitter + trial.noise)
    is_new = trial.is_new | ~state.is_first
    new = cond(xp, is_new, lambda: maximise(fitter, start, rule), lambda: old)
    new = cond(xp, state.is_first, lambda: new, lambda: _with_new_peaks_credited(xp, old, new))
    is_kept = state.is_first | state.next.is_named | (new.evidence > old.evidence)
    best = choose(xp, is_kept, new, old)._replace(steps=new.steps)
    refused = xp.concatenate([state.next.frequency[None], state.refused[:-1]])
    refused = xp.where(is_kept, state.refused, refused)
    may_grow = (trial.addable.related | trial.addable.lines) & xp.isfinite(best.evidence)
    next_addition = cond(
        xp,
        may_grow & xp.isnan(refused[-1, 0]),
        lambda: addition(scope, best, trial.addable, refused),
        lambda: state.next._replace(is_offered=xp.asarray(False)),
    )
    return _TrialState(best, next_addition, refused, is_first=xp.asarray(False))


def run_trial(scope: Scope, trial: Trial, best: Optimum) -> tuple[Optimum, Bool[Either, ""]]:
    """Fit a proposed model, and add the kinds of peak that it allows while they raise the evidence.

    Adding stops after two rejections, or when no candidate is promising. Returns the fit, and
    whether a further peak was wanted when the maximum number was reached. The fit's count of
    optimiser steps continues from that of `best`, the search's best model so far.
    """
    xp = scope.xp
    no = xp.asarray(False)
    refused = xp.full((_MOST_REFUSALS, len(best.start.model.reach)), np.nan)
    proposal = Addition(trial.start, refused[0], is_offered=~no, is_named=no, lacked_capacity=no)
    last = while_loop(
        xp,
        lambda state: state.next.is_offered,
        lambda state: _fit_next_model(scope, trial, state),
        _TrialState(best, proposal, refused, is_first=~no),
    )
    return last.best, last.next.lacked_capacity
