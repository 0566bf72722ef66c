"""The automatic model's posterior mode, its weights λ, and its evidence.

Each round takes the information H afresh, moves each λ to where the evidence puts it, and takes
L-BFGS steps that start from the curvature H + Λ, where Λ is the priors' precision. The evidence is
Laplace's: the log posterior at its mode, less ½ log det (H + Λ) Λ⁻¹.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from bsjax._automatic.lbfgs import STEPS_PER_CURVATURE, climb
from bsjax._automatic.log_posterior import (
    Fitter,
    Information,
    Iterate,
    Start,
    information_at,
    iterate_at,
)
from bsjax._automatic.model import Parameters
from bsjax._automatic.weight_steps import WeightSteps
from bsjax._likelihoods.interface import Estimate
from bsjax._likelihoods.smoothing import from_posterior
from bsjax._linalg.arrays import Either, diagonal, namespace
from bsjax._linalg.portable import choose, cond, while_loop

_MOST_PILOT_STEPS = 40  # a round that starts after so many is the last of the Matérn alone
_NEGLIGIBLE_WEIGHT_CHANGE = 0.3  # a change in log λ that no longer matters
# The quadratic model says where λ belongs only once each parameter has less than this to gain.
_NEARLY_LEVEL = 0.1
# If rounding allows no step, this much leaves each within a seventh of its standard error.
_STALLED_TOLERANCE = 0.01
# Many channels may leave more in all, and still little in each parameter.
_LINKS_PER_TOLERANCE = 100


class StoppingRule(NamedTuple):
    """How far to take one model."""

    tolerance: Any  # the log-likelihood that may be left to gain
    may_move: Any  # whether free weights are set by the evidence
    least: Any  # a model that starts below this log posterior is not fitted
    steps: Any  # taken so far
    most_steps: Any  # that may be added


class Optimum(NamedTuple):
    """A fitted model."""

    start: Start  # with the parameters and weights that were found
    estimate: Estimate
    slope: Inexact[Either, "L M M"]
    precision: Inexact[Either, "L M M"]
    residuals: tuple[Float[Either, "*F"], Float[Either, "*F"]]
    information: Information
    log_posterior: Float[Either, ""]  # the log posterior
    evidence: Float[Either, ""]
    converged: Bool[Either, ""]
    steps: Int[Either, ""]  # in the whole fit so far


class _Round(NamedTuple):
    start: Start
    iterate: Iterate
    information: Information
    weight_steps: WeightSteps
    steps: Int[Either, ""]
    converged: Bool[Either, ""]
    is_done: Bool[Either, ""]


def _likeliest_weights(
    start: Start, white: Information, mode: Parameters
) -> Float[Either, "groups"]:
    """For each channel's departures, and then for all links."""
    m, size = mode.departures.shape
    roughness = start.model.background.roughness
    groups = [(white.main[:, g : m * size : size], mode.departures[:, [g]]) for g in range(size)]
    groups += [(white.links[:, :m], mode.links[:m])] * (size > 1)
    return namespace(white).stack(
        [from_posterior(w, roughness, *g) for w, g in zip(start.weights, groups, strict=True)]
    )


