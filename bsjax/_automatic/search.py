"""Choosing among models by their evidence.

A search fits rival backgrounds, adds peaks to the best, and then tries the model
without each doubtful peak, since a later one may have made it needless.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from bsjax._automatic.log_posterior import Fitter, Start
from bsjax._automatic.model import PeakPriors
from bsjax._automatic.newton import Optimum, StoppingRule, maximise, no_optimum
from bsjax._automatic.peaks import Candidates, propose
from bsjax._automatic.residuals import Band, Residuals
from bsjax._linalg.arrays import Either
from bsjax._linalg.portable import append_rows, choose, cond, used_first, while_loop

# Log-likelihoods that may be left to gain: in a trial, and in a model that is refined.
_ROUGH, _FINE = 0.1, 1e-3
# The most steps for each. Data without noise have a likelihood that rises for ever.
_ROUGH_STEPS, _FINE_STEPS = 56, 200
_MOST_REFUSALS = 2
# A peak whose removal loses this much more, for each channel, than it cost to find is needed.
_PLAINLY_NEEDED = 5.0
CLEAR = 5.0  # a peak with this log-evidence stays, unless it is crowded
# What a trial fits: a rival, or the best model with one more peak, with one fewer, or as it is.
_RIVAL, _MORE, _FEWER, _LAST = range(4)


class PeakOptions(NamedTuple):
    """How to look for peaks."""

    band: Band
    named: Float[Either, "k D"]  # frequencies that get a peak whatever the evidence
    room: int
    least_promise: Any  # of a peak that is tried
    lines_only: Bool[Either, ""]  # whether new peaks are sharp, and held so


class SearchResult(NamedTuple):
    """The best model so far."""

    best: Optimum
    ran_out: Bool[Either, ""]
    steps: Int[Either, ""]  # in all the models that were tried


class _Trial(NamedTuple):
    kind: Int[Either, ""]
    start: Start
    frequency: Float[Either, "D"]  # of a new peak
    row: Int[Either, ""]  # of the peak that is left out, or −1
    ran_out: Bool[Either, ""]


class _SearchState(NamedTuple):
    found: SearchResult
    trials: Int[Either, ""]
    refused: Float[Either, "_MOST_REFUSALS D"]  # NaN while unused
    latest: Int[Either, ""]  # the latest trial's kind
    row: Int[Either, ""]


def _with_peaks(start: Start, new: Candidates, room: int) -> Start:
    """After those in use, as far as the room goes."""
    peaks = start.model.peaks
    old = start.parameters
    count = peaks.is_used.sum()
    is_added = new.priors.is_used & (count + np.arange(len(new.widths)) < room)

    def appended(rows: Either, values: Either | None = None, before: int = 0) -> Either:
        values = np.zeros((len(is_added), rows.shape[1])) if values is None else values
        return append_rows(rows, before + count, values, is_added)

    parameters = old._replace(
        heights=appended(old.heights),
        shifts=appended(old.shifts),
        widths=appended(old.widths, new.widths),
        links=appended(old.links, before=len(old.departures)),
    )
    peaks = jax.tree.map(appended, peaks, new.priors)
    return start._replace(model=start.model._replace(peaks=peaks), parameters=parameters)


def without_peaks(xp: Any, start: Start, is_dropped: Bool[Either, "q"]) -> Start:
    """Without these peaks. Under a trace their rows go last, unused."""
    peaks = start.model.peaks
    old = start.parameters
    is_kept = peaks.is_used & ~is_dropped
    size = len(old.departures)
    order = used_first(is_kept)

    def kept(rows: Either) -> Either:
        return (rows.T * is_kept).T[order]

    names = "heights", "shifts", "widths"
    parameters = old._replace(
        **{name: kept(getattr(old, name)) for name in names},
        links=xp.concatenate([old.links[:size], kept(old.links[size:])]),
    )
    peaks = jax.tree.map(lambda rows: rows[order], peaks._replace(is_used=is_kept))
    return start._replace(model=start.model._replace(peaks=peaks), parameters=parameters)


def _next_rival(xp: Any, rivals: Sequence[Start], state: _SearchState) -> _Trial:
    start = rivals[0]
    for number, rival in enumerate(rivals[1:], 1):
        start = choose(xp, state.trials == number, rival, start)
    return _Trial(
        kind=xp.asarray(_RIVAL),
        start=start,
        frequency=state.refused[0],
        row=xp.asarray(-1),
        ran_out=xp.asarray(False),
    )


def _one_fewer(xp: Any, state: _SearchState, ran_out: Any) -> _Trial:
    """Without the next doubtful peak, from the last to the first, or else the last trial."""
    start = state.found.best.start
    peaks = start.model.peaks
    is_crowded = start.model.at(start.parameters).touches().any(1)
    rows = np.arange(len(is_crowded))
    is_doubtful = peaks.is_used & (is_crowded | peaks.is_unproven | (peaks.log_evidence < CLEAR))
    row = xp.max(
        rows, where=is_doubtful & ((state.latest != _FEWER) | (rows < state.row)), initial=-1
    )
    start = without_peaks(xp, choose(xp, row < 0, start.recentred(), start), rows == row)
    return _Trial(
        kind=xp.where(row < 0, _LAST, _FEWER),
        start=start,
        frequency=state.refused[0],
        row=row,
        ran_out=ran_out,
    )


def _one_more(fitter: Fitter, options: PeakOptions, state: _SearchState) -> _Trial:
    """The best model with the most promising peak. Its kind is `_FEWER` if none is worth a try."""
    likelihood = fitter.likelihood
    xp = fitter.likelihood.xp
    best = state.found.best
    parts = best.start.model.at(best.start.parameters)
    count = best.start.model.peaks.is_used.sum()
    named = xp.pad(xp.asarray(options.named), [(0, 1), (0, 0)], constant_values=np.nan)
    candidate = propose(
        likelihood,
        options.band,
        Residuals.of(likelihood, options.band, best.slope, best.precision),
        parts,
        state.refused,
        named[xp.minimum(count, len(options.named))],
        options.lines_only,
    )
    is_tried = (candidate.promise >= options.least_promise) & (count < options.room)
    return _Trial(
        kind=xp.where(is_tried, _MORE, _FEWER),
        start=_with_peaks(best.start, candidate, options.room),
        frequency=candidate.priors.centres[0],
        row=xp.asarray(-1),
        ran_out=(candidate.promise > 0) & ~is_tried,
    )


def _next_trial(
    fitter: Fitter, options: PeakOptions, rivals: Sequence[Start], count: Any, state: _SearchState
) -> _Trial:
    xp = fitter.likelihood.xp

    def with_other_peaks() -> _Trial:
        is_growing = (state.latest != _FEWER) & xp.isnan(state.refused[-1, 0])
        none = _Trial(
            kind=xp.asarray(_FEWER),
            start=state.found.best.start,
            frequency=state.refused[0],
            row=xp.asarray(-1),
            ran_out=state.found.ran_out,
        )
        is_growing &= xp.isfinite(state.found.best.evidence)
        more = cond(xp, is_growing, lambda: _one_more(fitter, options, state), lambda: none)
        return cond(
            xp, more.kind == _MORE, lambda: more, lambda: _one_fewer(xp, state, more.ran_out)
        )

    return cond(xp, state.trials < count, lambda: _next_rival(xp, rivals, state), with_other_peaks)


def _least_log_posterior(best: Optimum, row: Any) -> Float[Either, ""]:
    """Below this log posterior the model without this peak is not worth fitting."""
    return (
        best.log_posterior
        - best.start.model.peaks.costs[row]
        - _PLAINLY_NEEDED * best.slope.shape[-1]
    )


def _with_notes(found: Optimum, peaks: PeakPriors) -> Optimum:
    return found._replace(start=found.start._replace(model=found.start.model._replace(peaks=peaks)))


def _judged(
    xp: Any, options: PeakOptions, state: _SearchState, trial: _Trial, fitted: Optimum
) -> _SearchState:
    best = choose(xp, state.trials == 0, fitted, state.found.best)
    gain = fitted.evidence - best.evidence
    model = best.start.model
    is_more = trial.kind == _MORE
    is_fewer = trial.kind == _FEWER
    is_named = xp.where(is_fewer, trial.row, model.peaks.is_used.sum()) < len(options.named)
    is_kept = xp.where(is_named & (is_more | is_fewer), is_more, (gain > 0) | (trial.kind == _LAST))

    is_own = np.arange(len(model.peaks.costs)) == trial.row
    peaks = model.peaks
    peaks = peaks._replace(
        log_evidence=xp.where(is_own & xp.isfinite(gain), -gain, peaks.log_evidence),
        is_unproven=peaks.is_unproven & ~is_own,
    )
    added = fitted.start.model.peaks
    is_new = is_more & added.is_used & (np.arange(len(added.costs)) >= model.peaks.is_used.sum())
    shares = is_new * xp.maximum(added.log_evidence, 1)  # several share by their promises
    shares = shares / xp.maximum(shares.sum(), 1)
    added = added._replace(log_evidence=xp.where(is_new, gain * shares, added.log_evidence))
    best = _with_notes(best, peaks)
    fitted = _with_notes(fitted, added)
    refused = xp.concatenate([trial.frequency[None], state.refused[:-1]])
    steps = xp.maximum(fitted.steps, state.found.steps)
    return _SearchState(
        found=SearchResult(choose(xp, is_kept, fitted, best), trial.ran_out, steps),
        trials=state.trials + 1,
        refused=xp.where(is_more & ~is_kept, refused, state.refused),
        latest=trial.kind,
        row=trial.row,
    )


def nothing_found(fitter: Fitter, like: Start) -> SearchResult:
    """What a loop holds before its first fit of a model like this."""
    xp = fitter.likelihood.xp
    return SearchResult(no_optimum(fitter, like), xp.asarray(False), xp.asarray(0))


def search(
    fitter: Fitter,
    rivals: Sequence[Start],
    options: PeakOptions,
    *,
    count: Any,
    steps: Any,
    is_refined: Any,
) -> SearchResult:
    """The best of the first `count` rivals, with the peaks that raise its evidence.

    It counts on from so many `steps`. If it `is_refined` it ends with a finer fit, in which no
    width is held. It is one loop with one call of the optimiser, so that a trace compiles that
    only once.
    """
    xp = fitter.likelihood.xp
    ndim = fitter.likelihood.data.ndim

    def attempt(state: _SearchState) -> _SearchState:
        trial = _next_trial(fitter, options, rivals, count, state)
        best = state.found.best

        def fitted() -> Optimum:
            # λ stays as it is while a peak is judged, so that the gain is the peak's alone.
            may_move = (trial.kind == _RIVAL) | (trial.kind == _LAST)
            is_fewer = trial.kind == _FEWER
            least = cond(
                xp,
                is_fewer,
                lambda: _least_log_posterior(best, trial.row),
                lambda: xp.asarray(-np.inf),
            )
            is_last = trial.kind == _LAST
            tolerance = xp.where(is_last, _FINE, _ROUGH)
            most = xp.where(is_last, _FINE_STEPS, _ROUGH_STEPS)
            rule = StoppingRule(
                tolerance=tolerance,
                may_move=may_move,
                least=least,
                steps=state.found.steps,
                most_steps=most,
            )
            return maximise(fitter, trial.start, rule)

        is_fitted = (trial.kind != _LAST) | is_refined
        return _judged(xp, options, state, trial, cond(xp, is_fitted, fitted, lambda: best))

    blank = nothing_found(fitter, rivals[0])._replace(steps=xp.asarray(steps))
    refused = xp.full((_MOST_REFUSALS, ndim), np.nan)
    zero = xp.asarray(0)
    state = _SearchState(
        found=blank, trials=zero, refused=refused, latest=xp.asarray(_RIVAL), row=zero
    )
    return while_loop(xp, lambda state: state.latest != _LAST, attempt, state).found
