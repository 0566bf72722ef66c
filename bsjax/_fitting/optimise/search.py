"""Choosing among models by their evidence: rival backgrounds first, then one peak at a time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from bsjax._fitting.model.peaks import Band, Candidate, Residuals, propose
from bsjax._fitting.optimise.newton import Optimum, Start, Task, maximise
from bsjax._linalg.portable import Either, choose, cond, placeholder, while_loop

# Log-likelihoods that may be left to gain: in a model that is compared, and in the last one.
_ROUGH, _FINE = 0.1, 1e-3
_MOST_REFUSALS = 2
# What a trial fits: a rival, the best model with one more peak, or that model again.
_RIVAL, _PEAK, _LAST = range(3)


class Growth(NamedTuple):
    """How to look for peaks."""

    band: Band
    named: Float[Either, "k D"]  # frequencies that get a peak whatever the evidence
    room: int
    least_promise: float  # of a peak that is tried


class Search(NamedTuple):
    """The best model so far."""

    best: Optimum
    first: Optimum  # the first that was fitted
    log_evidence: Float[Either, "room"]  # of each peak, when it was added
    is_whole: Bool[Either, "room"]  # whether each has been found not to hide a sharper one
    ran_out: Bool[Either, ""]


class _Trial(NamedTuple):
    kind: Int[Either, ""]
    start: Start
    frequency: Float[Either, "D"]  # of the new peak
    parent: Int[Either, ""]
    ran_out: Bool[Either, ""]


class _State(NamedTuple):
    found: Search
    trials: Int[Either, ""]
    steps: Int[Either, ""]
    refused: Float[Either, "_MOST_REFUSALS D"]  # NaN while unused
    is_done: Bool[Either, ""]


def _with_peak(xp: Any, start: Start, candidate: Candidate) -> Start:
    """In the first unused row. On NumPy, where shapes may change, that is a new one."""
    peaks, parameters, row = start.model.peaks, start.parameters, start.model.peaks.is_used.sum()

    def put(rows: Either, value: Either) -> Either:
        return np.concatenate([rows, [value]]) if xp is np else xp.asarray(rows).at[row].set(value)

    if xp is np:
        names = "heights", "shifts", "links"
        rows = {name: np.pad(getattr(parameters, name), [(0, 1), (0, 0)]) for name in names}
        parameters = parameters._replace(**rows)
    return start._replace(
        model=start.model._replace(peaks=jax.tree.map(put, peaks, candidate.prior)),
        parameters=parameters._replace(widths=put(parameters.widths, candidate.widths)),
    )


def _next_rival(xp: Any, rivals: Sequence[Start], state: _State) -> _Trial:
    start = rivals[0]
    for number, rival in enumerate(rivals[1:], 1):
        start = choose(xp, state.trials == number, rival, start)
    return _Trial(xp.asarray(_RIVAL), start, state.refused[0], xp.asarray(-1), xp.asarray(False))


def _next_peak(task: Task, growth: Growth, state: _State) -> _Trial:
    objective, xp, best = task.objective, task.objective.xp, state.found.best
    parts, count = best.start.model.at(best.start.parameters), best.start.model.peaks.is_used.sum()
    named = xp.pad(xp.asarray(growth.named), [(0, 1), (0, 0)], constant_values=np.nan)
    candidate = propose(
        objective,
        growth.band,
        Residuals.of(objective, growth.band, best.slope, best.precision),
        parts,
        state.refused,
        state.found.is_whole[: len(parts.widths)],
        named[xp.minimum(count, len(growth.named))],
    )
    is_open = xp.isnan(state.refused[-1, 0]) & xp.isfinite(best.evidence)
    is_tried = is_open & (candidate.promise >= growth.least_promise) & (count < growth.room)
    return _Trial(
        xp.where(is_tried, _PEAK, _LAST),
        choose(xp, is_tried, _with_peak(xp, best.start, candidate), best.start),
        candidate.prior.centres,
        xp.asarray(candidate.parent),
        is_open & (candidate.promise > 0) & (count == growth.room),
    )


def _judged(xp: Any, growth: Growth, state: _State, trial: _Trial, fitted: Optimum) -> _State:
    found, rows, is_peak = state.found, np.arange(growth.room), trial.kind == _PEAK
    first, best = choose(xp, state.trials == 0, (fitted, fitted), (found.first, found.best))
    gain, count = fitted.evidence - best.evidence, best.start.model.peaks.is_used.sum()
    is_kept = (gain > 0) | (trial.kind == _LAST) | (is_peak & (count < len(growth.named)))
    is_refused = is_peak & ~is_kept
    found = Search(
        choose(xp, is_kept, fitted, best),
        first,
        xp.where(is_peak & is_kept & (rows == count), gain, found.log_evidence),
        found.is_whole | (is_refused & (rows == trial.parent)),
        trial.ran_out,
    )
    refused = xp.concatenate([trial.frequency[None], state.refused[:-1]])
    refused = xp.where(is_refused & (trial.parent < 0), refused, state.refused)
    steps = xp.maximum(fitted.steps, state.steps)
    return _State(found, state.trials + 1, steps, refused, trial.kind == _LAST)


def search(task: Task, rivals: Sequence[Start], growth: Growth, earlier: Search | None) -> Search:
    """The best of the rivals, with every further peak that raises its evidence.

    A search that goes on from an `earlier` one ends with a finer fit. It is one loop with one
    call of the optimiser, so that a trace compiles that only once.
    """
    xp, ndim = task.objective.xp, task.objective.data.ndim
    rivals = jax.tree.map(xp.asarray, list(rivals))

    def attempt(state: _State) -> _State:
        trial = cond(
            xp,
            state.trials < len(rivals),
            lambda: _next_rival(xp, rivals, state),
            lambda: _next_peak(task, growth, state),
        )
        tolerance = xp.where(trial.kind == _LAST, _FINE, _ROUGH)
        # λ stays as it is while a peak is tried, so that the gain is the peak's alone.
        fitted = cond(
            xp,
            (trial.kind != _LAST) | (earlier is not None),
            lambda: maximise(task, trial.start, tolerance, trial.kind != _PEAK, state.steps),
            lambda: state.found.best,
        )
        return _judged(xp, growth, state, trial, fitted)

    steps, no = xp.asarray(0 if earlier is None else earlier.best.steps), xp.asarray(False)
    blank = placeholder(xp, lambda: maximise(task, rivals[0], xp.asarray(_ROUGH), no, steps))
    found = earlier or Search(blank, blank, xp.zeros(growth.room), xp.zeros(growth.room, bool), no)
    refused = xp.full((_MOST_REFUSALS, ndim), np.nan)
    state = _State(found._replace(best=blank, first=blank), xp.asarray(0), steps, refused, no)
    state = while_loop(xp, lambda state: ~state.is_done, attempt, state)
    return state.found._replace(best=state.found.best._replace(steps=state.steps))
