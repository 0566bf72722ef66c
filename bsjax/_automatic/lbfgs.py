"""L-BFGS ascent of the automatic model's log posterior, preconditioned by its information."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bsjax._automatic.log_posterior import Fitter, Information, Iterate, Start, iterate_at
from bsjax._automatic.odds import SCALE_SPREAD
from bsjax._linalg.arrays import Either
from bsjax._linalg.portable import cond, repeat, while_loop

# The most steps between two computations of the information matrix, and also L-BFGS's memory. The
# information costs several likelihoods, but holds only near where it was computed.
STEPS_PER_CURVATURE = 8
# The line search gives up after quartering a step this many times, each at the cost of a
# likelihood.
_MOST_LBFGS_BACKTRACKS = 6
# The most that one step may change a log power or a log width, as the quadratic model is only
# local.
_LONGEST_STEP = 3.0


class Climb(NamedTuple):
    """The state of a run of L-BFGS: the last accepted point, the memory, and the line search."""

    iterate: Iterate
    moves: Float[Either, "memory P"]  # the latest accepted steps, newest first
    falls: Float[Either, "memory P"]  # the decrease in the gradient over each of those steps
    direction: Float[Either, "P"]  # the direction of the current line search
    fraction: Float[Either, ""]  # the multiple of `direction` to try next
    steps: Int[Either, ""]  # how many steps were accepted
    backtracks: Int[Either, ""]  # how often the current step has been shortened
    is_done: Bool[Either, ""]


class Ascent(NamedTuple):
    """The settings of a run of L-BFGS: the model, the preconditioner, and when to stop."""

    start: Start
    white: Information  # the preconditioner, as `Information.whitened` returns it
    most: Any  # the most steps to take
    tolerance: Any  # stop when the predicted gain in log posterior is below this
    # If true, only evaluate the likelihood at the first iterate. That goes through the same loop as
    # the steps, so that a JAX trace holds only one copy of the likelihood.
    is_opening: Bool[Either, ""]


def _direction(xp: Any, state: Climb, slope: Float[Either, "P"], white: Information) -> Either:
    """Return the L-BFGS search direction from the log posterior's gradient `slope`.

    It uses the two-loop recursion. The initial inverse Hessian is the Laplace posterior covariance,
    given by `white`, the inverse Cholesky factors of the posterior precision matrix.
    """
    moves, falls = state.moves, state.falls
    curvatures = (moves * falls).sum(1)
    rhos = xp.where(curvatures > 0, 1 / curvatures, 0)
    numbers = np.arange(len(rhos))

    def forward(old: tuple) -> tuple:
        k, direction, alphas = old
        alpha = rhos[k] * (moves[k] @ direction)
        return k + 1, direction - alpha * falls[k], xp.where(numbers == k, alpha, alphas)

    def backward(old: tuple) -> tuple:
        k, direction = old
        return k - 1, direction + (alphas[k] - rhos[k] * (falls[k] @ direction)) * moves[k]

    _, direction, alphas = repeat(xp, len(rhos), forward, (0, slope, 0 * rhos))
    # L-BFGS's usual scaling by the latest step, but used only to shorten the step. With many
    # channels the information underestimates the curvature, and steps would overshoot. Without it,
    # fits of three channels took a sixth more steps.
    stiffness = rhos[0] * (falls[0] @ white.newton_step(falls[0]))
    direction = white.newton_step(direction) / xp.maximum(stiffness, 1)
    return repeat(xp, len(rhos), backward, (len(rhos) - 1, direction))[1]


def climb(fitter: Fitter, ascent: Ascent, iterate: Iterate) -> Climb:
    """Take L-BFGS steps up the log posterior from `iterate`, with a backtracking line search.

    It stops at the step limit or the tolerance in `ascent`, or when the line search fails. If
    `ascent.is_opening`, it only evaluates the likelihood at `iterate`.
    """
    xp = fitter.likelihood.xp
    start = ascent.start
    template = start.parameters
    prior = start.model.precisions(template, start.weights).flat()
    model_state = start.model.at(template)
    rounding = 64 * xp.finfo(prior.dtype).eps * fitter.likelihood.data.values.size

    def start_line_search(state: Climb) -> Climb:
        """Choose a direction and a first step length, or stop if too little is left to gain."""
        slope = state.iterate.slope(prior)
        direction = _direction(xp, state, slope, ascent.white)
        step = template.like(direction)
        # Scale the step so that `_LONGEST_STEP` bounds every entry. A frequency may then move by
        # one prior standard deviation.
        changes = step._replace(
            departures=model_state.pushed(step),
            heights=SCALE_SPREAD * step.heights,
            widths=SCALE_SPREAD * step.widths,
            shifts=_LONGEST_STEP * step.shifts,
            links=step.links / len(step.links) ** 0.5,
        )
        return state._replace(
            direction=direction,
            fraction=1 / xp.maximum(abs(changes.flat()).max() / _LONGEST_STEP, 1),
            is_done=(slope @ direction < 2 * ascent.tolerance) & (state.steps > 0),
        )

    def accept_or_backtrack(old: Climb, new: Iterate) -> Climb:
        before, after = (p.slope(prior) @ old.direction for p in (old.iterate, new))
        gain = new.log_posterior(prior) - old.iterate.log_posterior(prior)
        meets_armijo = gain > 1e-4 * old.fraction * before
        # Where rounding hides the gain, accept a step that meets Wolfe's curvature condition.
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

    def try_step(old: Climb) -> Climb:
        new = iterate_at(fitter, start, old.iterate.vector + old.fraction * old.direction)
        opened = old._replace(iterate=new, is_done=xp.asarray(True))
        return cond(xp, ascent.is_opening, lambda: opened, lambda: accept_or_backtrack(old, new))

    def step(old: Climb) -> Climb:
        new = cond(
            xp,
            (old.backtracks == 0) & ~ascent.is_opening,
            lambda: start_line_search(old),
            lambda: old,
        )
        return cond(xp, new.is_done, lambda: new, lambda: try_step(new))

    def goes_on(state: Climb) -> Any:
        is_within_limits = (state.steps < ascent.most) & (state.backtracks < _MOST_LBFGS_BACKTRACKS)
        return is_within_limits & ~state.is_done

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
