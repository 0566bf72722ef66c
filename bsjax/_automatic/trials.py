"""Fitting a model that a move has proposed, and the peaks that may be added to it.

It is one loop with one call of the optimiser, so that a trace compiles that only once.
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

# Log-likelihoods that may be left to gain: in a trial, and in the final model.
_ROUGH, _FINE = 0.1, 1e-3
# The most steps for each. Data without noise have a likelihood that rises for ever.
_ROUGH_STEPS, _FINE_STEPS = 56, 200
_MOST_REFUSALS = 2


class _Growing(NamedTuple):
    best: Optimum
    next: Addition  # at first, the trial's own model
    refused: Float[Either, "_MOST_REFUSALS D"]  # NaN while unused
    is_first: Bool[Either, ""]


def _credited(xp: Any, old: Optimum, new: Optimum) -> Optimum:
    """With the gain as the new peaks' evidence. Several share it by their promises."""
    peaks = new.start.model.peaks
    is_new = peaks.is_used & (np.arange(len(peaks.costs)) >= old.start.model.peaks.is_used.sum())
    shares = is_new * xp.maximum(peaks.log_evidence, 1)
    gains = (new.evidence - old.evidence) * shares / xp.maximum(shares.sum(), 1)
    evidence = xp.where(is_new, gains, peaks.log_evidence)
    return new._replace(start=with_priors(new.start, log_evidence=evidence))


def _grown(scope: Scope, trial: Trial, state: _Growing) -> _Growing:
    xp = scope.xp
    old = state.best
    start = state.next.start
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
    fitter = scope.fitter._replace(floor=scope.fitter.floor + trial.noise)
    is_new = trial.is_new | ~state.is_first
    new = cond(xp, is_new, lambda: maximise(fitter, start, rule), lambda: old)
    new = cond(xp, state.is_first, lambda: new, lambda: _credited(xp, old, new))
    is_kept = state.is_first | state.next.is_named | (new.evidence > old.evidence)
    best = choose(xp, is_kept, new, old)._replace(steps=new.steps)
    refused = xp.concatenate([state.next.frequency[None], state.refused[:-1]])
    refused = xp.where(is_kept, state.refused, refused)
    may_grow = (trial.addable.related | trial.addable.lines) & xp.isfinite(best.evidence)
    more = cond(
        xp,
        may_grow & xp.isnan(refused[-1, 0]),
        lambda: addition(scope, best, trial.addable, refused),
        lambda: state.next._replace(is_offered=xp.asarray(False)),
    )
    return _Growing(best, more, refused, is_first=xp.asarray(False))


def run_trial(scope: Scope, trial: Trial, best: Optimum) -> tuple[Optimum, Bool[Either, ""]]:
    """The trial's model with the peaks that pay, and whether one more lacked room.

    Its steps count on from those of the `best` model.
    """
    xp = scope.xp
    no = xp.asarray(False)
    refused = xp.full((_MOST_REFUSALS, len(best.start.model.reach)), np.nan)
    own = Addition(trial.start, refused[0], is_offered=~no, is_named=no, lacked_room=no)
    last = while_loop(
        xp,
        lambda state: state.next.is_offered,
        lambda state: _grown(scope, trial, state),
        _Growing(best, own, refused, is_first=~no),
    )
    return last.best, last.next.lacked_room
