"""The automatic model's posterior mode, its weights λ, and its evidence.

Each round takes the information H afresh, moves each λ to where the evidence puts it, and takes
L-BFGS steps that start from the curvature H + Λ, where Λ is the priors' precision. The evidence is
Laplace's: the log posterior at its mode, less ½ log det (H + Λ) Λ⁻¹.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from bsjax._automatic.lbfgs import STEPS_PER_ROUND, climb
from bsjax._automatic.log_posterior import (
    Information,
    Iterate,
    Objective_,
    Start,
    information_at,
    iterate_at,
)
from bsjax._automatic.model import Parameters
from bsjax._likelihoods.interface import Estimate
from bsjax._likelihoods.smoothing import Weighing, from_posterior
from bsjax._linalg.arrays import Either, diagonal
from bsjax._linalg.portable import choose, cond, namespace, while_loop

_MOST_PILOT_STEPS = 40  # a round that starts after so many is the last of the Matérn alone
_SETTLED_WEIGHT = 0.3  # a change in log λ that no longer matters
# The quadratic model says where λ belongs only once each parameter has less than this to gain.
_NEARLY_LEVEL = 0.1
# If rounding allows no step, this much leaves each within a seventh of its standard error.
_STALLED_TOLERANCE = 0.01
# Many channels may leave more in all, and still little in each parameter.
_LINKS_PER_TOLERANCE = 100


class Aim(NamedTuple):
    """How far to take one model."""

    tolerance: Any  # the log-likelihood that may be left to gain
    may_move: Any  # whether free weights are set by the evidence
    least: Any  # a model that starts below this log posterior is not fitted
    steps: Any  # taken so far
    most_steps: Any  # that may be added


class Optimum(NamedTuple):
    """A fitted model."""

    start: Start  # with the parameters and weights that were found
    regression: Estimate
    slope: Inexact[Either, "L M M"]
    precision: Inexact[Either, "L M M"]
    residuals: tuple[Float[Either, "*F"], Float[Either, "*F"]]
    information: Information
    height: Float[Either, ""]  # the log posterior
    evidence: Float[Either, ""]
    converged: Bool[Either, ""]
    steps: Int[Either, ""]  # in the whole fit so far


class _Round(NamedTuple):
    start: Start
    point: Iterate
    information: Information
    weighing: Weighing
    steps: Int[Either, ""]
    converged: Bool[Either, ""]
    is_done: Bool[Either, ""]


def _likeliest_weights(
    start: Start, white: Information, mode: Parameters
) -> Float[Either, "groups"]:
    """For each channel's departures, and then for all links."""
    (m, size), roughness = mode.departures.shape, start.model.background.roughness
    groups = [(white.main[:, g : m * size : size], mode.departures[:, [g]]) for g in range(size)]
    groups += [(white.links[:, :m], mode.links[:m])] * (size > 1)
    return namespace(white).stack(
        [from_posterior(w, roughness, *g) for w, g in zip(start.weights, groups, strict=True)]
    )


