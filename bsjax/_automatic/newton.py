"""The automatic model's posterior mode, its weights λ, and its evidence.

Each round takes the information H afresh, moves each λ to where the evidence puts it, and takes
L-BFGS steps that start from the curvature H + Λ, where Λ is the priors' precision. The evidence is
Laplace's: the log posterior at its mode, less ½ log det (H + Λ) Λ⁻¹.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from bsjax._automatic.lbfgs import STEPS_PER_CURVATURE, Ascent, climb
from bsjax._automatic.log_posterior import (
    Fitter,
    Information,
    Iterate,
    Start,
    information_at,
    iterate_at,
)
from bsjax._automatic.model import Parameters
from bsjax._automatic.odds import CLEAR
from bsjax._automatic.weight_steps import WeightSteps
from bsjax._likelihoods.interface import Estimate
from bsjax._likelihoods.smoothing import from_posterior
from bsjax._linalg.arrays import Either, diagonal, namespace
from bsjax._linalg.portable import choose, cond, placeholder, while_loop

_MOST_PILOT_STEPS = 40  # a round that starts after so many is the last of the Matérn alone
_NEGLIGIBLE_WEIGHT_CHANGE = 0.3  # a change in log λ that no longer matters
# The quadratic model says where λ belongs only once each parameter has less than this to gain.
_NEARLY_LEVEL = 0.1
# If rounding allows no step, this much leaves each within a seventh of its standard error.
_STALLED_TOLERANCE = 0.01
# Many channels may leave more in all, and still little in each parameter.
_LINKS_PER_TOLERANCE = 100
# A new peak's likelihood is far from quadratic, and may gain this many times what that predicts.
_OPTIMISM = 2.0


class StoppingRule(NamedTuple):
    """How far to take one model."""

    tolerance: Any  # the log-likelihood that may be left to gain
    keeps_information: Any  # whether the first round's information serves the later ones too
    rival_evidence: Any  # a model that cannot reach this is given up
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
    is_opening: Bool[Either, ""]  # whether the iterate is yet to be evaluated
    is_hopeless: Bool[Either, ""]  # see `least` and `rival_evidence` in `StoppingRule`
    is_done: Bool[Either, ""]


class _Outlook(NamedTuple):
    """What fresh curvature says of an iterate, and the climb that follows."""

    ascent: Ascent
    information: Information
    weight_steps: WeightSteps
    left: Float[Either, ""]  # to gain
    is_moving: Bool[Either, ""]  # whether the evidence would move λ
    is_updated: Bool[Either, ""]  # and whether it does
    converged: Bool[Either, ""]
    is_hopeless: Bool[Either, ""]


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


def _opening(xp: Any, state: _Round) -> _Outlook:
    """Evaluate the iterate, and do nothing else."""
    no = xp.asarray(False)
    ascent = Ascent(
        start=state.start,
        white=state.information,
        most=xp.asarray(1),
        tolerance=xp.zeros(()),
        is_opening=~no,
    )
    return _Outlook(
        ascent=ascent,
        information=state.information,
        weight_steps=state.weight_steps,
        left=xp.zeros(()),
        is_moving=no,
        is_updated=no,
        converged=no,
        is_hopeless=no,
    )


def _evidence(start: Start, iterate: Iterate, white: Information) -> Float[Either, ""]:
    """Laplace's evidence, if this iterate were the mode. `white` is its `whitened` information."""
    xp = namespace(iterate.vector, white)
    model = start.model
    parameters = start.parameters.like(iterate.vector)
    precisions = model.precisions(parameters, start.weights).flat()
    main, links = (xp.log(diagonal(block)).sum() for block in white)
    occam = main + parameters.links.shape[1] * links + xp.log(precisions).sum() / 2
    costs = model.background.cost + xp.where(model.peaks.is_used, model.peaks.costs, 0).sum()
    # It counts the heights' priors as `recentred`, so that their first guesses do not matter.
    return iterate.log_posterior(precisions) + occam - costs + (parameters.heights**2).sum() / 2


def _outlook(fitter: Fitter, rule: StoppingRule, tolerance: Any, state: _Round) -> _Outlook:
    xp = fitter.likelihood.xp
    start = state.start
    iterate = state.iterate
    like = start.parameters
    information = cond(
        xp,
        rule.keeps_information & (state.steps > rule.steps),
        lambda: state.information,
        lambda: information_at(fitter, start, iterate),
    )
    precisions = start.model.precisions(like, start.weights)
    white = information.whitened(precisions)
    slope = iterate.slope(precisions.flat())
    step = white.newton_step(slope)
    left = slope @ step / 2
    nearly_level = _NEARLY_LEVEL * start.model.live_count(like)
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
    is_hopeless = _evidence(start, iterate, white) + _OPTIMISM * left + CLEAR < rule.rival_evidence
    goes_on = ~converged & ~is_hopeless & xp.isfinite(left) & (state.steps < fitter.max_steps)

    new = start._replace(weights=start.weights * xp.exp(is_updated * moves))
    # While λ or the pilot will still move, a rough optimum serves. Later the aim is below the
    # tolerance, so that the next round, with slightly different curvature, agrees.
    is_rough = (is_moving & ~is_updated) | ~is_anchored
    ascent = Ascent(
        start=new,
        white=cond(
            xp,
            is_updated,
            lambda: information.whitened(new.model.precisions(like, new.weights)),
            lambda: white,
        ),
        most=xp.where(goes_on, xp.minimum(fitter.max_steps - state.steps, STEPS_PER_CURVATURE), 0),
        tolerance=xp.where(is_rough, nearly_level, tolerance) / 4,
        is_opening=xp.asarray(False),
    )
    return _Outlook(
        ascent=ascent,
        information=information,
        weight_steps=choose(xp, is_updated, weight_steps, state.weight_steps),
        left=left,
        is_moving=is_moving,
        is_updated=is_updated,
        converged=converged,
        is_hopeless=is_hopeless,
    )


