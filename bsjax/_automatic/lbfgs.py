"""L-BFGS steps on the automatic model's log posterior, preconditioned by its curvature."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bsjax._automatic.log_posterior import Fitter, Information, Iterate, Start, iterate_at
from bsjax._automatic.odds import SCALE_SPREAD
from bsjax._linalg.arrays import Either
from bsjax._linalg.portable import cond, repeat, while_loop

STEPS_PER_CURVATURE = 8
_MOST_LBFGS_BACKTRACKS = 6
# The quadratic model is trusted for a factor of this many e in a power or a width.
_LONGEST_STEP = 3.0


class Climb(NamedTuple):
    """The latest iterate that was accepted, and the step that is tried from it."""

    iterate: Iterate
    moves: Float[Either, "memory P"]  # the latest steps, and the falls in the slope over them
    falls: Float[Either, "memory P"]
    direction: Float[Either, "P"]
    fraction: Float[Either, ""]
    steps: Int[Either, ""]
    backtracks: Int[Either, ""]
    is_done: Bool[Either, ""]


class Ascent(NamedTuple):
    """What a climb is to do."""

    start: Start
    white: Information  # the curvature, `whitened`
    most: Any  # steps
    tolerance: Any  # what may be left to gain
    # Whether only to evaluate the first iterate. That is done here so that a trace holds the
    # likelihood once.
    is_opening: Bool[Either, ""]


def _direction(xp: Any, state: Climb, slope: Float[Either, "P"], white: Information) -> Either:
    """By the two-loop recursion."""
    moves, falls = state.moves, state.falls
    curvatures = (moves * falls).sum(1)
    gains = xp.where(curvatures > 0, 1 / curvatures, 0)
    numbers = np.arange(len(gains))

    def forward(old: tuple) -> tuple:
        k, direction, shares = old
        share = gains[k] * (moves[k] @ direction)
        return k + 1, direction - share * falls[k], xp.where(numbers == k, share, shares)

    def backward(old: tuple) -> tuple:
        k, direction = old
        return k - 1, direction + (shares[k] - gains[k] * (falls[k] @ direction)) * moves[k]

    _, direction, shares = repeat(xp, len(gains), forward, (0, slope, 0 * gains))
    # The usual scaling by the latest step, here only to rein in a curvature that is too low.
    stiffness = gains[0] * (falls[0] @ white.newton_step(falls[0]))
    direction = white.newton_step(direction) / xp.maximum(stiffness, 1)
    return repeat(xp, len(gains), backward, (len(gains) - 1, direction))[1]


def climb(fitter: Fitter, ascent: Ascent, iterate: Iterate) -> Climb:
    """L-BFGS steps from this iterate."""
    xp = fitter.likelihood.xp
    start = ascent.start
    like = start.parameters
    prior = start.model.precisions(like, start.weights).flat()
    parts = start.model.at(like)
    rounding = 64 * xp.finfo(prior.dtype).eps * fitter.likelihood.data.values.size

    def aimed(state: Climb) -> Climb:
        slope = state.iterate.slope(prior)
        direction = _direction(xp, state, slope, ascent.white)
        step = like.like(direction)
        logs = step._replace(
            departures=parts.pushed(step),
            heights=SCALE_SPREAD * step.heights,
            widths=SCALE_SPREAD * step.widths,
            shifts=_LONGEST_STEP * step.shifts,
            links=step.links / len(step.links) ** 0.5,
        )
        return state._replace(
            direction=direction,
            fraction=1 / xp.maximum(abs(logs.flat()).max() / _LONGEST_STEP, 1),
            is_done=(slope @ direction < 2 * ascent.tolerance) & (state.steps > 0),
        )

    def judged(old: Climb, new: Iterate) -> Climb:
        before, after = (p.slope(prior) @ old.direction for p in (old.iterate, new))
        gain = new.log_posterior(prior) - old.iterate.log_posterior(prior)
        meets_armijo = gain > 1e-4 * old.fraction * before
        # Where rounding hides the gain, Wolfe's condition on the slope shows it.
        meets_wolfe = (gain > -rounding) & (abs(after) < 0.9 * before)

        def accepted() -> Climb:
            move = new.vector - old.iterate.vector
            fall = old.iterate.slope(prior) - new.slope(prior)
            return old._replace(
                iterate=new,
                moves=xp.concatenate([move[None], old.moves[:-1]]),
                falls=xp.concatenate([fall[None], old.falls[:-1]]),
                steps=old.steps + 1,
                backtracks=0 * old.backtracks,
            )

        shorter = old._replace(fraction=old.fraction / 4, backtracks=old.backtracks + 1)
        is_progress = (meets_armijo | meets_wolfe) & xp.isfinite(after)
        return cond(xp, is_progress, accepted, lambda: shorter)

    def tried(old: Climb) -> Climb:
        new = iterate_at(fitter, start, old.iterate.vector + old.fraction * old.direction)
        opened = old._replace(iterate=new, is_done=xp.asarray(True))
        return cond(xp, ascent.is_opening, lambda: opened, lambda: judged(old, new))

    def step(old: Climb) -> Climb:
        new = cond(xp, (old.backtracks == 0) & ~ascent.is_opening, lambda: aimed(old), lambda: old)
        return cond(xp, new.is_done, lambda: new, lambda: tried(new))

    def goes_on(state: Climb) -> Any:
        has_room = (state.steps < ascent.most) & (state.backtracks < _MOST_LBFGS_BACKTRACKS)
        return has_room & ~state.is_done

    blank = xp.zeros((STEPS_PER_CURVATURE, len(prior)))
    first = Climb(
        iterate=iterate,
        moves=blank,
        falls=blank,
        direction=blank[0],
        fraction=xp.zeros(()),
        steps=xp.asarray(0),
        backtracks=xp.asarray(0),
        is_done=xp.asarray(False),
    )
    return while_loop(xp, goes_on, step, first)
