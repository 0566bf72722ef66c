"""The search for the model with the most evidence: one loop over a table of moves.

A move proposes a model. That is refitted, and kept if it has more evidence than the best so far. A
clear gain makes every other move due again, and the search ends when none is.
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

# They take turns in this order. The last waits until no other is due.
MOVES: tuple[type[Move], ...] = (Add, Family, Swap, Split, Merge, Drop, Pilot, Refine)

_STIFF_SHARE = 1 / 3


class SearchResult(NamedTuple):
    """The best model, whose `steps` count those of all that were tried."""

    best: Optimum
    ran_out: Bool[Either, ""]
    hidden: Float[Either, "M"]  # the variance of the mean's constant, over the rival backgrounds
    limit: Float[Either, "D"]  # the highest frequency at which a peak was wanted


class _SearchState(NamedTuple):
    best: Optimum
    moves: tuple[Move, ...]
    is_due: Bool[Either, "moves"]
    turn: Int[Either, ""]  # the move's number
    attempt: Int[Either, ""]  # within its turn
    has_gained: Bool[Either, ""]  # in this turn
    lacked_room: Bool[Either, ""]


def _replaced(moves: tuple[Move, ...], number: int, move: Move) -> tuple[Move, ...]:
    return (*moves[:number], move, *moves[number + 1 :])


def _proposed(scope: Scope, state: _SearchState, number: int) -> tuple[_SearchState, Trial, Either]:
    xp = scope.xp
    move = state.moves[number]
    best = state.best
    move = cond(xp, state.attempt == 0, lambda: move.begin(scope, best), lambda: move)
    trial, rows = move.propose(scope, best, state.attempt)
    return state._replace(moves=_replaced(state.moves, number, move)), trial.as_arrays(xp), rows


def _noted(scope: Scope, state: _SearchState, verdict: Verdict, number: int) -> _SearchState:
    move, start = state.moves[number].noted(scope, verdict)
    moves = _replaced(state.moves, number, move)
    return state._replace(best=state.best._replace(start=start), moves=moves)


def _by_move(scope: Scope, function: Any, state: _SearchState, *arguments: Any) -> Any:
    """`function`, for the move whose turn it is."""
    own = functools.partial(function, scope, state, *arguments)
    branches = [functools.partial(own, number) for number in range(len(state.moves))]
    return switch(scope.xp, state.turn, branches)


def _tried(scope: Scope, state: _SearchState, trial: Trial, rows: Either) -> _SearchState:
    xp = scope.xp
    old = state.best._replace(start=marked(state.best.start, rows))
    fitted, lacked_room = run_trial(scope, trial, old)
    gain = xp.where(fitted.evidence == -np.inf, -np.inf, fitted.evidence - old.evidence)
    is_kept = gain > trial.margin
    best = choose(xp, is_kept, fitted, old)._replace(steps=fitted.steps)
    is_forced = trial.margin == -np.inf
    is_news = is_kept & ~trial.is_final & ((gain > scope.tie(best.start)) | is_forced)
    state = state._replace(
        best=best,
        is_due=(state.is_due | is_news) & xp.isfinite(best.evidence),
        attempt=state.attempt + 1,
        has_gained=state.has_gained | is_news,
        lacked_room=state.lacked_room | lacked_room,
    )
    verdict = Verdict(fitted, gain, is_kept, best.start, rows=best.start.model.peaks.is_used)
    return _by_move(scope, _noted, state, choose(xp, is_kept, verdict, verdict._replace(rows=rows)))


def _next_turn(scope: Scope, state: _SearchState) -> _SearchState:
    xp = scope.xp
    numbers = np.arange(len(state.moves))
    may_improve = xp.asarray([move.may_improve(scope, state.best) for move in state.moves])
    is_due = state.is_due & ((numbers != state.turn) | (may_improve & state.has_gained))
    wait = xp.where(numbers == numbers[-1], len(numbers), (numbers - state.turn - 1) % len(numbers))
    start = state.best.start
    start = with_priors(start, is_tried=start.model.peaks.is_tried & False)
    return state._replace(
        best=state.best._replace(start=start),
        is_due=is_due,
        turn=xp.where(is_due, wait, 2 * len(numbers)).argmin().astype(state.turn.dtype),
        attempt=0 * state.attempt,
        has_gained=state.has_gained & False,
    )


def _step(scope: Scope, state: _SearchState) -> _SearchState:
    state, trial, rows = _by_move(scope, _proposed, state)
    return cond(
        scope.xp,
        trial.is_offered,
        lambda: _tried(scope, state, trial, rows),
        lambda: _next_turn(scope, state),
    )


def search(fitter: Fitter, named: Float[Either, "k D"], limit: Any, smoothing: Any) -> SearchResult:
    """The model with the most evidence, and with peaks at the `named` frequencies."""
    likelihood = fitter.likelihood
    xp = likelihood.xp
    ndim = likelihood.data.ndim
    can_grow = xp is np  # JAX needs room for every peak and B-spline from the start
    room = len(named) + (MAX_PEAKS if can_grow else TRACED_PEAKS)[ndim > 1]
    background = backgrounds.first_background(fitter)
    peaks = no_peaks(0 if can_grow else room, ndim, background.factors[0])
    model = Model(background, peaks, likelihood.reach)
    origin = model.origin(fitter.learn_noise * likelihood.data.noise_groups)._replace(
        pilot=background.anchor
    )
    first = jax.tree.map(
        xp.asarray,
        Start(model, origin, _STIFF_SHARE * first_weights(likelihood.data.channels), np.False_),
    )
    last_size = Size(*backgrounds.final_size(likelihood, background))
    size = Size.of(first) if can_grow else Size(*map(max, Size.of(first), last_size))

    scope = Scope(fitter, Band.of(likelihood, limit), named, room, smoothing, first)
    best = unfitted(fitter, jax.tree.map(xp.asarray, resized(first, size)))
    moves = tuple(move.unused(scope, best) for move in MOVES if move.suits(scope))
    state = _SearchState(
        best=best,
        moves=moves,
        is_due=xp.ones(len(moves), bool),
        turn=xp.asarray(0),
        attempt=xp.asarray(0),
        has_gained=xp.asarray(False),
        lacked_room=xp.asarray(False),
    )
    state = while_loop(xp, lambda old: old.is_due.any(), functools.partial(_step, scope), state)
    best = state.best if can_grow else without_spares(state.best, last_size)
    # A later background can hide a peak that found no room, or replace most of those that did.
    is_half_full = 2 * best.start.model.peaks.is_used.sum() >= room
    (pilot,) = (move for move in state.moves if isinstance(move, Pilot))
    return SearchResult(
        best, state.lacked_room & is_half_full, xp.sqrt(pilot.hidden_squares), scope.band.limit
    )
