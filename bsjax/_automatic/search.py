"""The search for the model with the most evidence: one loop over a table of moves.

The search starts from a Matérn background (the spectrum's smooth part) under a stiff smoothing
weight λ, which cannot stand in for a peak. The moves then take turns. In its turn a move proposes
models one after another. Each is fitted, and kept if it has more evidence than the best so far.
When a move raises the log evidence by more than a tie (1, or the number of peaks in a crowded
model), the search tries every other move again. When no move is left to try, the best model is
refined.

The number of peaks is limited by `MAX_PEAKS`, or under a JAX trace by `TRACED_PEAKS`. Peaks are
added in the order of their height over the background, so at the limit a large line over a high
background may be the one that is left out.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from bsjax._automatic import backgrounds
from bsjax._automatic.log_posterior import Fitter, Start, first_weights
from bsjax._automatic.model import Model
from bsjax._automatic.moves.add import Add
from bsjax._automatic.moves.drop import Drop
from bsjax._automatic.moves.family import Family
from bsjax._automatic.moves.merge import Merge
from bsjax._automatic.moves.move import Move, Scope, Trial, Verdict, marked
from bsjax._automatic.moves.pilot import Pilot
from bsjax._automatic.moves.refine import Refine
from bsjax._automatic.moves.split import Split
from bsjax._automatic.moves.swap import Swap
from bsjax._automatic.newton import Optimum, unfitted
from bsjax._automatic.padding import Size, resized, without_spares
from bsjax._automatic.peaks import no_peaks, with_priors
from bsjax._automatic.residuals import Band
from bsjax._automatic.trials import run_trial
from bsjax._limits import MAX_PEAKS, TRACED_PEAKS
from bsjax._linalg.arrays import Either
from bsjax._linalg.portable import choose, cond, switch, while_loop

# The moves take turns in this order, but the last one waits until no other is pending.
MOVES: tuple[type[Move], ...] = (Add, Family, Swap, Split, Merge, Drop, Pilot, Refine)


class SearchResult(NamedTuple):
    """The outcome of the automatic fit's search over smooth spectra and peaks.

    `best` is the fitted model with the most evidence, and `ran_out` says whether peaks were left
    out because their maximum number was reached. `hidden` is the variance of each channel's
    estimated mean, and `limit` the user's `max_frequency`.
    """

    best: Optimum  # its `steps` count the optimiser steps of all the models that were tried
    ran_out: Bool[Either, ""]  # whether peaks were left out because the maximum number was reached
    # The variance of the estimated constant mean, which hides the power at the lowest frequencies.
    # It is a root mean square over the rival backgrounds, weighted by their evidence.
    hidden: Float[Either, "M"]
    limit: Float[Either, "D"]  # the user's `max_frequency` in the model's units, or infinity


class _SearchState(NamedTuple):
    """The model search's state: the best fit so far, and which kind of change it tries next."""

    best: Optimum
    moves: tuple[Move, ...]  # each holds what it remembers of its earlier trials
    is_pending: Bool[Either, "moves"]  # whether each move still has to take a turn
    turn: Int[Either, ""]  # the index of the move whose turn it is
    attempt: Int[Either, ""]  # how many trials that move has made in this turn
    has_gained: Bool[Either, ""]  # whether this turn has improved the model by more than a tie
    lacked_capacity: Bool[Either, ""]  # whether a peak was ever wanted beyond the maximum number


def _with_move(moves: tuple[Move, ...], number: int, move: Move) -> tuple[Move, ...]:
    return (*moves[:number], move, *moves[number + 1 :])


def _ask_for_trial(
    scope: Scope, state: _SearchState, number: int
) -> tuple[_SearchState, Trial, Either]:
    """Ask the search move (such as adding a peak) at index `number` for the next model to try.

    Returns the updated state, the proposed model, and a mask of the peaks that the proposal tests.
    """
    xp = scope.xp
    move = state.moves[number]
    best = state.best
    move = cond(xp, state.attempt == 0, lambda: move.begin(scope, best), lambda: move)
    trial, rows = move.propose(scope, best, state.attempt)
    return state._replace(moves=_with_move(state.moves, number, move)), trial.as_arrays(xp), rows


def _tell_verdict(scope: Scope, state: _SearchState, verdict: Verdict, number: int) -> _SearchState:
    """Tell the search move (such as adding a peak) at index `number` how its proposal fared.

    Returns the search's state, updated with what the move records, such as a peak's log evidence.
    """
    move, start = state.moves[number].noted(scope, verdict)
    moves = _with_move(state.moves, number, move)
    return state._replace(best=state.best._replace(start=start), moves=moves)


def _for_current_move(scope: Scope, function: Any, state: _SearchState, *arguments: Any) -> Any:
    """Call `function(scope, state, *arguments, number)` for the search move whose turn it is.

    A move is one kind of change to the model, and `number` is its index in `state.moves`. It
    reaches `function` as a Python integer, even when `state.turn` is traced.
    """
    bound = functools.partial(function, scope, state, *arguments)
    branches = [functools.partial(bound, number) for number in range(len(state.moves))]
    return switch(scope.xp, state.turn, branches)


