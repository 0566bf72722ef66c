"""L-BFGS steps on the automatic model's log posterior, preconditioned by its curvature."""

from typing import Any, NamedTuple

from jaxtyping import Float, Int

from bsjax._automatic.log_posterior import Fitter, Information, Iterate, Start, iterate_at
from bsjax._automatic.model import HEIGHT_SPREAD, WIDTH_SPREAD
from bsjax._linalg.arrays import Either
from bsjax._linalg.portable import cond, while_loop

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


def climb(
    fitter: Fitter, start: Start, iterate: Iterate, white: Information, most: Any, tolerance: Any
) -> Climb:
    """At most so many L-BFGS steps, until less than `tolerance` is left to gain."""
    xp = fitter.likelihood.xp
    like = start.parameters
    prior = start.model.precisions(like, start.weights).flat()
    parts = start.model.at(like)
    rounding = 64 * xp.finfo(prior.dtype).eps * fitter.likelihood.data.values.size

    def with_direction(iterate: Iterate, moves: Either, falls: Either, steps: Any) -> Climb:
        curvatures = (moves * falls).sum(1)
        direction = iterate.slope(prior)
        shares = []
        gains = xp.where(curvatures > 0, 1 / curvatures, 0)
        for move, fall, gain in zip(moves, falls, gains, strict=True):
            shares.append(gain * (move @ direction))
            direction = direction - shares[-1] * fall
        # The usual scaling by the latest step, here only to rein in a curvature that is too low.
        stiffness = gains[0] * (falls[0] @ white.newton_step(falls[0]))
        direction = white.newton_step(direction) / xp.maximum(stiffness, 1)
        for move, fall, gain, share in list(zip(moves, falls, gains, shares, strict=True))[::-1]:
            direction = direction + (share - gain * (fall @ direction)) * move
        step = like.like(direction)
        logs = step._replace(
            departures=parts.pushed(step),
            heights=HEIGHT_SPREAD * step.heights,
            widths=WIDTH_SPREAD * step.widths,
            shifts=_LONGEST_STEP * step.shifts,
            links=step.links / len(step.links) ** 0.5,
        )
        fraction = 1 / xp.maximum(abs(logs.flat()).max() / _LONGEST_STEP, 1)
        return Climb(
            iterate=iterate,
            moves=moves,
            falls=falls,
            direction=direction,
            fraction=fraction,
            steps=steps,
            backtracks=xp.asarray(0),
        )

    def step(old: Climb) -> Climb:
        new = iterate_at(fitter, start, old.iterate.vector + old.fraction * old.direction)
        before, after = (p.slope(prior) @ old.direction for p in (old.iterate, new))
        gain = new.log_posterior(prior) - old.iterate.log_posterior(prior)
        meets_armijo = gain > 1e-4 * old.fraction * before
        # Where rounding hides the gain, Wolfe's condition on the slope shows it.
        meets_wolfe = (gain > -rounding) & (abs(after) < 0.9 * before)

        def accepted() -> Climb:
            latest = new.vector - old.iterate.vector, old.iterate.slope(prior) - new.slope(prior)
            moves, falls = (
                xp.concatenate([own[None], earlier[:-1]])
                for own, earlier in zip(latest, (old.moves, old.falls), strict=True)
            )
            return with_direction(new, moves, falls, old.steps + 1)

        shorter = old._replace(fraction=old.fraction / 4, backtracks=old.backtracks + 1)
        return cond(
            xp, (meets_armijo | meets_wolfe) & xp.isfinite(after), accepted, lambda: shorter
        )

    def goes_on(state: Climb) -> Any:
        is_level = (state.iterate.slope(prior) @ state.direction < 2 * tolerance) & (
            state.steps > 0
        )
        return ~is_level & (state.steps < most) & (state.backtracks < _MOST_LBFGS_BACKTRACKS)

    blank = xp.zeros((STEPS_PER_CURVATURE, len(prior)))
    return while_loop(xp, goes_on, step, with_direction(iterate, blank, blank, xp.asarray(0)))