def _round(task: Objective_, aim: Aim, state: _Round) -> _Round:
    tolerance = aim.tolerance * max(state.start.parameters.links.size / _LINKS_PER_TOLERANCE, 1)
    xp, start, point = task.objective.xp, state.start, state.point
    like, information = start.parameters, information_at(task, start, point)
    precisions = start.model.precisions(like, start.weights)
    white, slope = information.whitened(precisions), point.slope(precisions.flat())
    step = white.newton_step(slope)
    left, nearly_level = slope @ step / 2, _NEARLY_LEVEL * len(step)
    is_anchored = start.model.background.is_anchored
    weights = cond(
        xp,
        is_anchored & (state.weighing.updates > 0),
        lambda: _likeliest_weights(start, white, like.like(point.vector + step)),
        lambda: start.weights,
    )
    moves, weighing = state.weighing.toward(xp.log(weights / start.weights))
    is_moving = abs(moves).max() > _SETTLED_WEIGHT
    is_updated = is_moving & (left < nearly_level)
    converged = (left < tolerance) & ~is_moving & is_anchored
    state = state._replace(information=information, converged=converged, is_done=xp.asarray(True))

    def climbed() -> _Round:
        new = start._replace(weights=start.weights * xp.exp(is_updated * moves))
        white = information.whitened(new.model.precisions(like, new.weights))
        most = xp.minimum(task.max_steps - state.steps, STEPS_PER_ROUND)
        # While λ or the pilot will still move, a rough optimum serves. Later the aim is below the
        # tolerance, so that the next round, with slightly different curvature, agrees.
        is_rough = (is_moving & ~is_updated) | ~is_anchored
        end = climb(task, new, point, white, most, xp.where(is_rough, nearly_level, tolerance) / 4)
        found = like.like(end.point.vector)
        is_stalled = (end.steps == 0) & ~is_updated & is_anchored
        # In the pilot's curved valley the steps can level off far from the top, which only the
        # fresh curvature shows. It must promise less than one for each parameter.
        is_due = (end.steps == 0) | ((end.steps < most) & (left < len(step)))
        is_due |= state.steps - aim.steps >= _MOST_PILOT_STEPS
        # Where the curvature is too low it promises a gain that the steps do not find.
        prior = precisions.flat()
        is_level = (
            (end.point.height(prior) - point.height(prior) < tolerance / 4)
            & ~is_moving
            & is_anchored
        )
        is_level &= (end.steps > 0) & (end.steps < most) & (end.backtracks == 0)
        return _Round(
            new._replace(model=new.model.anchored(found, is_due), parameters=found),
            end.point,
            information,
            choose(xp, is_updated, weighing, state.weighing),
            state.steps + end.steps,
            is_level | (is_stalled & (left < _STALLED_TOLERANCE * len(step))),
            is_level | is_stalled,
        )

    goes_on = ~converged & xp.isfinite(left) & (state.steps < task.max_steps)
    state = cond(xp, goes_on, climbed, lambda: state)
    task.report(state.steps, state.point.evaluation.regression.log_likelihood)
    return state


def maximise(task: Objective_, start: Start, aim: Aim) -> Optimum:
    """The mode and its evidence."""
    objective, xp, like = task.objective, task.objective.xp, start.parameters
    point = iterate_at(task, start, xp.asarray(like.flat()))
    sizes = len(point.vector) - like.links.size, len(like.links) * (like.links.size > 0)
    blank = Information(*(xp.zeros((size, size)) for size in sizes))
    weighing = Weighing.first(len(start.weights), aim.may_move & start.is_free)
    is_hopeless = ~(point.height(start.model.precisions(like, start.weights).flat()) > aim.least)
    no = xp.asarray(False)
    first = _Round(start, point, blank, weighing, xp.asarray(aim.steps), no, is_hopeless)
    task = task._replace(max_steps=xp.minimum(task.max_steps, aim.steps + aim.most_steps))
    last = while_loop(xp, lambda s: ~s.is_done, lambda s: _round(task, aim, s), first)

    model, at = last.start.model, last.point.evaluation
    precisions = model.precisions(like, last.start.weights)
    main, links = (xp.log(diagonal(w)).sum() for w in last.information.whitened(precisions))
    occam = main + like.links.shape[1] * links + xp.log(precisions.flat()).sum() / 2
    costs = model.background.cost + xp.where(model.peaks.is_used, model.peaks.costs, 0).sum()
    height = last.point.height(precisions.flat())
    evidence = height + occam - costs
    return Optimum(
        last.start,
        at.regression,
        at.slope,
        objective.precision(at),
        objective.residual_spectrum(at),
        last.information,
        height,
        xp.where(is_hopeless | xp.isnan(evidence), -np.inf, evidence),
        last.converged,
        last.steps,
    )
