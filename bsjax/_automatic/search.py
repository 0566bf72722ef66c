"""Choosing among models by their evidence.

A search fits rival backgrounds, adds peaks to the best, and then tries the model
without each doubtful peak, since a later one may have made it needless.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from bsjax._automatic.log_posterior import Objective_, Start
from bsjax._automatic.model import PeakPriors
from bsjax._automatic.newton import Aim, Optimum, maximise
from bsjax._automatic.peaks import Candidates, propose
from bsjax._automatic.residuals import Band, Residuals
from bsjax._linalg.arrays import Either
from bsjax._linalg.portable import choose, cond, placeholder, while_loop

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


class Growth(NamedTuple):
    """How to look for peaks."""

    band: Band
    named: Float[Either, "k D"]  # frequencies that get a peak whatever the evidence
    room: int
    least_promise: float  # of a peak that is tried
    lines_only: Bool[Either, ""]  # whether new peaks are sharp, and held so


class Search(NamedTuple):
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


class _State(NamedTuple):
    found: Search
    trials: Int[Either, ""]
    refused: Float[Either, "_MOST_REFUSALS D"]  # NaN while unused
    latest: Int[Either, ""]  # the latest trial's kind
    row: Int[Either, ""]


def _with_peaks(xp: Any, start: Start, new: Candidates, room: int) -> Start:
    """In the first unused rows. On NumPy, where shapes may change, those are new ones."""
    peaks, parameters, count = start.model.peaks, start.parameters, start.model.peaks.is_used.sum()
    places = count + np.arange(len(new.widths))
    is_added = new.priors.is_used & (places < room)

    def put(rows: Either, values: Either) -> Either:
        if xp is np:
            return np.concatenate([rows, values[is_added]])
        return xp.asarray(rows).at[xp.where(is_added, places, room)].set(values, mode="drop")

    if xp is np:
        names, widths = ("heights", "shifts", "links"), [(0, is_added.sum()), (0, 0)]
        parameters = parameters._replace(
            **{n: np.pad(getattr(parameters, n), widths) for n in names}
        )
    return start._replace(
        model=start.model._replace(peaks=jax.tree.map(put, peaks, new.priors)),
        parameters=parameters._replace(widths=put(parameters.widths, new.widths)),
    )


def without_peaks(xp: Any, start: Start, is_dropped: Bool[Either, "q"]) -> Start:
    """Without these peaks. Under a trace their rows go last, unused."""
    peaks, old = start.model.peaks, start.parameters
    is_kept, size = peaks.is_used & ~is_dropped, len(old.departures)
    order = np.flatnonzero(is_kept) if xp is np else xp.argsort(~is_kept, stable=True)

    def kept(rows: Either) -> Either:
        return (rows.T * is_kept).T[order]

    names = "heights", "shifts", "widths"
    parameters = old._replace(
        **{name: kept(getattr(old, name)) for name in names},
        links=xp.concatenate([old.links[:size], kept(old.links[size:])]),
    )
    peaks = jax.tree.map(lambda rows: rows[order], peaks._replace(is_used=is_kept))
    return start._replace(model=start.model._replace(peaks=peaks), parameters=parameters)


def _next_rival(xp: Any, rivals: Sequence[Start], state: _State) -> _Trial:
    start = rivals[0]
    for number, rival in enumerate(rivals[1:], 1):
        start = choose(xp, state.trials == number, rival, start)
    return _Trial(xp.asarray(_RIVAL), start, state.refused[0], xp.asarray(-1), xp.asarray(False))


def _one_fewer(xp: Any, state: _State, ran_out: Any) -> _Trial:
    """Without the next doubtful peak, from the last to the first, or else the last trial."""
    start = state.found.best.start
    peaks, is_crowded = start.model.peaks, start.model.at(start.parameters).touches().any(1)
    rows = np.arange(len(is_crowded))
    is_doubtful = peaks.is_used & (is_crowded | peaks.is_unproven | (peaks.log_evidence < CLEAR))
    row = xp.max(
        rows, where=is_doubtful & ((state.latest != _FEWER) | (rows < state.row)), initial=-1
    )
    start = without_peaks(xp, choose(xp, row < 0, start.recentred(), start), rows == row)
    return _Trial(xp.where(row < 0, _LAST, _FEWER), start, state.refused[0], row, ran_out)


def _one_more(task: Objective_, growth: Growth, state: _State) -> _Trial:
    """The best model with the most promising peak, unless none is worth trying."""
    objective, xp, best = task.objective, task.objective.xp, state.found.best
    parts, count = best.start.model.at(best.start.parameters), best.start.model.peaks.is_used.sum()
    named = xp.pad(xp.asarray(growth.named), [(0, 1), (0, 0)], constant_values=np.nan)
    candidate = propose(
        objective,
        growth.band,
        Residuals.of(objective, growth.band, best.slope, best.precision),
        parts,
        state.refused,
        named[xp.minimum(count, len(growth.named))],
        growth.lines_only,
    )
    start, no = _with_peaks(xp, best.start, candidate, growth.room), xp.asarray(False)
    more = _Trial(xp.asarray(_MORE), start, candidate.priors.centres[0], xp.asarray(-1), no)
    is_tried = (candidate.promise >= growth.least_promise) & (count < growth.room)
    return choose(xp, is_tried, more, _one_fewer(xp, state, (candidate.promise > 0) & ~is_tried))


def _next_trial(task: Objective_, growth: Growth, rivals: Sequence[Start], state: _State) -> _Trial:
    xp = task.objective.xp

    def with_other_peaks() -> _Trial:
        is_growing = (state.latest != _FEWER) & xp.isnan(state.refused[-1, 0])
        return cond(
            xp,
            is_growing & xp.isfinite(state.found.best.evidence),
            lambda: _one_more(task, growth, state),
            lambda: _one_fewer(xp, state, state.found.ran_out),
        )

    return cond(
        xp, state.trials < len(rivals), lambda: _next_rival(xp, rivals, state), with_other_peaks
    )


def _least_height(best: Optimum, row: Any) -> Float[Either, ""]:
    """Below this log posterior the model without this peak is not worth fitting."""
    return best.height - best.start.model.peaks.costs[row] - _PLAINLY_NEEDED * best.slope.shape[-1]


def _with_notes(found: Optimum, peaks: PeakPriors) -> Optimum:
    return found._replace(start=found.start._replace(model=found.start.model._replace(peaks=peaks)))


def _judged(xp: Any, growth: Growth, state: _State, trial: _Trial, fitted: Optimum) -> _State:
    best = choose(xp, state.trials == 0, fitted, state.found.best)
    gain, model = fitted.evidence - best.evidence, best.start.model
    is_more, is_fewer = trial.kind == _MORE, trial.kind == _FEWER
    is_named = xp.where(is_fewer, trial.row, model.peaks.is_used.sum()) < len(growth.named)
    is_kept = xp.where(is_named & (is_more | is_fewer), is_more, (gain > 0) | (trial.kind == _LAST))

    is_own, peaks = np.arange(len(model.peaks.costs)) == trial.row, model.peaks
    peaks = peaks._replace(
        log_evidence=xp.where(is_own & xp.isfinite(gain), -gain, peaks.log_evidence),
        is_unproven=peaks.is_unproven & ~is_own,
    )
    added = fitted.start.model.peaks
    is_new = is_more & added.is_used & (np.arange(len(added.costs)) >= model.peaks.is_used.sum())
    shares = is_new * xp.maximum(added.log_evidence, 1)  # several share by their promises
    shares = shares / xp.maximum(shares.sum(), 1)
    added = added._replace(log_evidence=xp.where(is_new, gain * shares, added.log_evidence))
    best, fitted = _with_notes(best, peaks), _with_notes(fitted, added)
    refused = xp.concatenate([trial.frequency[None], state.refused[:-1]])
    steps = xp.maximum(fitted.steps, state.found.steps)
    return _State(
        Search(choose(xp, is_kept, fitted, best), trial.ran_out, steps),
        state.trials + 1,
        xp.where(is_more & ~is_kept, refused, state.refused),
        trial.kind,
        trial.row,
    )


def nothing_found(task: Objective_, like: Start) -> Search:
    """What a loop holds before its first fit of a model like this."""
    xp = task.objective.xp
    no, zero = xp.asarray(False), xp.asarray(0)
    aim = Aim(_ROUGH, no, -np.inf, zero, 0)
    return Search(placeholder(xp, lambda: maximise(task, like, aim)), no, zero)


def search(
    task: Objective_,
    rivals: Sequence[Start],
    growth: Growth,
    steps: Any = 0,
    is_refined: Any = False,
) -> Search:
    """The best of the rivals, with the peaks that raise its evidence.

    It counts on from so many `steps`. If it `is_refined` it ends with a finer fit, in which no
    width is held. It is one loop with one call of the optimiser, so that a trace compiles that
    only once.
    """
    xp, ndim = task.objective.xp, task.objective.data.ndim
    rivals = jax.tree.map(xp.asarray, list(rivals))

    def attempt(state: _State) -> _State:
        trial, best = _next_trial(task, growth, rivals, state), state.found.best

        def fitted() -> Optimum:
            # λ stays as it is while a peak is judged, so that the gain is the peak's alone.
            may_move = (trial.kind == _RIVAL) | (trial.kind == _LAST)
            is_fewer = trial.kind == _FEWER
            least = cond(
                xp, is_fewer, lambda: _least_height(best, trial.row), lambda: xp.asarray(-np.inf)
            )
            is_last = trial.kind == _LAST
            tolerance = xp.where(is_last, _FINE, _ROUGH)
            most = xp.where(is_last, _FINE_STEPS, _ROUGH_STEPS)
            aim = Aim(tolerance, may_move, least, state.found.steps, most)
            return maximise(task, trial.start, aim)

        is_fitted = (trial.kind != _LAST) | is_refined
        return _judged(xp, growth, state, trial, cond(xp, is_fitted, fitted, lambda: best))

    blank = nothing_found(task, rivals[0])._replace(steps=xp.asarray(steps))
    refused, zero = xp.full((_MOST_REFUSALS, ndim), np.nan), xp.asarray(0)
    state = _State(blank, zero, refused, xp.asarray(_RIVAL), zero)
    return while_loop(xp, lambda state: state.latest != _LAST, attempt, state).found