def _round(fitter: Fitter, rule: StoppingRule, state: _Round) -> _Round:
    xp = fitter.likelihood.xp
    start = state.start
    like = start.parameters
    tolerance = rule.tolerance * max(like.links.size / _LINKS_PER_TOLERANCE, 1)
    outlook = cond(
        xp,
        state.is_opening,
        lambda: _opening(xp, state),
        lambda: _outlook(fitter, rule, tolerance, state),
    )
    most = outlook.ascent.most
    end = climb(fitter, outlook.ascent, state.iterate)
    prior = start.model.precisions(like, start.weights).flat()
    reached = end.iterate.log_posterior(prior)
    seen = state._replace(information=outlook.information, is_opening=xp.asarray(False))

    def opened() -> _Round:
        is_hopeless = ~(reached > rule.least)
        return seen._replace(iterate=end.iterate, is_hopeless=is_hopeless, is_done=is_hopeless)

    def ended() -> _Round:
        return seen._replace(
            converged=outlook.converged, is_hopeless=outlook.is_hopeless, is_done=xp.asarray(True)
        )

    def climbed() -> _Round:
        new = outlook.ascent.start
        found = like.like(end.iterate.vector)
        count = start.model.live_count(like)
        is_anchored = start.model.background.is_anchored
        is_stalled = (end.steps == 0) & ~outlook.is_updated & is_anchored
        # In the pilot's curved valley the steps can level off far from the top, which only the
        # fresh curvature shows. It must promise less than one for each parameter.
        is_due = (end.steps == 0) | ((end.steps < most) & (outlook.left < count))
        is_due |= state.steps - rule.steps >= _MOST_PILOT_STEPS
        # Where the curvature is too low it promises a gain that the steps do not find.
        is_level = reached - state.iterate.log_posterior(prior) < tolerance / 4
        is_level &= ~outlook.is_moving & is_anchored
        is_level &= (end.steps > 0) & (end.steps < most) & (end.backtracks == 0)
        return seen._replace(
            start=new._replace(model=new.model.anchored(found, is_due), parameters=found),
            iterate=end.iterate,
            weight_steps=outlook.weight_steps,
            steps=state.steps + end.steps,
            converged=is_level | (is_stalled & (outlook.left < _STALLED_TOLERANCE * count)),
            is_done=is_level | is_stalled,
        )

    state = cond(xp, state.is_opening, opened, lambda: cond(xp, most > 0, climbed, ended))
    fitter.report(state.steps, state.iterate.evaluation.estimate.log_likelihood)
    return state


def _first_round(fitter: Fitter, start: Start, may_move: Any, steps: Any) -> _Round:
    xp = fitter.likelihood.xp
    like = start.parameters
    vector = xp.asarray(like.flat())
    unknown = placeholder(xp, lambda: iterate_at(fitter, start, vector).evaluation)
    sizes = len(vector) - like.links.size, len(like.links) * (like.links.size > 0)
    no = xp.asarray(False)
    return _Round(
        start=start,
        iterate=Iterate(vector, unknown, 0 * vector, xp.zeros((), vector.dtype), 0 * vector),
        information=Information(*(xp.zeros((size, size)) for size in sizes)),
        weight_steps=WeightSteps.first(len(start.weights), may_move & start.is_free),
        steps=xp.asarray(steps),
        converged=no,
        is_opening=~no,
        is_hopeless=no,
        is_done=no,
    )


def _optimum(fitter: Fitter, last: _Round) -> Optimum:
    likelihood = fitter.likelihood
    xp = likelihood.xp
    like = last.start.parameters
    model = last.start.model
    at = last.iterate.evaluation
    precisions = model.precisions(like, last.start.weights)
    log_posterior = last.iterate.log_posterior(precisions.flat())
    evidence = _evidence(last.start, last.iterate, last.information.whitened(precisions))
    return Optimum(
        start=last.start,
        estimate=at.estimate,
        slope=at.slope,
        precision=likelihood.precision_by_lag(at),
        residuals=likelihood.residual_spectrum(at),
        information=last.information,
        log_posterior=log_posterior,
        evidence=xp.where(last.is_hopeless | xp.isnan(evidence), -np.inf, evidence),
        converged=last.converged,
        steps=last.steps,
    )


def maximise(fitter: Fitter, start: Start, rule: StoppingRule) -> Optimum:
    """The mode and its evidence."""
    xp = fitter.likelihood.xp
    first = _first_round(fitter, start, rule.may_move, rule.steps)
    fitter = fitter._replace(max_steps=xp.minimum(fitter.max_steps, rule.steps + rule.most_steps))
    last = while_loop(xp, lambda s: ~s.is_done, lambda s: _round(fitter, rule, s), first)
    return _optimum(fitter, last)


def unfitted(fitter: Fitter, start: Start) -> Optimum:
    """A model with no evidence, and with a `placeholder` for all else that `maximise` gives."""
    xp = fitter.likelihood.xp
    blank = placeholder(
        xp, lambda: _optimum(fitter, _first_round(fitter, start, xp.asarray(False), 0))
    )
    blank = blank or Optimum._make([None] * len(Optimum._fields))
    return blank._replace(start=start, evidence=xp.full((), -np.inf), steps=xp.asarray(0))