def _round(fitter: Fitter, rule: StoppingRule, state: _Round) -> _Round:
    tolerance = rule.tolerance * max(state.start.parameters.links.size / _LINKS_PER_TOLERANCE, 1)
    xp = fitter.likelihood.xp
    start = state.start
    iterate = state.iterate
    like = start.parameters
    information = information_at(fitter, start, iterate)
    precisions = start.model.precisions(like, start.weights)
    white = information.whitened(precisions)
    slope = iterate.slope(precisions.flat())
    step = white.newton_step(slope)
    left = slope @ step / 2
    nearly_level = _NEARLY_LEVEL * len(step)
    is_anchored = start.model.background.is_anchored
    weights = cond(
        xp,
        is_anchored & (state.weight_steps.updates > 0),
        lambda: _likeliest_weights(start, white, like.like(iterate.vector + step)),
        lambda: start.weights,
    )
    moves, weight_steps = state.weight_steps.toward(xp.log(weights / start.weights))
    is_moving = abs(moves).max() > _NEGLIGIBLE_WEIGHT_CHANGE
    is_updated = is_moving & (left < nearly_level)
    converged = (left < tolerance) & ~is_moving & is_anchored
    state = state._replace(information=information, converged=converged, is_done=xp.asarray(True))

    def climbed() -> _Round:
        new = start._replace(weights=start.weights * xp.exp(is_updated * moves))
        white = information.whitened(new.model.precisions(like, new.weights))
        most = xp.minimum(fitter.max_steps - state.steps, STEPS_PER_CURVATURE)
        # While λ or the pilot will still move, a rough optimum serves. Later the aim is below the
        # tolerance, so that the next round, with slightly different curvature, agrees.
        is_rough = (is_moving & ~is_updated) | ~is_anchored
        end = climb(
            fitter, new, iterate, white, most, xp.where(is_rough, nearly_level, tolerance) / 4
        )
        found = like.like(end.iterate.vector)
        is_stalled = (end.steps == 0) & ~is_updated & is_anchored
        # In the pilot's curved valley the steps can level off far from the top, which only the
        # fresh curvature shows. It must promise less than one for each parameter.
        is_due = (end.steps == 0) | ((end.steps < most) & (left < len(step)))
        is_due |= state.steps - rule.steps >= _MOST_PILOT_STEPS
        # Where the curvature is too low it promises a gain that the steps do not find.
        prior = precisions.flat()
        is_level = (
            (end.iterate.log_posterior(prior) - iterate.log_posterior(prior) < tolerance / 4)
            & ~is_moving
            & is_anchored
        )
        is_level &= (end.steps > 0) & (end.steps < most) & (end.backtracks == 0)
        return _Round(
            start=new._replace(model=new.model.anchored(found, is_due), parameters=found),
            iterate=end.iterate,
            information=information,
            weight_steps=choose(xp, is_updated, weight_steps, state.weight_steps),
            steps=state.steps + end.steps,
            converged=is_level | (is_stalled & (left < _STALLED_TOLERANCE * len(step))),
            is_done=is_level | is_stalled,
        )

    goes_on = ~converged & xp.isfinite(left) & (state.steps < fitter.max_steps)
    state = cond(xp, goes_on, climbed, lambda: state)
    fitter.report(state.steps, state.iterate.evaluation.estimate.log_likelihood)
    return state


def maximise(fitter: Fitter, start: Start, rule: StoppingRule) -> Optimum:
    """The mode and its evidence."""
    likelihood = fitter.likelihood
    xp = fitter.likelihood.xp
    like = start.parameters
    iterate = iterate_at(fitter, start, xp.asarray(like.flat()))
    sizes = len(iterate.vector) - like.links.size, len(like.links) * (like.links.size > 0)
    blank = Information(*(xp.zeros((size, size)) for size in sizes))
    weight_steps = WeightSteps.first(len(start.weights), rule.may_move & start.is_free)
    is_hopeless = ~(
        iterate.log_posterior(start.model.precisions(like, start.weights).flat()) > rule.least
    )
    no = xp.asarray(False)
    first = _Round(
        start=start,
        iterate=iterate,
        information=blank,
        weight_steps=weight_steps,
        steps=xp.asarray(rule.steps),
        converged=no,
        is_done=is_hopeless,
    )
    fitter = fitter._replace(max_steps=xp.minimum(fitter.max_steps, rule.steps + rule.most_steps))
    last = while_loop(xp, lambda s: ~s.is_done, lambda s: _round(fitter, rule, s), first)

    model = last.start.model
    at = last.iterate.evaluation
    precisions = model.precisions(like, last.start.weights)
    main, links = (xp.log(diagonal(w)).sum() for w in last.information.whitened(precisions))
    occam = main + like.links.shape[1] * links + xp.log(precisions.flat()).sum() / 2
    costs = model.background.cost + xp.where(model.peaks.is_used, model.peaks.costs, 0).sum()
    log_posterior = last.iterate.log_posterior(precisions.flat())
    evidence = log_posterior + occam - costs
    return Optimum(
        start=last.start,
        estimate=at.estimate,
        slope=at.slope,
        precision=likelihood.precision_by_lag(at),
        residuals=likelihood.residual_spectrum(at),
        information=last.information,
        log_posterior=log_posterior,
        evidence=xp.where(is_hopeless | xp.isnan(evidence), -np.inf, evidence),
        converged=last.converged,
        steps=last.steps,
    )