def _run_and_judge(scope: Scope, state: _SearchState, trial: Trial, rows: Either) -> _SearchState:
    """Fit the proposed model `trial`, and keep it if the log evidence rises by over `trial.margin`.

    `rows` masks the peaks that the proposal changes. If it is rejected, they are marked as tried.
    If it wins clearly, every other kind of change to the model is scheduled to be tried again.
    """
    xp = scope.xp
    old = state.best._replace(start=marked(state.best.start, rows))
    fitted, lacked_capacity = run_trial(scope, trial, old)
    gain = xp.where(fitted.evidence == -np.inf, -np.inf, fitted.evidence - old.evidence)
    is_kept = gain > trial.margin
    best = choose(xp, is_kept, fitted, old)._replace(steps=fitted.steps)
    is_forced = trial.margin == -np.inf
    has_gained = is_kept & ~trial.is_final & ((gain > scope.tie(best.start)) | is_forced)
    state = state._replace(
        best=best,
        is_pending=(state.is_pending | has_gained) & xp.isfinite(best.evidence),
        attempt=state.attempt + 1,
        has_gained=state.has_gained | has_gained,
        lacked_capacity=state.lacked_capacity | lacked_capacity,
    )
    verdict = Verdict(fitted, gain, is_kept, best.start, rows=best.start.model.peaks.is_used)
    return _for_current_move(
        scope, _tell_verdict, state, choose(xp, is_kept, verdict, verdict._replace(rows=rows))
    )


def _next_turn(scope: Scope, state: _SearchState) -> _SearchState:
    """Pass the model search on to the next move (kind of change) that still has to be tried.

    The current move stays on that list only if it has just raised the evidence clearly, and its
    `may_improve` says that it could do so again. All peaks are marked as untried.
    """
    xp = scope.xp
    numbers = np.arange(len(state.moves))
    may_improve = xp.asarray([move.may_improve(scope, state.best) for move in state.moves])
    is_pending = state.is_pending & ((numbers != state.turn) | (may_improve & state.has_gained))
    # The number of turns until each move comes up. The last move always waits longest.
    wait = xp.where(numbers == numbers[-1], len(numbers), (numbers - state.turn - 1) % len(numbers))
    start = state.best.start
    start = with_priors(start, is_tried=start.model.peaks.is_tried & False)
    return state._replace(
        best=state.best._replace(start=start),
        is_pending=is_pending,
        turn=xp.where(is_pending, wait, 2 * len(numbers)).argmin().astype(state.turn.dtype),
        attempt=0 * state.attempt,
        has_gained=state.has_gained & False,
    )


def _step(scope: Scope, state: _SearchState) -> _SearchState:
    """Take one step of the model search: fit and judge the next proposed model.

    If the current move (kind of change, such as adding a peak) has none left, go to the next move.
    """
    state, trial, rows = _for_current_move(scope, _ask_for_trial, state)
    return cond(
        scope.xp,
        trial.is_offered,
        lambda: _run_and_judge(scope, state, trial, rows),
        lambda: _next_turn(scope, state),
    )


def search(fitter: Fitter, named: Float[Either, "k D"], limit: Any, smoothing: Any) -> SearchResult:
    """Search greedily over smooth spectra and peaks, for the model with the most evidence.

    The `named` frequencies get a peak whatever the evidence. Other peaks are sought up to the
    frequency `limit`, if that is not None. `smoothing` fixes the smoothing weight λ, or is None to
    let the evidence choose it. Frequencies are in the standardised data's units.
    """
    likelihood = fitter.likelihood
    xp = likelihood.xp
    ndim = likelihood.data.ndim
    # NumPy arrays can grow, but JAX needs a row for every peak and B-spline from the start.
    can_grow = xp is np
    capacity = len(named) + (MAX_PEAKS if can_grow else TRACED_PEAKS)[ndim > 1]
    background = backgrounds.first_background(fitter)
    peaks = no_peaks(0 if can_grow else capacity, ndim, background.factors[0])
    model = Model(background, peaks, likelihood.reach)
    origin = model.origin(fitter.learn_noise * likelihood.data.noise_groups)._replace(
        pilot=background.anchor
    )
    first = jax.tree.map(
        xp.asarray,
        Start(model, origin, first_weights(likelihood.data.channels), np.False_),
    )
    last_size = Size(*backgrounds.final_size(likelihood, background))
    size = Size.of(first) if can_grow else Size(*map(max, Size.of(first), last_size))

    scope = Scope(fitter, Band.of(likelihood, limit), named, capacity, smoothing, first)
    best = unfitted(fitter, jax.tree.map(xp.asarray, resized(first, size)))
    moves = tuple(move.unused(scope, best) for move in MOVES if move.suits(scope))
    state = _SearchState(
        best=best,
        moves=moves,
        is_pending=xp.ones(len(moves), bool),
        turn=xp.asarray(0),
        attempt=xp.asarray(0),
        has_gained=xp.asarray(False),
        lacked_capacity=xp.asarray(False),
    )
    state = while_loop(xp, lambda old: old.is_pending.any(), functools.partial(_step, scope), state)
    best = state.best if can_grow else without_spares(state.best, last_size)
    # Report running out of peaks only if half of the rows are still in use, since a later
    # background may have replaced most of the peaks. It can also hide the peak that was left out,
    # so a shortage at any time in the search counts.
    is_half_full = 2 * best.start.model.peaks.is_used.sum() >= capacity
    (pilot,) = (move for move in state.moves if isinstance(move, Pilot))
    return SearchResult(
        best, state.lacked_capacity & is_half_full, xp.sqrt(pilot.hidden_squares), scope.band.limit
    )
